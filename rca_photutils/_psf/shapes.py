"""A model's size and ellipticity as weak lensing defines them, with their errors."""

from functools import cached_property
from typing import Any

import numpy as np

from .._field.grid import Grid
from .._field.harmonic_field import realization
from .._field.labels import Labels
from .._field.psf_field import PSFField, grid_positions
from .._numerics.arrays import REAL, Array
from .._numerics.moments import adaptive_moments
from .._numerics.profiles import window_px

CROP_SIGMAS = 5.0  # as in GalSim's HSM; the window is 4e-6 there
ERROR_SIDES = (11, 24)  # positions along each axis at which errors are drawn; more for a fine field
ERROR_MARGIN = 0.05  # of the stars' span, to reach the chip's edges
ERROR_DRAWS = 32  # adds 12% of scatter to the 15% that the stored draws have
ERROR_STEPS = 4  # of the moments, which then change by under 1% of a draw's difference


def shear_and_size(covariance: Array, jacobian: Array) -> Array:
    """Return ``[..., (g1, g2, T)]`` of second moments, in the axes that ``jacobian`` leads to."""
    moments = jacobian @ covariance @ jacobian.swapaxes(-1, -2)
    uu, uv, vv = moments[..., 0, 0], moments[..., 0, 1], moments[..., 1, 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = uu + vv + 2 * np.sqrt(uu * vv - uv**2)
        shapes = np.stack([(uu - vv) / scale, 2 * uv / scale, uu + vv], -1)
    return np.where(scale[..., None] > 0, shapes, np.nan)


def psf_moments(images: Array, oversampling: float, sigma_px: float, steps: int = 100) -> Array:
    """Return the adaptive second moments ``[image, 2, 2]`` of oversampled PSFs, in pixels."""
    middle = np.tile((np.array(images.shape[:0:-1]) - 1) / 2, (len(images), 1))
    moments = adaptive_moments(images, middle, sigma_px * oversampling, steps)
    return moments.covariance / oversampling**2


def field_window(field: PSFField) -> float:
    """Return the sigma in pixels of a Gaussian window that suits the PSF in mid-field."""
    (image,) = field.images(field.middle)
    return window_px(image, field.oversampling, min(image.shape) / field.oversampling)


class FieldMoments:
    """Adaptive moments of one chip's oversampled PSF, which the pixels' phase cannot alias."""

    def __init__(self, field: PSFField) -> None:
        self._field = field
        images = field.images(grid_positions(field.bounds, 3))
        covariance = psf_moments(images, field.oversampling, window := field_window(field))
        self._sigma = np.sqrt(np.trace(covariance[4]) / 2) or window
        half = CROP_SIGMAS * field.oversampling * max(np.sqrt(covariance.max()), self._sigma)
        margins = (np.array(images.shape[1:]) / 2 - half).clip(0).astype(int)
        self._crop: Any = (..., *(slice(margin, -margin or None) for margin in margins))

    def _covariances(self, field: PSFField, xy: Array, steps: int = 100) -> Array:
        coefficients = field.coefficients(xy).astype(REAL)
        images = np.tensordot(coefficients, field.components[self._crop].astype(REAL), 1)
        return psf_moments(images, field.oversampling, self._sigma, steps)

    @cached_property
    def _errors(self) -> tuple[Grid, Array]:
        """Return a grid, and at each node the square root of the moments' 4 x 4 covariance."""
        grids = getattr(self._field.coefficients, "grids", None)
        side = int(np.clip(max(grids.values.shape[3:5]) if grids else 0, *ERROR_SIDES))
        xy = grid_positions(self._field.bounds, side, ERROR_MARGIN)
        rng = np.random.default_rng(0)
        fields = [self._field, *(realization(self._field, rng) for _ in range(ERROR_DRAWS))]
        draws = np.stack([self._covariances(each, xy, ERROR_STEPS) for each in fields], 1)
        errors = (draws[:, 1:] - draws[:, :1]).reshape(len(xy), -1, 4) / np.sqrt(ERROR_DRAWS)
        _, sigmas, axes = np.linalg.svd(errors, full_matrices=False)
        grid = Grid(xy[None, :side, 0], xy[None, ::side, 1], Labels())
        return grid, (axes.swapaxes(1, 2) * sigmas[:, None]) @ axes

    def __call__(self, xy: Array, jacobian: Array) -> Array:
        """Return ``[position, (g1, g2, T and their errors)]``. Unknown errors are NaN."""
        covariance = self._covariances(self._field, xy)
        shapes = shear_and_size(covariance, jacobian)
        if self._field.errors is None:
            return np.c_[shapes, np.full_like(shapes, np.nan)]
        grid, roots = self._errors
        changes = np.tensordot(grid(xy), roots, 1).reshape(-1, 4, 2, 2)
        changed = shear_and_size(covariance[:, None] + changes, jacobian[:, None])
        return np.c_[shapes, np.linalg.norm(changed - shapes[:, None], axis=1)]
