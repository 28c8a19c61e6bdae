"""Pixel values of one star of a PSF field, and their derivatives."""

import numpy as np

from .._numerics.arrays import BATCH, Array, batches
from .._numerics.sampling import lanczos, lanczos_with_slope
from .psf_field import PSFField

STENCIL = np.array([[0, 0], [0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])  # central differences


def expansion(field: PSFField, x: float, y: float) -> Array:
    """Return the PSF at a pixel, and its change per pixel of the field along x and along y.

    A fit moves a star by a fraction of a pixel, so this spares it the field's interpolation.
    """
    here, right, left, above, below = field.coefficients(STENCIL + np.array([x, y]))
    mixing = np.array([here, right - left, above - below])
    return (mixing @ field.components.reshape(len(here), -1)).reshape(
        3, *field.components.shape[1:]
    )


def support(field: PSFField) -> Array:
    """Half the height and half the width, in pixels, beyond which the PSF is zero."""
    return np.array(field.components.shape[1:]) / (2 * field.oversampling)


def pixel_values(planes: Array, scale: float, order: int, offsets: Array, slopes: bool) -> Array:
    """Return ``[1, pixel]`` of a PSF at ``offsets``, which are ``[(dx, dy), pixel]`` from its star.

    ``planes[0]`` is the PSF, at ``scale`` samples per pixel. With ``slopes`` two more rows hold the
    derivatives by the star's x and y, to which the other planes of an `expansion` add.
    """
    if offsets.shape[1] <= BATCH:
        return _interpolate(planes, scale, order, offsets, slopes)
    half = np.array(planes.shape[:0:-1])[:, None] / (2 * scale)
    inside = np.flatnonzero(~(np.abs(offsets) > half).any(0))
    result = np.zeros((1 + 2 * slopes, offsets.shape[1]))
    for part in batches(len(inside)):
        points = inside[part]
        result[:, points] = _interpolate(planes, scale, order, offsets[:, points], slopes)
    return result


def _interpolate(planes: Array, scale: float, order: int, offsets: Array, slopes: bool) -> Array:
    # Points mostly form a grid, so weights are made once for each distinct offset.
    distinct = np.unique(offsets)
    column, row = distinct.searchsorted(offsets)
    height, width = planes.shape[1:]
    wx = sampling_weights(distinct * scale, width, order, slopes)
    wy = wx if height == width else sampling_weights(distinct * scale, height, order, slopes)

    def at_points(lines: Array, columns: Array) -> Array:
        if len(distinct) ** 2 <= 16 * len(row):
            return (lines @ columns.T)[:, row, column]
        return np.einsum("kpx,px->kp", lines[:, row], columns[column])

    if not slopes:
        return at_points(wy[0] @ planes[:1], wx[0])
    lines = np.zeros((3, len(distinct), width))
    lines[: len(planes)] = wy[0] @ planes
    lines[2] -= scale * wy[1] @ planes[0]
    values = at_points(lines, wx[0])
    values[1:2] -= scale * at_points(lines[:1], wx[1])
    return values


def sampling_weights(positions: Array, size: int, order: int, slopes: bool) -> Array:
    """Return weights that are zero beyond the grid's edge, and NaN at a position that is."""
    weights = (
        lanczos_with_slope(positions, size, order)
        if slopes
        else lanczos(positions, size, order)[None]
    )
    return weights * np.heaviside(size / 2 - np.abs(positions), 1)[:, None]
