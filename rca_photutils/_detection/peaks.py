"""Local maxima of a smoothed image."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from .._base.threads import in_parallel
from .._numerics.arrays import Array
from .sky import SkySubtracted, sparse_sample

THRESHOLD_SIGMA = 5.0
NOISE_SIGMA = 3.0
STRIP_ROWS = 32


@dataclass(frozen=True)
class Peaks:
    """Peaks, the most significant first."""

    xy: Array  # [peak, (x, y)], whole pixels
    snr: Array
    correlation: float  # the smoothed noise over what independent pixels would give


def gaussian(covariance: Array) -> Array:
    """Return a kernel of unit sum for a covariance in (x, y)."""
    half_x, half_y = np.ceil(3 * np.sqrt(np.diag(covariance))).astype(int)
    offsets = np.stack(np.meshgrid(np.r_[-half_x : half_x + 1], np.r_[-half_y : half_y + 1]), -1)
    kernel = np.exp(-((offsets @ np.linalg.inv(covariance)) * offsets).sum(-1) / 2)
    return (kernel / kernel.sum()).astype(np.float32)


def smooth(data: Array, covariance: Array) -> Array:
    """Convolve an image, whose NaNs count as sky, with a Gaussian."""
    from scipy.signal import oaconvolve  # slow to import, and only wide stars need it

    return oaconvolve(np.nan_to_num(data), gaussian(covariance), mode="same")


def smooth_lightly(data: Array) -> Array:
    """Smooth by one pixel: binomial sums on strips that fit the cache, for speed."""
    smoothed = np.empty_like(data)

    def smooth_strip(start: int) -> None:
        stop = min(start + STRIP_ROWS, len(data))
        margins = (max(0, 2 - start), max(0, stop + 2 - len(data))), (2, 2)
        strip = np.pad(data[max(0, start - 2) : stop + 2], margins)
        strip[np.isnan(strip)] = 0
        for _ in range(4):
            strip = strip[1:] + strip[:-1]
            strip = strip[:, 1:] + strip[:, :-1]
        smoothed[start:stop] = strip / 2**8

    list(in_parallel(smooth_strip, range(0, len(data), STRIP_ROWS)))
    return smoothed


def detect(
    image: SkySubtracted, smoothed: Array, covariance: Array, sigma: float = THRESHOLD_SIGMA
) -> Peaks:
    """Find the significant maxima of the image, ``smoothed`` with this covariance."""
    white = float(np.linalg.norm(gaussian(covariance)))
    sample = sparse_sample(smoothed)
    ratios = (smoothed[sample] / image.noise[sample])[~np.isnan(image.data[sample])]
    # Resampling correlates the noise, and then smoothing removes less of it.
    factor = float(np.clip(mad_std(ratios), white, 1)) if ratios.size else white
    half = max(1, round(np.sqrt(np.linalg.eigvalsh(covariance)[0])))
    # One threshold for all is quicker, if it lets little noise through.
    least = 0.95 * image.noise[sample].min()  # the map is smooth between the samples
    is_even = sigma * least > NOISE_SIGMA * image.typical_noise
    xy = local_maxima(smoothed, sigma * factor * (least if is_even else image.noise), half)
    at = xy[:, 1], xy[:, 0]
    snr = smoothed[at].astype(float) / (factor * image.noise[at])
    order = np.argsort(-snr, kind="stable")[: (snr > sigma).sum()]
    return Peaks(xy[order], snr[order], factor / white)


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
