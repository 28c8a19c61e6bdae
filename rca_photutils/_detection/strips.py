"""Work on whole images, a few rows at a time: in the processor's cache, and on every core."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.threads import in_parallel
from .._numerics.arrays import REAL, Array

CACHED_PIXELS = 2**17  # half a megabyte
BLOCK_PX = 32  # of the banded matrices that filter: the quickest size, as measured


def strips(shape: tuple[int, ...], multiple: int = 1) -> list[slice]:
    """Split an image's rows into strips whose height is a ``multiple``, but for the last."""
    rows = multiple * max(1, CACHED_PIXELS // (shape[1] * multiple))
    return [slice(start, start + rows) for start in range(0, shape[0], rows)]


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
    down = [_banded(taps) for taps in (columns * strengths).T[:rank]]
    along = [_banded(taps).T for taps in rows[:rank]]
    half = len(kernel) // 2
    result = np.empty(image.shape, REAL)

    def fill(own: slice) -> None:
        height, width = result[own].shape
        above = min(half, own.start)
        near = image[own.start - above : own.stop + half]
        below = half + -height % BLOCK_PX - (len(near) - above - height)
        padded = np.pad(near, [(half - above, below), (half, half + -width % BLOCK_PX)])
        total = 0
        for first, second in zip(down, along, strict=True):
            passed = (first @ _blocks(padded, 0, half).swapaxes(1, 2)).reshape(-1, padded.shape[1])
            total += _blocks(passed[:height], 1, half).swapaxes(0, 1) @ second
        result[own] = np.swapaxes(total, 0, 1).reshape(height, -1)[:, :width]

    list(in_parallel(fill, strips(image.shape, BLOCK_PX)))
    return result


def _banded(taps: Array) -> Array:
    """Return the matrix that filters one of the `_blocks`."""
    return sliding_window_view(np.pad(taps, BLOCK_PX - 1), BLOCK_PX + len(taps) - 1)[::-1].astype(
        REAL
    )


def _blocks(padded: Array, axis: int, half: int) -> Array:
    """View an axis as overlapping blocks, whose pixels go along a new last axis."""
    windows = sliding_window_view(padded, BLOCK_PX + 2 * half, axis)
    return windows[::BLOCK_PX] if axis == 0 else windows[:, ::BLOCK_PX]
