"""Models made straight from simulated optics, so that tests of their users need no solver."""

from dataclasses import replace

import numpy as np

from rca_photutils._field.polynomial import Polynomial, exponents, monomials
from rca_photutils._field.psf_field import PSFField, grid_positions
from rca_photutils._psf.model import model_of


def exact_psf(optics, degree=6, stretch=(1.0, 1.0), radius_px=9, oversampling=3):
    """A polynomial fit to the true PSF, stretched along (x, y). Degree 0 gives the mean PSF."""
    optics = replace(optics, min_extent=2 * radius_px + 5)
    span = np.array(optics.shape[::-1], float)
    bounds = np.array([0, span[0], 0, span[1]])
    xy, powers = grid_positions(bounds, 10), exponents([0, 0], [degree])
    half = radius_px * oversampling
    offsets = np.arange(-half, half + 1) / oversampling
    images = optics.render(xy, offsets / stretch[0], offsets / stretch[1])
    cube = np.tensordot(np.linalg.pinv(monomials(xy / span - 0.5, powers)), images, 1)
    fluxes = cube.sum((1, 2)) / oversampling**2
    polynomial = Polynomial(powers, span / 2, span, fluxes / fluxes[0])
    return model_of(PSFField(cube / fluxes[0], polynomial, oversampling, bounds))


def gaussian_psf(sigma_x, sigma_y=None, oversampling=2, shape=(61, 61)):
    """A constant model whose effective PSF is a Gaussian."""
    y, x = ((np.arange(size) - (size - 1) / 2) / oversampling for size in shape)
    image = np.exp(-((x / sigma_x) ** 2 + (y[:, None] / (sigma_y or sigma_x)) ** 2) / 2)
    constant = Polynomial(np.zeros((1, 2), int), np.zeros(2), np.ones(2), np.ones(1))
    components = image[None] * oversampling**2 / image.sum()
    return model_of(PSFField(components, constant, oversampling, np.array([0, 1000.0] * 2)))
