import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.special import erf, ndtr

from rca_photutils import RCAError, measure_stars, simulate_image
from rca_photutils._calibration import completeness, injection
from rca_photutils._calibration.artificial import with_stars
from rca_photutils._photometry.star_list import StarList

SIDE = 200
SIGMA_PX = 0.9
SKY = 400.0
GAIN = 2.0


def gaussian_field(xy, flux, rng):
    edges = np.arange(SIDE + 1) - 0.5
    across, up = np.diff(erf((edges - xy.T[..., None]) / (SIGMA_PX * np.sqrt(2)))) / 2
    return rng.poisson(GAIN * (SKY + up.T * flux @ across)) / GAIN


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(1)
    data = gaussian_field(rng.uniform(8, SIDE - 8, (40, 2)), np.geomspace(3e3, 1e5, 40), rng)
    data[:, :30] = np.nan
    return measure_stars(data, gain=GAIN, zero_point=25, oversampling=2, progress_bar=False)


@pytest.fixture(scope="module")
def stars(result):
    return result.artificial_stars(250, rng=2)


def test_half_are_found_at_five_sigma_of_a_gaussian(stars):
    area = 4 * np.pi * (SIGMA_PX**2 + 1 / 12)
    # A star's own photons lower its significance, and the search for the best place raises it.
    flux = 5 * np.sqrt(area * SKY / GAIN)
    limit, error = completeness.half_complete(stars)
    assert limit == pytest.approx(25 - 2.5 * np.log10(flux), abs=0.2)
    assert stars.meta["half_mag"] == [f"all: {limit:.2f} +/- {error:.2f}"]
    binned = Table.read(stars.meta["binned"], format="csv")
    assert binned["stars"].sum() == len(stars) and set(binned["place"]) == {"all"}
    assert binned["stars"] @ binned["completeness"] == pytest.approx(stars["found"].sum(), abs=0.1)
    assert stars["found"][stars["flux_true"] > 3 * flux].mean() > 0.9
    assert stars["found"][stars["flux_true"] < 0.5 * flux].mean() < 0.1


def test_bright_stars_come_back_unbiased(stars):
    bright = stars[stars["found"] & (stars["flux_true"] > 1500)]
    pulls = (bright["flux"] - bright["flux_true"]) / bright["flux_err"]
    assert abs(np.median(pulls)) < 0.4
    assert 0.6 < np.std(pulls) < 1.4
    assert np.median(np.hypot(bright["x"] - bright["x_true"], bright["y"] - bright["y_true"])) < 0.1
    assert np.isnan(stars["mag"][~stars["found"]]).all()


def test_none_lands_where_there_are_no_data(stars):
    assert 27 < stars["x_true"].min() < 35


def test_a_seed_repeats_them_and_the_result_is_unchanged(result):
    before = result._chips[0].image.data.copy()
    first, second = (result.artificial_stars(5, rng=3) for _ in range(2))
    assert np.array_equal(first["flux"], second["flux"], equal_nan=True)
    assert np.array_equal(result._chips[0].image.data, before, equal_nan=True)
    with pytest.raises(RCAError, match="whole number"):
        result.artificial_stars(2.5)


def photon_gain(chip):
    """Add the same stars twice, and return the gain that their difference shows, and one image."""
    grid = np.mgrid[40:150:12, 40:150:12].reshape(2, -1).T
    stars = StarList.at(grid, 5e3)
    first, second = (with_stars(chip, stars, np.random.default_rng(k)) for k in (1, 2))
    light = (first.data + second.data) / 2 - chip.image.data
    return 2 * np.nansum(light) / np.nansum((first.data - second.data) ** 2), first


def test_their_photon_noise_follows_the_gain(result):
    assert photon_gain(result._chips[0])[0] == pytest.approx(GAIN, rel=0.15)


def test_their_photon_noise_follows_and_enters_an_error_map():
    image, _ = simulate_image(25, shape=(160, 160), fwhm=2.0, rng=1)
    image = NDData(image.data * 3, type(image.uncertainty)(image.uncertainty.array * 3))
    chip = measure_stars(image, size=15, oversampling=2, progress_bar=False)._chips[0]
    gain, added = photon_gain(chip)
    assert gain == pytest.approx(1 / 3, rel=0.15)
    variance = np.sum(added.error**2 - chip.image.error**2)
    assert variance == pytest.approx(3 * np.sum(added.data - chip.image.data), rel=0.1)


@given(st.integers(1, 300), st.floats(1, 200), st.integers(0, 99))
def test_each_trial_is_sparse_and_every_star_is_in_one(count, spread, seed):
    xy = np.random.default_rng(seed).uniform(0, spread, (count, 2))
    trials = injection.into_trials(xy, area=9.0, pixels=200**2)
    assert sorted(np.concatenate(trials)) == list(range(count))
    assert len(trials) * 0.01 * 200**2 >= count * 9
    assert not any(KDTree(xy[members]).query_pairs(12) for members in trials)


def test_a_real_star_is_not_taken_for_the_artificial_one_that_fell_on_it():
    places = np.array([[10, 10], [30, 10], [50, 10], [70, 10]])
    added = StarList.at(places, np.array([100, 100, 100, 100]))
    real = StarList.at(places[:2] + 0.2, np.array([130, 20]))
    found = StarList.at(places + np.array([[0], [0], [0], [3]]), np.array([190, 120, 40, 100]))
    assert injection.recovered(added, real, found, area=9).tolist() == [-1, 1, -1, -1]


def test_density_is_right_at_the_edges_and_zones_follow_it():
    rng = np.random.default_rng(0)
    even = rng.uniform(0, 500, (5000, 2))
    edge = np.c_[np.zeros(200), np.linspace(0, 499, 200)]
    assert injection.density(even, edge, (500, 500)).mean() == pytest.approx(0.02, rel=0.15)
    assert set(completeness.zones(injection.density(even, even + 3, (505, 505)))) == {"all"}
    cluster = np.r_[even[:1000], rng.normal(250, 30, (1000, 2))]
    zones = completeness.zones(injection.density(cluster, cluster, (500, 500)))
    assert np.hypot(*(cluster[zones == "crowded"] - 250).T).max() < 80


def test_the_half_point_is_unbiased_and_its_error_honest_on_a_curve_with_a_low_ceiling():
    rng = np.random.default_rng(0)
    mag = rng.uniform(16, 21, (200, 400))
    found = rng.random(mag.shape) < 0.9 * ndtr((20 - mag) / 0.3)
    tables = (Table({"mag_true": m, "found": f}) for m, f in zip(mag, found, strict=True))
    limits, errors = np.transpose(list(map(completeness.half_complete, tables)))
    wrong = limits - 19.958  # where the curve is one half
    assert abs(wrong.mean()) < 0.03
    assert wrong.std() == pytest.approx(errors.mean(), rel=0.3)
    all_found = Table({"mag_true": mag[0], "found": mag[0] > 0})
    assert np.isnan(completeness.half_complete(all_found)).all()
