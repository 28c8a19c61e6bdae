"""The detector: a filter matched to the stars' shape, and the peaks of what it passes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._base.compiled import compiled
from .._numerics.arrays import REAL, Array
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
    xy, is_tied = all_maxima(significance, threshold, half)
    return xy[merge_ties(xy, is_tied, significance.shape, half)]


def all_maxima(significance: Array, threshold: Array | float, half: int) -> tuple[Array, Array]:
    """Return the `local_maxima` before ties are merged, and which of them are tied."""
    y, x = np.divmod(np.flatnonzero(significance > threshold), significance.shape[1])
    equals = np.zeros(len(x), int)
    _count_equals(np.ascontiguousarray(significance, REAL), y, x, half, equals)
    return np.c_[x, y][equals > 0], equals[equals > 0] > 1


@compiled
def _count_equals(image: Array, ys: Array, xs: Array, half: int, equals: Array) -> None:
    """Count the pixels near each that equal it, itself included; or none, if one exceeds it."""
    for peak in range(len(ys)):
        y, x = ys[peak], xs[peak]
        higher = 0
        for row in range(max(0, y - half), min(len(image), y + half + 1)):
            for column in range(max(0, x - half), min(image.shape[1], x + half + 1)):
                higher += image[row, column] > image[y, x]
                equals[peak] += image[row, column] == image[y, x]
            if higher:
                equals[peak] = 0
                break


def merge_ties(xy: Array, is_tied: Array, shape: tuple[int, ...], half: int) -> Array:
    """Return which peaks to keep: of those tied within ``half``, the nearest to their middle."""
    if not is_tied.any():
        return np.arange(len(xy))
    x, y = (xy[is_tied] - xy[is_tied].min(0)).T
    tied = np.zeros((y.max() + 1, x.max() + 1), bool)
    tied[y, x] = True
    group = ndimage.label(ndimage.maximum_filter(tied, half), np.ones((3, 3)))[0][y, x] - 1
    count = np.bincount(group)
    distance = np.hypot(*(axis - (np.bincount(group, axis) / count)[group] for axis in (x, y)))
    from_centre = np.hypot(*(xy[is_tied] - np.subtract(shape[::-1], 1) / 2).T)
    best = np.lexsort((from_centre, distance.round(6), group))[np.cumsum(count) - count]
    return np.union1d(np.flatnonzero(~is_tied), np.flatnonzero(is_tied)[best])
