"""Work on whole images, a few rows at a time: in the processor's cache, and on every core."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.compiled import compiled
from .._base.threads import cores, in_parallel
from .._numerics.arrays import REAL, Array

CACHED_PIXELS = 2**17  # half a megabyte


def strips(shape: tuple[int, ...], multiple: int = 1) -> list[slice]:
    """Split an image's rows into strips whose height is a ``multiple``, but for the last."""
    rows = multiple * max(1, CACHED_PIXELS // (shape[1] * multiple))
    return [slice(start, start + rows) for start in range(0, shape[0], rows)]


def by_strips(work: Callable[..., Any], *images: Array) -> list[Any]:
    """Call ``work`` with the same rows of each image, for a part of the rows on each core."""
    count = min(cores(), len(strips(images[0].shape)))
    parts = zip(*(np.array_split(image, count) for image in images), strict=True)
    return list(in_parallel(lambda part: work(*part), parts))


def per_pixel(formula: Callable[..., Array], *images: Array | float) -> Array:
    """Return ``formula(*images)``, which must treat each pixel by itself."""
    planes = np.broadcast_arrays(*(np.asarray(image) for image in images))
    result = np.empty(planes[0].shape, REAL)

    def fill(rows: slice) -> None:
        result[rows] = formula(*(plane[rows] for plane in planes))

    list(in_parallel(fill, strips(result.shape)))
    return result


def correlate(image: Array, kernel: Array) -> Array:
    """Correlate an image with a square kernel of odd side. The image is zero beyond its edges.

    The kernel is split into products of a column and a row, so one of low rank is quick.
    """
    columns, strengths, rows = np.linalg.svd(kernel)
    rank = np.count_nonzero(strengths > np.finfo(REAL).eps * strengths[0])
    return _separable(image, (columns * strengths).T[:rank], rows[:rank])


def box_mean(image: Array, side: int) -> Array:
    """Return the mean in a square of odd side about each pixel, with zeros beyond the edges."""
    taps = np.full((1, side), 1 / side)
    return _separable(image, taps, taps)


def _separable(image: Array, down: Array, along: Array) -> Array:
    down, along = np.array([down, along], REAL)
    result = np.zeros(image.shape, REAL)
    pixels = np.ascontiguousarray(image, REAL)

    def fill(own: slice) -> None:
        line = np.zeros(image.shape[1] + down.shape[1] - 1, REAL)
        _correlate(pixels, down, along, own.start, line, result[own])

    list(in_parallel(fill, strips(image.shape)))
    return result


@compiled
def _correlate(
    image: Array, down: Array, along: Array, first: int, line: Array, result: Array
) -> None:
    half, width = down.shape[1] // 2, image.shape[1]
    inner = line[half:]
    for row in range(len(result)):
        y, total = first + row, result[row]
        for term in range(len(down)):
            for x in range(width):
                inner[x] = 0
            for other in range(max(0, y - half), min(len(image), y + half + 1)):
                tap, pixels = down[term, other - y + half], image[other]
                for x in range(width):
                    inner[x] += tap * pixels[x]
            for offset in range(2 * half + 1):
                tap, pixels = along[term, offset], line[offset:]
                for x in range(width):
                    total[x] += tap * pixels[x]
