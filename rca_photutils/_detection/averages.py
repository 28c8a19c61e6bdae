"""Robust averages of many pixels along the last axis. They ignore NaN."""

import numpy as np

from .._base.compiled import compiled
from .._numerics.arrays import REAL, Array
from .._numerics.robust import CLIP_SIGMA, MAD_TO_SIGMA

MIDDLE_HALF = np.arange(16.5, 48) / 64  # quantiles that stand for all between the quartiles


def middle_mean(values: Array, least: float = 1, clips: int = 0) -> Array:
    """Return the mean between the quartiles, or NaN where fewer than ``least`` values are known.

    Unlike a median, it is not quantised in raw counts. Values far above the others are first set
    aside, ``clips`` times over.
    """
    return _mean_of_quantiles(values, MIDDLE_HALF, least, clips)


def medians(values: Array, least: float = 1) -> Array:
    """Return the median likewise."""
    return _mean_of_quantiles(values, np.nextafter(0.5, [0, 1]), least, 0)


def _mean_of_quantiles(values: Array, shares: Array, least: float, clips: int) -> Array:
    ordered = np.array(values, REAL, order="C")
    ordered.sort()
    means = np.full(values.shape[:-1], np.nan, REAL)
    rows = ordered.reshape(means.size, values.shape[-1])
    _average_sorted(rows, shares, max(float(least), 1.0), clips, means.reshape(-1))
    return means


@compiled
def _average_sorted(rows: Array, shares: Array, least: float, clips: int, means: Array) -> None:
    for row in range(len(rows)):
        values, kept = rows[row], rows.shape[1]
        while kept and values[kept - 1] != values[kept - 1]:  # NaN sorts last
            kept -= 1
        if kept < least:
            continue
        known = kept
        for _ in range(clips):
            sigma = MAD_TO_SIGMA * (values[3 * kept // 4] - values[kept // 4]) / 2
            limit = values[kept // 2] + CLIP_SIGMA * sigma
            while kept < known and values[kept] <= limit:
                kept += 1
            while values[kept - 1] > limit:
                kept -= 1
        total = 0.0
        for share in shares:
            total += values[int(kept * share)]
        means[row] = total / len(shares)
