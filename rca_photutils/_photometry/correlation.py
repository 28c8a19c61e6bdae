"""The correlation that resampling or smoothing leaves between the noise of neighbouring pixels.

Stars that are not yet found look much the same, and taken for noise they would never be found.
A crowd therefore gets the correlation of near pixels in the gaps between its stars. Elsewhere it
is measured where it matters, however far it reaches: in the scatter of the fluxes of empty places.
"""

import numpy as np
from scipy import ndimage

from .._base.compiled import compiled
from .._detection.cutouts import cut
from .._detection.mesh import every, sparse_sample
from .._numerics.arrays import REAL, TINY, Array
from .._numerics.robust import MAD_TO_SIGMA, median

SAMPLE_SIDE = 250  # a grid of this side gives the whole image's noise to 0.5%
MOST_LAG = 4  # pixels further apart than this count as independent
RISE = 0.25  # of a lag's variance: a smaller rise from the lag before is chance
GAP_PX = 9  # the side of a gap between stars,
GAP_SHARE = 0.15  # the share of the image that counts as gaps,
LEAST_GAP_PIXELS = 5000  # and the pixels that give their noise to 2%
PLACES_SIDE = 70  # a grid of this side gives the variance of a flux to 5%
ONE_SIGMA = (15.87, 50, 84.13)  # percent
SKEW = 2.0  # a crowd makes the upper half of the scatter over 1 / SKEW wider than the lower
EXCESS = 1.3  # in the variance of a flux: beyond chance, in an image of 150 x 150 pixels
NO_WHITE_NOISE = 5.0  # times the scatter at a lag of 1, at 2: crowds reach 4, and interpolation 3


def curvature(image: Array, weights: Array, lag: int, step: int = 1) -> Array:
    """Return second differences along both axes, at every ``step``, in sigmas of white noise.

    They are NaN where they reach a pixel that has no weight, or beyond the image.
    """
    rows, columns = (np.arange(length)[every(step, length)] for length in image.shape)
    return _curvature(image, weights, lag, rows, columns)


@compiled
def _curvature(image: Array, weights: Array, lag: int, rows: Array, columns: Array) -> Array:
    result = np.full((len(rows), len(columns)), np.nan, REAL)
    for j in range(len(rows)):
        for i in range(len(columns)):
            if lag <= rows[j] < len(image) - lag and lag <= columns[i] < image.shape[1] - lag:
                total = variance = REAL(0)
                for dy in range(-1, 2):
                    for dx in range(-1, 2):
                        y, x = np.uint64(rows[j] + lag * dy), np.uint64(columns[i] + lag * dx)
                        tap = REAL((3 * dy * dy - 2) * (3 * dx * dx - 2))
                        total += tap * image[y, x]
                        variance += tap * tap / weights[y, x]
                if variance < np.inf:
                    result[j, i] = total / np.sqrt(variance)
    return result


def _scatters(image: Array, weights: Array, lags: int, in_gaps: bool) -> Array:
    """Return the scatter of the `curvature` at each lag from one."""
    step = int(np.sqrt(image.size) / SAMPLE_SIDE + 0.5) | 1
    where = _gaps(image, weights, step) if in_gaps else ...
    values = [curvature(image, weights, lag + 1, step)[where].ravel() for lag in range(lags)]
    return MAD_TO_SIGMA * np.nan_to_num(median(np.abs(values)))


def is_smooth(sources: Array, weights: Array, correlation: float, star: Array) -> bool:
    """Whether the correlation of near pixels fails to describe an image less its sky."""
    finest, next_finest = _scatters(sources, weights, 2, in_gaps=False)
    if next_finest > NO_WHITE_NOISE * finest:
        return True
    # Noise is as often low as high, and stars are only high. That counts for less, the less white
    # noise there is.
    below, above = flux_scatter(sources, weights, star)
    skew = SKEW * (finest / max(next_finest, finest, TINY)) ** 0.25
    return below**2 - (skew * (above - below)) ** 2 > EXCESS * correlation


def flux_scatter(sources: Array, weights: Array, star: Array) -> tuple[float, float]:
    """Fit a star at many places. Return the scatter of its flux below and above the median.

    The unit is the error for independent pixels of these ``weights``.
    """
    rows, columns = sparse_sample(sources, PLACES_SIDE)
    y, x = np.nonzero(weights[rows, columns])
    places = np.c_[np.arange(sources.shape[1])[columns][x], np.arange(len(sources))[rows][y]]
    if not len(places):
        return 0.0, 0.0
    half = len(star) // 2
    weighted = star * cut(weights, places, half)
    overlap = (weighted * cut(sources, places, half)).sum((1, 2))
    sigmas = overlap / np.sqrt((weighted * star).sum((1, 2)))
    below, above = np.diff(np.percentile(sigmas, ONE_SIGMA)).tolist()
    return below, above


def near_correlation(sources: Array, weights: Array, star: Array) -> tuple[int, float]:
    """Return `Noise.lag` and `Noise.correlation` of an image less its sky, given its PSF."""
    count = np.clip(min(sources.shape) // 8, 1, MOST_LAG + 1)
    variances = _scatters(sources, weights, count, in_gaps=True) ** 2
    rises = _rises_without_stars(variances, star)
    is_rising = np.append(rises > RISE * variances[1:], False)[: MOST_LAG - 1]
    rises = rises[: np.cumprod(is_rising).sum()]
    sigmas = np.sqrt(variances[0] + np.append(0, rises).cumsum())
    return len(sigmas), _variance_factor(sigmas, star)


def _gaps(image: Array, weights: Array, step: int) -> Array:
    """Return which pixels, at every ``step``, lie in the darkest parts of the image."""
    rows, columns = (np.arange(length)[every(step, length)] for length in image.shape)
    near = np.arange(GAP_PX) - GAP_PX // 2
    sums = sum(image.take(rows + offset, 0, mode="clip") for offset in near)
    sums = sum(np.take(sums, columns + offset, 1, mode="clip") for offset in near)
    weights = weights[np.ix_(rows, columns)]
    level, is_usable = sums * np.sqrt(weights), weights > 0
    levels = level[is_usable]
    if levels.size <= LEAST_GAP_PIXELS:
        return is_usable
    return level <= np.quantile(levels, max(GAP_SHARE, LEAST_GAP_PIXELS / levels.size))


def _rises_without_stars(variances: Array, star: Array) -> Array:
    """Return how much the variance rises from each lag to the next, less what stars can explain.

    Resampling widens a star as it does the noise, so only stars can raise the longest lags.
    """
    star = np.pad(star, 2 * len(variances))
    ones = np.ones_like(star)
    power = np.array([np.nansum(curvature(star, ones, n + 1) ** 2) for n in range(len(variances))])
    rises = np.diff(variances)
    star_rises = np.diff(power)
    is_telling = star_rises > RISE * power[1:]
    if not is_telling.any():
        return rises
    return rises - (rises[is_telling] / star_rises[is_telling]).min().clip(0) * star_rises


def _variance_factor(sigmas: Array, star: Array) -> float:
    """Return `Noise.correlation`, from the noise at each lag up to that of independence."""
    lag = len(sigmas)
    # With the same correlations along both axes, sigma(d) / sigma = 1 - (4 rho(d) - rho(2 d)) / 3.
    rho = np.zeros(2 * lag + 1)
    rho[0] = 1
    for d in range(lag - 1, 0, -1):
        rho[d] = (3 * (1 - sigmas[d - 1] / sigmas[-1]) + rho[2 * d]) / 4
    taps = np.r_[rho[:0:-1], rho]
    blurred = ndimage.convolve1d(ndimage.convolve1d(star, taps, 0), taps, 1)
    return max(1.0, float((star * blurred).sum() / (star**2).sum()))
