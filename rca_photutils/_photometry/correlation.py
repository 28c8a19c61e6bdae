"""The correlation that resampling or smoothing leaves between the noise of neighbouring pixels.

Stars that are not yet found look much the same, and taken for noise they would never be found.
A crowd therefore gets the correlation of near pixels in the gaps between its stars. Elsewhere it
is measured where it matters, however far it reaches: in the scatter of the fluxes of empty places.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._detection.cutouts import cut
from .._detection.mesh import sparse_sample
from .._numerics.arrays import Array
from .noise import Noise, curvature, scatter

MOST_LAG = 4  # pixels further apart than this count as independent
RISE = 0.25  # of a lag's variance: a smaller rise from the lag before is chance
GAP_PX = 9  # the side of a gap between stars,
GAP_SHARE = 0.15  # the share of the image that counts as gaps,
LEAST_GAP_PIXELS = 5000  # and the pixels that give their noise to 2%
PLACES = 10_000  # give the variance of a flux to 4%
ONE_SIGMA = (15.87, 50, 84.13)  # percent
SKEW = 2.0  # a crowd makes the upper half of the scatter over 1 / SKEW wider than the lower
EXCESS = 1.3  # in the variance of a flux: beyond chance, in an image of 150 x 150 pixels
NO_WHITE_NOISE = 5.0  # times the scatter at a lag of 1, at 2: crowds reach 4, and interpolation 3


def is_smooth(sources: Array, noise: Noise, star: Array) -> bool:
    """Whether the correlation of near pixels fails to describe an image less its sky."""
    usable = np.where(np.isfinite(noise.sky), sources, np.nan)
    if scatter(usable, 2) > NO_WHITE_NOISE * scatter(usable, 1):
        return True
    # Noise is as often low as high, and stars are only high.
    below, above = flux_scatter(sources, noise.sky, star)
    return below**2 - (SKEW * (above - below)) ** 2 > EXCESS * noise.correlation


def flux_scatter(sources: Array, variance: Array, star: Array) -> tuple[float, float]:
    """Fit a star at many places. Return the scatter of its flux below and above the median.

    The unit is the error for independent pixels of this ``variance``.
    """
    step = max(1, round(np.sqrt(sources.size / PLACES)))
    places = step * np.argwhere(np.isfinite(variance[::step, ::step]))[:, ::-1]
    if not len(places):
        return 0.0, 0.0
    half = len(star) // 2
    weighted = star / cut(variance, places, half, np.inf)
    overlap = (weighted * cut(sources, places, half)).sum((1, 2))
    sigmas = overlap / np.sqrt((weighted * star).sum((1, 2)))
    below, above = np.diff(np.percentile(sigmas, ONE_SIGMA)).tolist()
    return below, above


def with_near_correlation(noise: Noise, sources: Array, star: Array) -> Noise:
    """Measure the correlation of near pixels on an image less its sky, whose PSF is ``star``."""
    scaled = sources / np.sqrt(noise.sky)
    is_usable = np.isfinite(noise.sky)
    gaps = _gaps(scaled, is_usable)
    scaled[~is_usable] = np.nan
    count = np.clip(min(scaled.shape) // 8, 1, MOST_LAG + 1)
    variances = np.array([scatter(scaled, lag + 1, gaps) for lag in range(count)]) ** 2
    rises = _rises_without_stars(variances, star)
    is_rising = np.append(rises > RISE * variances[1:], False)[: MOST_LAG - 1]
    rises = rises[: np.cumprod(is_rising).sum()]
    sigmas = np.sqrt(variances[0] + np.append(0, rises).cumsum())
    return replace(noise, lag=len(sigmas), correlation=_variance_factor(sigmas, star))


def _gaps(scaled: Array, is_usable: Array) -> Array:
    """Return which pixels lie in the darkest parts of the image."""
    level = ndimage.uniform_filter(scaled, GAP_PX)
    sample = sparse_sample(level)
    levels = level[sample][is_usable[sample]]
    if levels.size <= LEAST_GAP_PIXELS:
        return is_usable
    return level <= np.quantile(levels, max(GAP_SHARE, LEAST_GAP_PIXELS / levels.size))


def _rises_without_stars(variances: Array, star: Array) -> Array:
    """Return how much the variance rises from each lag to the next, less what stars can explain.

    Resampling widens a star as it does the noise, so only stars can raise the longest lags.
    """
    star = np.pad(star, 2 * len(variances))
    power = np.array([np.sum(curvature(star, lag + 1) ** 2) for lag in range(len(variances))])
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
