"""The detector: a filter matched to the stars' shape, and the peaks of what it passes."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from .._numerics.arrays import Array
from .strips import correlate, per_pixel

KEPT_POWER = 0.98  # of a kernel, in its approximation of low rank: this costs 1% in significance


@dataclass(frozen=True)
class Scores:
    """The fit of a star at each pixel: its flux is ``gradient / information``."""

    gradient: Array
    information: Array

    @property
    def significance(self) -> Array:
        """That flux over its error."""

        def ratio(gradient: Array, information: Array) -> Array:
            return gradient / np.sqrt(information.clip(1e-30))

        return per_pixel(ratio, self.gradient, self.information)


def matched_filter(residual: Array, weights: Array | None, kernel: Array) -> Scores:
    """Correlate an image with a star. The ``weights`` are its inverse variance, or else one."""
    columns, strengths, rows = np.linalg.svd(kernel.astype(float))
    rank = np.searchsorted(np.cumsum(strengths**2), KEPT_POWER * np.sum(strengths**2)) + 1
    kernel = (columns * strengths)[:, :rank] @ rows[:rank]
    if weights is None:
        return Scores(correlate(residual, kernel), np.sum(kernel**2, dtype=residual.dtype))
    return Scores(correlate(weights * residual, kernel), correlate(weights, kernel**2))


def local_maxima(significance: Array, threshold: Array | float, half: int) -> Array:
    """Return the pixels above ``threshold`` that none within ``half`` along both axes exceeds.

    The result is integer ``[peak, (x, y)]``, row by row. Equal maxima within reach of one another,
    such as a clipped star's plateau, give one peak. NaN is no peak, and hides none.
    """
    height, width = significance.shape
    pixels = significance.ravel()
    index = np.flatnonzero(significance > threshold)
    is_tied = np.zeros(len(index), bool)
    column = index % width
    values = pixels[index]
    # Nearest first: those leave few candidates for the rest.
    for dx, dy in sorted(product(range(-half, half + 1), repeat=2), key=np.linalg.norm)[1:]:
        beside = index + (dy * width + dx)
        inside = (beside >= 0) & (beside < pixels.size) & (column >= -dx) & (column < width - dx)
        neighbours = pixels.take(beside, mode="clip")
        is_tied |= inside & (neighbours == values)
        if (beaten := inside & (neighbours > values)).any():
            kept = np.flatnonzero(~beaten)
            index, column, values, is_tied = (a[kept] for a in (index, column, values, is_tied))
    if is_tied.any():
        index = np.union1d(
            index[~is_tied], _one_for_each_tie(index[is_tied], (height, width), half)
        )
    return np.column_stack([index % width, index // width])


def _one_for_each_tie(index: Array, shape: tuple[int, int], half: int) -> Array:
    """Return the flat index nearest to the middle of each group of pixels within ``half``."""
    y, x = np.unravel_index(index, shape)
    tied = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1), bool)
    y = y - y.min()
    x = x - x.min()
    tied[y, x] = True
    group = ndimage.label(ndimage.maximum_filter(tied, half), np.ones((3, 3)))[0][y, x] - 1
    count = np.bincount(group)
    distance = np.hypot(*(axis - (np.bincount(group, axis) / count)[group] for axis in (x, y)))
    return index[np.lexsort((distance, group))[np.cumsum(count) - count]]
