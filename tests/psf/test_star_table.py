"""Reserved stars, the stars' shapes, and their residuals."""

from itertools import compress

import numpy as np
import pytest
from exact_psf import exact_psf
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import extract_stars
from simulated_stars import Optics, simulate_stars
from sky_frames import G1, G2, T, write_mosaic

from rca_photutils import RCABuilder, RCAError, build_psf, find_stars, simulate_image

BUILDER = RCABuilder(progress_bar=False)
RESERVING = RCABuilder(reserve=0.25, progress_bar=False)


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "mosaic.fits"
    write_mosaic(path)
    return build_psf(path, reserve=0.25, progress_bar=False)


def test_shapes_are_on_the_sky_and_every_chip_reserves_its_share(mosaic):
    stars = mosaic.table
    assert mosaic.epsf is mosaic.psf and f"{stars['reserve'].sum()} reserved" in str(mosaic)
    for chip in stars.group_by("chip").groups:
        assert abs(chip["reserve"].sum() - len(chip) / 4) <= 1
    for kind in ("data", "model"):  # five times the faintest star's noise
        assert_allclose(stars[f"g1_{kind}"], G1, atol=0.008)
        assert_allclose(stars[f"g2_{kind}"], G2, atol=0.008)
        assert_allclose(stars[f"T_{kind}"], T, rtol=0.016)


def test_reserved_stars_are_measured_but_do_not_touch_the_model():
    field = simulate_stars(Optics(2.0), 60, size=15)
    result = RESERVING(field.stars())
    table, reserve = result.table, np.array(result.table["reserve"])
    assert reserve.sum() == 15 and not table["weight"][reserve].any()
    assert_array_equal(
        result.psf.components,
        BUILDER(list(compress(field.stars().all_stars, ~reserve))).psf.components,
    )
    scale = table["flux"] / field.flux
    assert_allclose(np.median(scale[reserve]), np.median(scale[~reserve]), rtol=0.01)
    assert np.median(np.abs(np.c_[table["x"], table["y"]] - field.xy)[reserve]) < 0.03
    assert 1 < np.median(table["chi2"][reserve]) < 1.3  # they feel all of the model's error
    backwards = RESERVING(field.stars().all_stars[::-1]).table
    assert_array_equal(backwards["reserve"][::-1], reserve)


def test_a_reserved_galaxy_is_dropped():
    field = simulate_stars(Optics(2.0), 60, size=15)
    table = RESERVING(field.stars()).table
    row = np.argmax(table["flux"] * table["reserve"])
    wide = field.data[row] + np.roll(field.data[row], 2, 0)
    field.data[row] = wide * field.data[row].max() / wide.max()
    table = RESERVING(field.stars()).table
    assert np.flatnonzero(table["reserve"] & (table["dropped"] != "")).tolist() == [row]


@pytest.mark.parametrize("share", [-0.1, 1, 20, np.nan, "a fifth", 0.99])
def test_impossible_shares(share):
    with pytest.raises(RCAError, match="reserve"):
        RCABuilder(reserve=share)(simulate_stars(Optics(), 20, size=11).stars())


def test_without_a_wcs_shapes_are_galsims_in_pixels():
    galsim = pytest.importorskip("galsim")
    field = simulate_stars(Optics(3.0, "elongated", variation=0), 20, size=21)
    table = BUILDER(field.stars()).table
    assert np.isnan(table["ra"]).all() and table["T_data"].unit == "pix2"
    for stamp, row in zip(field.data, table, strict=True):
        found = galsim.Image(stamp - row["sky"]).FindAdaptiveMom()
        g = found.observed_shape
        assert_allclose([row["g1_data"], row["g2_data"]], [g.g1, g.g2], atol=1e-4)
        assert_allclose(row["T_data"], 2 * found.moments_sigma**2 / (1 - g.e**2) ** 0.5, rtol=3e-4)


def test_undersampled_stars_have_shapes_that_follow_the_truth():
    field = simulate_stars(Optics(1.3), 60, size=13, peaks=(1e4, 3e4))
    table = RCABuilder(n_components=1, progress_bar=False)(field.stars()).table
    truth = exact_psf(field.optics).shapes(*field.xy.T)
    for name in ("g1", "g2"):  # the model is constant, so all of this is in the residuals
        assert np.std(table[f"{name}_data"] - truth[name]) < 0.3 * np.std(truth[name])
    assert np.mean(table["T_data"] / truth["T"]) == pytest.approx(1, abs=0.02)


def test_masked_pixels_do_not_shear_a_star():
    stars = simulate_stars(Optics(3.0, variation=0), 20, size=15, peaks=(2e4, 3e4)).stars()
    before = BUILDER(stars).table[0]
    stars[0].mask[:, 9] = True
    after = BUILDER(stars).table[0]
    assert after["g1_data"] == pytest.approx(before["g1_data"], abs=0.01)  # zeros would give 0.1


def test_each_stars_residual_uses_its_own_psf(mosaic):
    image, truth = simulate_image(60, shape=(250, 250), fwhm=1.3, rng=1)
    psf, fitted = BUILDER(stars := extract_stars(image, truth, size=13))
    for star in (*fitted.all_good_stars[:5], find_stars(image)[0], *stars.all_stars[:5]):
        y, x = np.indices(star.shape) + star.origin[::-1, None, None]
        own = psf.evaluate(x, y, star.flux, *star.center)
        assert_allclose(star.compute_residual_image(psf), star.data - own, atol=1e-3)
        frozen = star.register_epsf(psf.to_image_psf(*star.center))
        assert_allclose(frozen, own, atol=0.01 * own.max())
    for star in mosaic.fitted_stars[::10]:  # another chip's PSF would leave 10%
        assert np.abs(star.compute_residual_image(mosaic.psf)).max() < 0.03 * star.data.max()
