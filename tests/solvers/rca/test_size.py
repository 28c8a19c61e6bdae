"""The causes of a bias in size, each on stars that show it alone."""

import numpy as np
import pytest
from scipy.special import erf
from scoring import score
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder, RCAWarning, stars_from_stamps
from rca_photutils._numerics.moments import adaptive_moments
from rca_photutils._psf.model import field_of
from rca_photutils._solvers.rca.shape_residuals import ShapeResiduals
from rca_photutils._solvers.rca.size_trend import size_trend

Y, X = np.mgrid[-7:8, -7:8]


def gaussian(dx, dy, sigma):
    """Return the light in whole pixels."""
    x, y = ([erf((d + edge) / np.sqrt(2) / sigma) for edge in (0.5, -0.5)] for d in (dx, dy))
    return (x[0] - x[1]) * (y[0] - y[1]) / 4


def size(image):
    middle = np.array([image.shape[::-1]]) // 2
    return adaptive_moments(image[None], middle.astype(float), 3.0).size[0]


def built(rng, flux, sigma, light=None, response=lambda light: light, xy=None):
    xy = rng.uniform(50, 950, (len(flux), 2)) if xy is None else xy
    dx, dy = (xy - np.rint(xy)).T[..., None, None]
    light = (light or gaussian)(X - dx, Y - dy, np.reshape(sigma, (-1, 1, 1)))
    light = light * flux[:, None, None]
    error = np.sqrt(100 + light)
    stars = stars_from_stamps(response(rng.normal(light, error)), xy, error=error)
    return RCABuilder(progress_bar=False)(stars)


def size_error(psf, sigma, x=500, y=500):
    fine = np.mgrid[-22:23, -22:23] / 3
    return size(psf.stamp(x, y, 15, oversampling=3)) / size(gaussian(*fine, sigma)) - 1


def test_noisy_centres_do_not_sharpen_the_model(rng):
    # At 14 sigma they did so by 1%. The noise of 3,000 such stars is 0.3%.
    assert abs(size_error(built(rng, np.full(3000, 800.0), 1.3).psf, 1.3)) < 0.006


@pytest.mark.parametrize("seed", [0, 3])
def test_bright_undersampled_stars_get_the_band_limit_that_they_need(seed):
    optics = Optics(0.9, seed=seed)  # whose highest frequency is 1.14 cycles per pixel
    stars = simulate_stars(optics, 200, size=21, peaks=(5e3, 2e5), rng=seed).stars()
    assert score(RCABuilder(progress_bar=False)(stars).psf.evaluate, optics).size < 0.008


def test_aliased_detail_does_not_pass_for_a_change_of_width(rng):
    aliasing = rng.uniform(0, 1, 400)
    measured = rng.normal(0, 0.002, (3, 400))
    measured[0] += 0.004 * aliasing  # whose mean, 0.002, is no change of width
    noise, responses = np.full((3, 400), 0.002**2), np.zeros((3, 400, 1))
    shapes = ShapeResiduals(measured, noise, responses, aliasing, np.ones(400))
    trend = size_trend(shapes, np.zeros((2, 400, 1)), None)
    assert trend.offset == pytest.approx(0, abs=0.0006)  # three times its error


def test_close_pairs_do_not_widen_the_model(rng):
    apart = rng.normal(0, 0.25, (2, 600, 1, 1)) * (np.arange(600) % 5 == 0)[:, None, None]

    def pairs(x, y, sigma):
        return sum(gaussian(x + s * apart[0], y + s * apart[1], sigma) for s in (1, -1)) / 2

    # On average the stars are 0.7% too large, and few pairs are outliers.
    assert abs(size_error(built(rng, np.full(600, 2e4), 1.3, pairs).psf, 1.3)) < 0.003


def test_a_jump_at_a_seam_is_followed(rng):
    xy = rng.uniform(50, 950, (170, 2))
    result = built(rng, rng.uniform(2e4, 8e4, 170), np.where(xy[:, 0] > 500, 1.56, 1.3), xy=xy)
    assert (result.table["dropped"] == "").mean() > 0.9
    assert abs(size_error(result.psf, 1.3, x=250)) < 0.03
    assert abs(size_error(result.psf, 1.56, x=750)) < 0.03
    # The process has replaced the higher harmonics, so they must add nothing to the errors.
    assert not field_of(result.psf).coefficients.terms[0][..., 6:, 0].any()


def test_a_camera_that_is_not_linear_gets_the_psf_of_its_median_star(rng):
    flux = np.geomspace(5e3, 5e5, 80)
    with pytest.warns(RCAWarning, match="more than a detector"):
        psf = built(rng, flux, 1.3 * (1 + 0.25 * flux / 5e5)).psf
    assert abs(size_error(psf, 1.3 * 1.025)) < 0.03


def test_a_few_bright_stars_keep_their_halo(rng):
    def profile(x, y):
        return sum(a / (1 + (x * x + y * y) / r**2) ** 2 for a, r in ((1, 1.3), (0.02, 5)))

    y, x = np.mgrid[-37:38, -37:38]
    xy = rng.uniform(100, 900, (5, 2))
    dx, dy = (xy - np.rint(xy)).T[..., None, None]
    light = rng.uniform(1e5, 5e5, (5, 1, 1)) * profile(x - dx, y - dy)
    stars = stars_from_stamps(rng.normal(light, np.sqrt(25 + light)), xy)
    with pytest.warns(RCAWarning):
        model = RCABuilder(progress_bar=False)(stars).psf.stamp(500, 500, 75)
    halo = [image[np.hypot(x, y) > 8].sum() / image.sum() for image in (model, profile(x, y))]
    assert halo[0] == pytest.approx(halo[1], rel=0.15)
