"""Pixel values of one star of a PSF field, and their derivatives."""

import numpy as np

from .._numerics.arrays import Array, batches
from .._numerics.sampling import lanczos_with_slope
from .psf_field import PSFField
from .wings import WING_ORDER, Wings

STENCIL = np.array([[0, 0], [0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])  # central differences


def expansion(field: PSFField, x: float, y: float) -> Array:
    """Return the PSF at a pixel, and its change per pixel of the field along x and along y.

    A fit moves a star by a fraction of a pixel, so this spares it the field's interpolation.
    """
    here, right, left, above, below = field.coefficients(STENCIL + np.array([x, y]))
    return np.tensordot([here, right - left, above - below], field.components, 1)


def support(field: PSFField) -> Array:
    """Half the height and half the width, in pixels, beyond which the PSF is zero."""
    return np.array(field.components.shape[1:]) / (2 * field.oversampling)


def pixel_values(field: PSFField, planes: Array, drift: Array, dx: Array, dy: Array) -> Array:
    """Values, and derivatives by the star's x and y, at flat offsets ``dx, dy`` from the star.

    ``planes`` is an `expansion`, and ``drift`` the star's offset from that pixel.
    """
    planes = planes.copy()
    planes[0] += drift[0] * planes[1] + drift[1] * planes[2]
    return _values(planes, field.oversampling, field.lanczos_order, dx, dy)


def wing_values(wings: Wings, dx: Array, dy: Array) -> Array:
    """As `pixel_values`, for wings, which are the same all over the field."""
    return _values(wings.light[None], 1, WING_ORDER, dx, dy)


def _values(planes: Array, scale: float, order: int, dx: Array, dy: Array) -> Array:
    half_height, half_width = np.array(planes.shape[1:]) / (2 * scale)
    inside = np.flatnonzero((np.abs(dx) <= half_width) & (np.abs(dy) <= half_height))
    result = np.zeros((3, len(dx)))
    for part in batches(len(inside)):
        points = inside[part]
        result[:, points] = _interpolate(planes, scale, order, dx[points], dy[points])
    return result


def _interpolate(planes: Array, scale: float, order: int, dx: Array, dy: Array) -> Array:
    # Points mostly form a grid, so weights are made once for each distinct row and column.
    xs = np.unique(dx)
    ys = np.unique(dy)
    column = xs.searchsorted(dx)
    row = ys.searchsorted(dy)
    wx, slope_x = lanczos_with_slope(xs * scale, planes.shape[2], order)
    wy, slope_y = lanczos_with_slope(ys * scale, planes.shape[1], order)
    lines = np.zeros((3, len(ys), planes.shape[2]))
    lines[: len(planes)] = wy @ planes
    lines[2] -= scale * slope_y @ planes[0]
    if len(xs) * len(ys) <= 16 * len(dx):
        grid = lines @ wx.T
        grid[1] -= scale * lines[0] @ slope_x.T
        return grid[:, row, column]
    values = np.einsum("kpx,px->kp", lines[:, row], wx[column])
    values[1] -= scale * np.einsum("px,px->p", lines[0, row], slope_x[column])
    return values
