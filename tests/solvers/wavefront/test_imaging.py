"""The PSFs of given optics, and their derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rca_photutils._solvers.wavefront import parameters as p
from rca_photutils._solvers.wavefront.grid import PeriodicGrid
from rca_photutils._solvers.wavefront.imaging import Telescope
from rca_photutils._solvers.wavefront.pupil import zernikes


def some_optics(cutoff=0.8):
    values = np.zeros(p.COUNT)
    values[: p.LOW_ORDERS] = 0.08, 0.05, -0.04, 0.03, -0.02, 0.02, -0.01, 0.015
    values[[p.LOG_CUTOFF, p.OBSCURATION, p.BANDWIDTH]] = np.log(cutoff), 0.3, 0.08
    values[p.BLUR :] = 0.06, 0.02, -0.015, 0.0
    return values


def spectrum(grid, values):
    return Telescope(grid, values, fine=True).spectra(values[None])[0]


def test_zernikes_are_orthonormal_on_the_disc():
    squares, weights = np.polynomial.legendre.leggauss(12)  # exact, in the radius squared
    radius, angle = np.meshgrid(np.sqrt((squares + 1) / 2), np.arange(20) * np.pi / 10)
    values = zernikes(p.zernike_orders(0, 8), radius, angle)
    products = np.einsum("jar,kar,r->jk", values, values, weights) / 40
    assert_allclose(products, np.eye(45), atol=1e-10)


@pytest.mark.parametrize("cutoff", [0.4, 1.3])
def test_a_psf_matches_galsim(cutoff):
    galsim = pytest.importorskip("galsim")
    values = some_optics(cutoff)
    focus, plus, cross, coma_x, coma_y, trefoil_x, trefoil_y, spherical = values[: p.LOW_ORDERS]
    # GalSim measures the wavefront with the other sign, which shows only in the odd terms.
    noll = np.array(
        [0, 0, 0, 0, focus, cross, plus, -coma_y, -coma_x, -trefoil_y, -trefoil_x, spherical]
    )
    wavenumbers = 1 + np.sqrt(3) * values[p.BANDWIDTH] * np.linspace(-0.8, 0.8, 5)
    band = [
        galsim.OpticalPSF(1 / (cutoff * k), aberrations=k * noll, obscuration=0.3, pad_factor=1)
        for k in wavenumbers
    ]
    size = np.sqrt(0.06**2 - 0.02**2 - 0.015**2)
    blur = galsim.Gaussian(sigma=size**0.5).shear(e1=0.02 / 0.06, e2=-0.015 / 0.06)
    expected = galsim.Convolve(galsim.Sum(band), blur).drawImage(
        nx=11, ny=11, scale=1, offset=(0.3, -0.2)
    )
    grid = PeriodicGrid.covering(6, cutoff, 1.15)
    axis = np.arange(-5, 6)
    image = grid.basis(axis + 0.2) @ spectrum(grid, values) @ grid.basis(axis - 0.3).T
    image *= expected.array.sum() / image.sum()
    # GalSim's own pupil has hard edges, and is good to a few parts in a thousand.
    assert np.linalg.norm(image - expected.array) < 0.005 * np.linalg.norm(image)


def test_every_derivative_matches_finite_differences():
    values = some_optics()
    values[p.PHASE[p.LOW_ORDERS :]] = 0.003
    values[[*p.TRANSMISSION, p.COUPLING]] = 0.01
    grid = PeriodicGrid.covering(6, 0.8, 1.15)
    analytic = Telescope(grid, values, fine=True).derivatives(values[None], np.arange(p.COUNT))[0]
    for derivative, step in zip(analytic, 1e-3 * np.eye(p.COUNT), strict=True):
        numeric = (spectrum(grid, values + step) - spectrum(grid, values - step)) / 2e-3
        # Single precision, and the curvature over the step, each leave a thousandth or so.
        assert np.linalg.norm(derivative - numeric) < 5e-3 * np.linalg.norm(numeric)


def test_the_sign_of_the_even_terms_cannot_be_seen_but_that_of_coma_can():
    grid = PeriodicGrid.covering(6, 0.8, 1.15)
    values = some_optics()
    even, coma = values.copy(), values.copy()
    even[[p.FOCUS, *p.ASTIGMATISM, p.SPHERICAL]] *= -1
    coma[p.COMA] *= -1
    original = spectrum(grid, values)
    assert np.linalg.norm(spectrum(grid, even) - original) < 1e-5 * np.linalg.norm(original)
    assert np.linalg.norm(spectrum(grid, coma) - original) > 0.1 * np.linalg.norm(original)
