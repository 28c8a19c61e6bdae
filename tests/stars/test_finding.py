"""Stars are found in simulated images, where every source's nature is known."""

import numpy as np
import pytest
from astropy.nddata import InverseVariance, NDData
from astropy.table import Table
from astropy.wcs import WCS
from disc_galaxies import add_galaxies
from scipy import ndimage
from scipy.spatial import KDTree
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCAError, RCAWarning, find_stars, stars_from_stamps
from rca_photutils._simulation.fields import SKY_SIGMA, draw_image

SKY = 500.0


def field(fwhm=2.0, n=80, side=400, galaxies=0, peaks=(300, 1e4), **optics):
    rng = np.random.default_rng(5)
    optics = Optics(fwhm, shape=(side, side), **optics)
    xy = rng.uniform(5, side - 6, (n + galaxies, 2))
    image, truth = draw_image(optics, xy=xy[:n], peaks=peaks, rng=rng)
    image = add_galaxies(image, optics, xy[n:], rng.choice(truth["flux"], galaxies), rng)
    return image.data + SKY, truth


def identify(stars, truth, within=0.7):
    """Return the rows of the true stars that were found, and the number of impostors."""
    distance, rows = KDTree(np.c_[truth["x"], truth["y"]]).query(stars.center_flat)
    return rows[distance < within], (distance >= within).sum()


@pytest.fixture(scope="module")
def plain():
    return field()


@pytest.mark.parametrize(
    "case",
    [
        {"fwhm": 0.9},
        {"fwhm": 1.5, "galaxies": 35},
        {"fwhm": 3, "seeing": True, "n": 40, "galaxies": 120, "side": 600},
        {"fwhm": 10, "seeing": True, "n": 25, "side": 700},
        {"fwhm": 4, "kind": "elongated", "n": 40, "side": 600},
        {"fwhm": 14, "kind": "doughnut", "n": 25, "side": 700},
        {"peaks": (2000, 2000), "galaxies": 30},
        {"n": 5, "side": 150},
    ],
    ids=str,
)
def test_most_stars_and_little_else(case):
    data, truth = field(**case)
    stars = find_stars(data)
    found, impostors = identify(stars, truth, max(0.7, case.get("fwhm", 0) / 4))
    assert len(found) >= 0.7 * len(truth)
    assert impostors <= 0.1 * len(found)  # a faint, barely resolved galaxy cannot be told
    assert len(stars[0].data) > 2 * case.get("fwhm", 2) + 4


@pytest.mark.parametrize("fwhm", [1.2, 3])
@pytest.mark.parametrize("length", [1, 4])
def test_hot_pixels_and_tracks_that_outnumber_the_stars(fwhm, length):
    data, truth = field(fwhm)
    rng = np.random.default_rng(1)
    for start in rng.uniform(6, 394, (300, 2)):
        turn = rng.uniform(0, 2 * np.pi)
        track = start + np.outer(np.arange(length), [np.cos(turn), np.sin(turn)])
        data[tuple(track.astype(int).T)] += rng.uniform(300, 5000)
    found, impostors = identify(find_stars(data), truth)
    assert len(found) >= 25 and impostors <= 1


@pytest.mark.parametrize("fwhm", [0.9, 3])
@pytest.mark.parametrize("told", [False, True])
def test_saturated_stars_go_by_a_cut_in_flux(fwhm, told):
    data, truth = field(fwhm, n=150, side=600, peaks=(300, 3e4))
    stars = find_stars(np.minimum(data, 4000), saturation=4000 if told else None)
    found, _ = identify(stars, truth)
    peaks = ndimage.maximum_filter(data, 3)[tuple(np.rint([truth["y"], truth["x"]]).astype(int))]
    assert len(found) > 40 and peaks[found].max() < 4000
    # A cut on the peak would keep brighter stars between pixels than on them.
    centred = np.hypot(*(np.c_[truth["x"], truth["y"]] + 0.5).T % 1 - 0.5) < 0.3
    assert truth["flux"][found].max() < truth["flux"][centred & (peaks >= 4000)].min()


def test_a_plate_that_bends_gradually():
    data, _ = field(4, n=150, side=600, peaks=(100, 3e4), seeing=True)
    stars = find_stars(3000 * np.tanh((data - SKY) / 3000))
    assert len(stars) > 30
    assert max(star.data.max() for star in stars) < 2000  # from a range that reaches 3000


def test_crowding_on_a_nebula():
    data, truth = field(n=1500, side=300, peaks=(30, 5000))
    nebula = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=data.shape), 15)
    found, impostors = identify(find_stars(data + 50 * nebula / nebula.std()), truth)
    assert len(found) > 100 and impostors < 0.02 * len(found)


def test_a_neighbour_is_masked_and_the_star_is_not():
    xy = np.r_[np.mgrid[30:200:40, 30:200:40].reshape(2, -1).T, [[118, 110]]]
    image, _ = draw_image(Optics(2, shape=(220, 220)), xy=xy, peaks=(3000, 3000))
    stars = find_stars(image, xy[:-1], size=21)
    assert stars[12].mask[10, 18] and not stars[12].mask[7:14, 7:14].any()
    assert sum(star.mask.any() for star in stars) == 1


@pytest.mark.parametrize("border", [np.nan, 0.0, -1e30])
def test_blank_borders(plain, border):
    data, truth = plain
    padded = np.pad(data, ((0, 150), (0, 90)), constant_values=border)
    found, impostors = identify(find_stars(padded), truth)
    assert len(found) > 65 and not impostors


@pytest.mark.parametrize("unit", [1e-22, 1e15])
def test_units_and_the_scale_of_weights_do_not_matter(plain, unit):
    data = plain[0] * unit
    before = data.copy()
    stars = find_stars(NDData(data, InverseVariance(np.full(data.shape, 300.0))))
    np.testing.assert_allclose(stars.center_flat, find_stars(plain[0]).center_flat, atol=1e-3)
    assert 1 / stars[0].weights.max() == pytest.approx(SKY_SIGMA * unit, rel=0.1, abs=0)
    np.testing.assert_array_equal(data, before)


def test_an_image_without_noise():
    y, x = np.mgrid[:160, :160]
    xy = np.mgrid[20:160:40, 20:160:40].reshape(2, -1).T + 0.3
    data = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4) for a, b in xy)
    np.testing.assert_allclose(np.sort(find_stars(data).center_flat, 0), np.sort(xy, 0), atol=0.01)


def test_max_stars_covers_the_field():
    data, _ = field(n=300, side=600)
    data[:, :300] = (
        (data[:, :300] - SKY) * 0.3 + SKY + np.random.default_rng(0).normal(0, 9, (600, 300))
    )
    x = find_stars(data, max_stars=60).center_flat[:, 0]
    assert len(x) <= 60 and 20 < (x < 300).sum() < 40


def test_frames_without_stars():
    noise = np.random.default_rng(0).normal(SKY, 10, (200, 200))
    hot = noise.copy()
    hot[10::20, 10::20] += 5000
    for data in (noise, hot, np.zeros((50, 50)), np.full((50, 50), 7)):
        with pytest.raises(RCAError, match="no stars"):
            find_stars(data)


def test_a_catalogue_in_pixels_or_on_the_sky(plain):
    data, truth = plain
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
    sky = wcs.pixel_to_world(truth["x"], truth["y"])
    for catalog in (truth, np.c_[truth["x"], truth["y"]], sky):
        stars = find_stars(NDData(data, wcs=wcs), catalog)
        assert len(stars) > 70
        assert list(identify(stars, truth)[0] + 1) == [star.id_label for star in stars]
    with pytest.raises(RCAError, match="no readable WCS"):
        find_stars(data, sky)


def test_a_catalogue_that_is_off(plain):
    data, truth = plain
    xy = np.c_[truth["x"], truth["y"]]
    with pytest.warns(RCAWarning, match=r"\(-1.0, -1.0\).*`origin`"):
        assert len(identify(find_stars(data, xy + 1), truth, 0.3)[0]) > 65
    for wrong in (xy + 5000, xy[:, ::-1]):
        with pytest.raises(RCAError, match="catalogue misses"):
            find_stars(data, wrong)
    with pytest.raises(RCAError, match="only 2 usable"):
        find_stars(data, xy[:2])


@pytest.mark.parametrize("option", [{"size": 20}, {"size": 999}, {"fwhm": -1}, {"max_stars": 1.5}])
def test_bad_options(plain, option):
    with pytest.raises(RCAError, match="Give"):
        find_stars(plain[0], **option)


@pytest.mark.parametrize("size", [15, (12, 14)])
def test_ready_stamps_keep_their_place(size):
    made = simulate_stars(Optics(), 30, size=size)
    made.data[0, 0, 0] = -1e30
    xy = made.origins + np.array(made.data.shape[:0:-1]) // 2 + 0.2
    stars = stars_from_stamps(made.data, xy)
    np.testing.assert_array_equal([star.origin for star in stars], made.origins)
    np.testing.assert_allclose(stars.center_flat, xy)
    assert stars[0].mask.sum() == 1
    assert 1 / stars[1].weights.max() == pytest.approx(SKY_SIGMA, rel=0.15)
    with pytest.raises(RCAError, match="30 stamps but 29"):
        stars_from_stamps(made.data, xy[1:])
    with pytest.raises(RCAError, match="differ in size"):
        stars_from_stamps([np.ones((9, 9)), np.ones((7, 7))], xy[:2])


def test_vignets_are_sifted_and_placed(tmp_path):
    made = simulate_stars(Optics(2.5), 60, size=25, peaks=(1000, 1e4), centre_error_px=0)
    made.data[:10] = ndimage.gaussian_filter(made.data[:10], (0, 1.5, 1.5))
    x, y = made.xy.T + 1
    flags = np.where(np.arange(60) == 10, 4, 0)
    Table({"VIGNET": made.data, "X_IMAGE": x, "Y_IMAGE": y, "FLAGS": flags}).write(
        tmp_path / "c.fits"
    )
    stars = find_stars(tmp_path / "c.fits")
    rows = np.array([star.id_label - 1 for star in stars])
    assert len(rows) > 45 and rows.min() > 10
    np.testing.assert_allclose(stars.center_flat, made.xy[rows], atol=0.1)
