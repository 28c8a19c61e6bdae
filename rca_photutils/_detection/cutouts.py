"""Squares of pixels around sources: cutting them from an image, and adding them to it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._numerics.arrays import Array
from .._numerics.robust import median
from .strips import CACHED_PIXELS

LARGE_HALF = 24  # larger stamps are quicker one by one, as measured


def by_stamp_size(pixels: Array, halves: Array) -> list[tuple[Array, int]]:
    """Group stars of one stamp size and of nearby rows. Returns their indices and half side."""
    groups = []
    for half in np.unique(halves).tolist():
        members = np.flatnonzero(halves == half)
        members = members[np.argsort(pixels[members, 1], kind="stable")]
        count = -(-len(members) * (2 * half + 1) ** 2 // CACHED_PIXELS)
        groups += [(part, half) for part in np.array_split(members, min(count, len(members)))]
    return groups


def cut(image: Array, pixels: Array, half: int, beyond: float = 0) -> Array:
    """Return squares ``[star, y, x]`` around whole-pixel positions, ``beyond`` off the image."""
    side = 2 * half + 1
    if half > LARGE_HALF:
        stamps = np.full((len(pixels), side, side), beyond, image.dtype)
        for pixel, stamp in zip(pixels, stamps, strict=True):
            of_image, of_stamp = _overlap(image.shape, pixel, half)
            stamp[of_stamp] = image[of_image]
        return stamps
    corners = pixels - half
    last = np.subtract(image.shape[::-1], side)
    inside = ((corners >= 0) & (corners <= last)).all(1)
    if inside.any():
        x, y = corners.clip(0, last).T
        stamps = sliding_window_view(image, (side, side))[y, x]
    else:
        stamps = np.empty((len(pixels), side, side), image.dtype)
    if not inside.all():
        index, on_image = _indices(image.shape, pixels[~inside], half)
        stamps[~inside] = np.where(on_image, image.take(index), beyond)
    return stamps


def light_around(image: Array, xy: Array, half: int) -> Array:
    """Return squares around the pixels nearest ``xy``, in double precision, NaN off the image."""
    return cut(image, np.rint(xy).astype(int), half, np.nan).astype(float)


def border_median(stamps: Array, width: int = 1) -> Array:
    """Return the median of each stamp's outermost pixels, or 0 if they are all NaN."""
    border = np.ones(stamps.shape[1:], bool)
    border[width:-width, width:-width] = False
    return np.nan_to_num(median(stamps[:, border]))


def paste(image: Array, pixels: Array, stamps: Array) -> None:
    """Add squares to a contiguous image, in place: the transpose of `cut`."""
    half = stamps.shape[1] // 2
    if half > LARGE_HALF:
        for pixel, stamp in zip(pixels, stamps, strict=True):
            of_image, of_stamp = _overlap(image.shape, pixel, half)
            image[of_image] += stamp[of_stamp]
        return
    index, on_image = _indices(image.shape, pixels, half)
    np.add.at(image.reshape(-1), index.ravel(), (stamps * on_image).ravel())


def _overlap(shape: tuple[int, ...], pixel: Array, half: int) -> list[tuple[slice, ...]]:
    """Return what an image and one square share, as slices of the first and of the second."""
    corner = pixel[::-1] - half
    low = corner.clip(0)
    high = np.maximum(np.minimum(corner + 2 * half + 1, shape), low)
    return [tuple(map(slice, low - origin, high - origin)) for origin in (0, corner)]


def _indices(shape: tuple[int, ...], pixels: Array, half: int) -> tuple[Array, Array]:
    """Return each stamp pixel's place in the flattened image, and whether it is on the image."""
    x, y = pixels.T[..., None] + np.arange(-half, half + 1)
    column = x.clip(0, shape[1] - 1)
    row = y.clip(0, shape[0] - 1)
    on_image = (y == row)[:, :, None] & (x == column)[:, None, :]
    return (row * shape[1])[:, :, None] + column[:, None, :], on_image


def resized(square: Array, half: int) -> Array:
    """Cut a square of odd side down about its middle, or pad it with zeros."""
    margin = len(square) // 2 - half
    return square[margin:-margin, margin:-margin] if margin > 0 else np.pad(square, -margin)
