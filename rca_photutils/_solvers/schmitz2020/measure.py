"""Each star's centre and flux, and the noise level: measured once, before the fit."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import median_abs_deviation

from ..._numerics.arrays import TINY, Array
from ..._numerics.moments import fill_masked, windowed_moments
from ..._numerics.sampling import offsets
from ..stamps import Stamps

CENTROID_STEPS = 20  # a window as wide as the star halves the centre's error at each
MIN_WINDOW_PX = 1.5  # a narrower window pulls undersampled stars towards pixel centres
APERTURE_WINDOWS = 2.5  # the aperture's radius: 96% of a Gaussian as wide as the window
MAX_MASKED = 0.3  # share of the window; beyond it the measurement is mostly guesswork
MIN_NOISE = 1e-4  # of the typical peak, so that noise-free stars get finite weights


@dataclass(frozen=True)
class Measurements:
    """What F_d needs to know of each star."""

    centres: Array
    flux: Array
    core_weight: Array  # the mean inverse variance under the window
    dropped: Array  # the reason in words, or empty


def windowed_centroids(data: Array, start: Array) -> tuple[Array, float]:
    """Centroids under one Gaussian window, and its sigma, which adapts to the median star."""
    centres = start.astype(float)
    sigma = MIN_WINDOW_PX
    widest = max(min(data.shape[1:]) / 4, MIN_WINDOW_PX)
    for _ in range(CENTROID_STEPS):
        seen = windowed_moments(data, centres, sigma)
        move = seen.centroid - centres
        spread = np.median(seen.size + (move**2).sum(1))
        centres = centres + move.clip(-1, 1)
        sigma = float(np.sqrt(np.clip(spread, MIN_WINDOW_PX**2, widest**2)))
    return centres, sigma


def measure(stamps: Stamps) -> Measurements:
    """Windowed centroids and aperture fluxes."""
    usable = stamps.weights > 0
    data = fill_masked(stamps.data.astype(float), usable)
    centres, sigma = windowed_centroids(data, stamps.centres)
    dy, dx = offsets(centres, data.shape)
    radius = np.hypot(dx[:, None], dy[..., None])
    flux = (data * np.clip(APERTURE_WINDOWS * sigma + 0.5 - radius, 0, 1)).sum((1, 2))
    window = np.exp(-(radius**2) / (2 * sigma**2))

    dropped = np.full(len(data), "", object)
    dropped[np.hypot(*(centres - stamps.centres).T) > min(data.shape[1:]) / 4] = "off centre"
    dropped[flux <= 0] = "no flux"
    dropped[(window * ~usable).sum((1, 2)) > MAX_MASKED * window.sum((1, 2))] = "masked core"
    centres = np.where((dropped == "")[:, None], centres, stamps.centres)
    core_weight = (window * stamps.weights).sum((1, 2)) / (window * usable + TINY).sum((1, 2))
    return Measurements(centres, flux, core_weight, dropped.astype(str))


def noise_factor(data: Array, weights: Array, flux: Array) -> float:
    """Return the factor by which the input errors fall short.

    The mean star takes out the wings, differences of adjacent pixels take out the sky, and their
    median ignores the core.
    """
    data = data - flux * (weights * flux * data).sum(0) / ((weights * flux**2).sum(0) + TINY)
    left = weights[..., :-1]
    right = weights[..., 1:]
    both = (left > 0) & (right > 0)
    scaled = np.diff(data)[both] / np.sqrt(1 / left[both] + 1 / right[both])
    floor = MIN_NOISE * np.sqrt(np.median(weights[weights > 0]))
    return float(max(median_abs_deviation(scaled, scale="normal") if both.any() else 0, floor))
