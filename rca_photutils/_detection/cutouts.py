"""Squares of pixels around sources: cutting them from an image, and adding them to it."""

import numpy as np

from .._base.compiled import compiled
from .._numerics.arrays import Array
from .._numerics.robust import median
from .strips import CACHED_PIXELS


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
    stamps = np.full((len(pixels), 2 * half + 1, 2 * half + 1), beyond, image.dtype)
    _cut(image, np.ascontiguousarray(pixels - half, int), stamps)
    return stamps


@compiled
def _cut(image: Array, corners: Array, stamps: Array) -> None:
    for star in range(len(stamps)):
        x, y, side = corners[star, 0], corners[star, 1], stamps.shape[1]
        for row in range(max(0, -y), min(side, image.shape[0] - y)):
            source, target = image[y + row, max(0, x) :], stamps[star, row, max(0, -x) :]
            for column in range(min(len(source), len(target))):
                target[column] = source[column]


def light_around(image: Array, xy: Array, half: int) -> Array:
    """Return squares around the pixels nearest ``xy``, in double precision, NaN off the image."""
    return cut(image, np.rint(xy).astype(int), half, np.nan).astype(float)


def border_median(stamps: Array, width: int = 1) -> Array:
    """Return the median of each stamp's outermost pixels, or 0 if they are all NaN."""
    border = np.ones(stamps.shape[1:], bool)
    border[width:-width, width:-width] = False
    return np.nan_to_num(median(stamps[:, border]))


def paste(image: Array, pixels: Array, stamps: Array, origins: Array | None = None) -> None:
    """Add squares to an image, in place: the transpose of `cut`.

    With ``origins``, add them to each of several cutouts, whose first pixels lie there.
    """
    corners = np.ascontiguousarray(pixels - stamps.shape[1] // 2, int)
    cutouts, origins = (image[None], np.zeros((1, 2))) if origins is None else (image, origins)
    _paste(
        cutouts,
        np.array(origins, int, order="C"),
        np.ascontiguousarray(stamps, image.dtype),
        corners,
    )


@compiled
def _paste(images: Array, origins: Array, stamps: Array, corners: Array) -> None:
    for image in range(len(images)):
        for star in range(len(stamps)):
            x, y = corners[star, 0] - origins[image, 0], corners[star, 1] - origins[image, 1]
            if not -stamps.shape[2] < x < images.shape[2]:
                continue
            for row in range(max(0, -y), min(stamps.shape[1], images.shape[1] - y)):
                target, source = (
                    images[image, y + row, max(0, x) :],
                    stamps[star, row, max(0, -x) :],
                )
                for column in range(min(len(source), len(target))):
                    target[column] += source[column]


def resized(square: Array, half: int) -> Array:
    """Cut a square of odd side down about its middle, or pad it with zeros."""
    margin = len(square) // 2 - half
    return square[margin:-margin, margin:-margin] if margin > 0 else np.pad(square, -margin)
