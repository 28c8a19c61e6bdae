"""PSFs to start a fit from."""

from dataclasses import replace

import numpy as np

from .._field.polynomial import Polynomial
from .._field.psf_field import PSFField
from .._numerics.arrays import Array
from .._numerics.profiles import radii, ring_means, ring_numbers
from .._psf.model import RCAPSF, field_of, model_of

MOFFAT_BETA = 3.0  # usual for seeing; the fit soon replaces this PSF
OVERSAMPLING = 3  # samples a core one pixel wide
ROUND_FROM_FWHMS = 2.0  # the larger of these two radii holds the core and its first ring
ROUND_FROM_PX = 3.0


def moffat_psf(covariance: Array, half: int, shape: tuple[int, ...]) -> RCAPSF:
    """Return a constant PSF with wings, whose core is like a Gaussian of this covariance."""
    axis = np.arange(-(side := OVERSAMPLING * half + OVERSAMPLING // 2), side + 1) / OVERSAMPLING
    offsets = np.stack(np.meshgrid(axis, axis), -1)
    squared = (offsets @ np.linalg.inv(covariance) * offsets).sum(-1) / (2 * np.log(2))
    image = (1 + (2 ** (1 / MOFFAT_BETA) - 1) * squared) ** -MOFFAT_BETA
    constant = Polynomial(np.zeros((1, 2), int), np.zeros(2), np.ones(2), np.ones(1))
    bounds = np.array([0, shape[1] - 1, 0, shape[0] - 1], float)
    return model_of(
        PSFField(image[None] * OVERSAMPLING**2 / image.sum(), constant, OVERSAMPLING, bounds)
    )


def with_round_wings(psf: RCAPSF, fwhm: float) -> RCAPSF:
    """Return the PSF with its wings replaced by their mean over angle and over the field.

    Stars on a nebula leave its slopes in the wings. The sky would make up for them under every
    star, and a rebuilt PSF would learn them again.
    """
    field = field_of(psf)
    shape = field.components.shape[1:]
    start = max(ROUND_FROM_PX, ROUND_FROM_FWHMS * fwhm) * field.oversampling
    outside = (2 * (radii(shape) / start - 1)).clip(0, 1)
    components = field.components * (1 - outside)
    components[0] += ring_means(field.components[0])[ring_numbers(shape)] * outside
    return model_of(replace(field, components=components, errors=None))
