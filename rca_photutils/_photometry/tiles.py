"""Parts of an image, and stamps that are cut from it or added to it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._numerics.arrays import Array

REAL = np.float32  # images and stamps: half the memory, and twice the speed
BATCH_PIXELS = 2**17  # of stamps at a time, which then stay in the processor's cache
LARGE_HALF = 24  # measured: larger stamps are quicker one by one
TILE_SIDE = 768


@dataclass(frozen=True)
class Tile:
    """A rectangle of an image."""

    own: tuple[slice, ...]  # in the image; the tiles' own parts cover it once
    padded: tuple[slice, ...]  # in the image, with the margin that overlaps other tiles
    inner: tuple[slice, ...]  # the own part, within the padded one


def tiles(shape: tuple[int, ...], margin: int) -> list[Tile]:
    """Cover an image with tiles of nearly equal size."""
    axes = []
    for length in shape:
        edges = np.linspace(0, length, -(-length // TILE_SIDE) + 1).astype(int).tolist()
        spans = []
        for start, stop in pairwise(edges):
            low = max(0, start - margin)
            high = min(length, stop + margin)
            spans.append((slice(start, stop), slice(low, high), slice(start - low, stop - low)))
        axes.append(spans)
    return [Tile(*zip(rows, columns, strict=True)) for rows in axes[0] for columns in axes[1]]


def batches(pixels: Array, halves: Array) -> list[tuple[Array, int]]:
    """Group stars of one stamp size and of nearby rows. Returns their indices and half side."""
    groups = []
    for half in np.unique(halves).tolist():
        members = np.flatnonzero(halves == half)
        members = members[np.argsort(pixels[members, 1], kind="stable")]
        count = -(-len(members) * (2 * half + 1) ** 2 // BATCH_PIXELS)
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
