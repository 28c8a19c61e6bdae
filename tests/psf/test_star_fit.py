import numpy as np
import pytest
from exact_psf import exact_psf, gaussian_psf
from numpy.testing import assert_allclose
from simulated_stars import Optics, simulate_stars

from rca_photutils._psf.model import field_of
from rca_photutils._psf.star_fit import fit_stars, unbiased_fits


@pytest.mark.parametrize("fwhm", [1.1, 3.0])
def test_recovers_a_known_stretch_at_any_phase_through_a_mask(fwhm):
    rng, optics = np.random.default_rng(0), Optics(fwhm, variation=0)
    centres, xy = rng.uniform(6.5, 7.5, (20, 2)), np.full((20, 2), 500.0)
    dx, dy = np.arange(15) - centres.T[..., None]
    data = 7 * optics.render(xy, dx / 1.01, dy / 1.002) + 0.001
    usable = rng.uniform(size=data.shape) > 0.03
    psf = exact_psf(optics, degree=0, oversampling=4)
    fits = fit_stars(field_of(psf), psf.image(*xy.T), data * usable, usable, centres.round(), 1.5)
    assert_allclose(fits.centres, centres, atol=0.01)  # a stretch moves a lopsided core
    # To first order, T grows by the sum of the two stretches, and e1 by their difference.
    # Interpolating the sharper model errs by up to 0.4% in size even with no stretch at all.
    found, expected = np.c_[fits.size, fits.ellipticity], [0.012, 0.008, 0]
    assert_allclose(found.mean(0), expected, atol=3e-3 if fwhm < 2 else 1e-3)
    assert found.std(0).max() < 3e-3


def test_flux_error_of_a_gaussian_of_the_wrong_width():
    psf = gaussian_psf(2.0)
    y, x = np.indices((31, 31)) - 15
    star = np.exp(-(x**2 + y**2) / (2 * 2.04**2))[None] / (2 * np.pi * 2.04**2)
    fits = fit_stars(field_of(psf), psf.image([0], [0]), star, star > -1, np.full((1, 2), 15.0), 4)
    # The aperture, of five sigmas, holds all of the star. A fit of a PSF 2% narrower loses 2%.
    assert_allclose(fits.missed[0], 0.02, rtol=0.15)


def test_noise_does_not_make_faint_stars_seem_sharp():
    field = simulate_stars(Optics(2), 1000, size=13, peaks=(50, 70))
    psf = exact_psf(field.optics, radius_px=7, oversampling=2)
    start = field.guesses - field.origins
    images = psf.image(*field.xy.T)
    fits = unbiased_fits(field_of(psf), images, field.data, field.error > 0, start, 1.2)
    assert abs(fits.size.mean()) < 0.04  # uncorrected it is -0.08, and its error is 0.008
