"""The PSF's power spectrum and band limit, learnt from the mean PSF.

With free centres, a warp of the PSF trades against centre errors that depend on the pixel phase.
The warp lies near one cycle per pixel, so allowing only the power that the stars demand pins it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ..arrays import Array
from .cosines import REAL, CosineGrid
from .tune import T

LOOK_AHEAD = 1.12  # modes reach this far beyond the limit, to see whether the stars want more
RINGS = 18
WINDOW_WIDTHS = 2.5  # the spectrum is taken under a window, since the wings add only noise
PIXEL_FLOOR = 0.03  # real pixels are not perfect squares, so their transform has no exact zero
SIGNIFICANCE = 3.0


@dataclass(frozen=True)
class Spectrum:
    """Power per mode in the core of the mean PSF, and the frequency at which it ends."""

    power: Array
    limit: float


def pixel_power(grid: CosineGrid) -> Array:
    """Return the squared transform of a square pixel."""
    return np.outer(*map(np.sinc, grid.frequencies)) ** 2 + T("pf", PIXEL_FLOOR) ** 2


def learn_spectrum(
    grid: CosineGrid, estimate: Array, precision: Array, width: float, limit: float
) -> Spectrum:
    """Fit a falling radial profile, times the pixel's, to a noisy ``estimate`` of the mean PSF."""
    window = np.exp(-0.5 * (grid.radius / (T("ww", WINDOW_WIDTHS) * max(width, 0.8))) ** 2).astype(REAL)
    area = np.mean(window**2)
    power = grid.to_modes(window * grid.to_nodes(estimate)).astype(float) ** 2 / area
    noise = np.mean(window**2 / precision) / area
    pixel = pixel_power(grid)

    step = LOOK_AHEAD * limit / RINGS
    ring = np.minimum(grid.frequency / step, RINGS).astype(int).ravel()

    def total(values: Array) -> Array:
        return np.bincount(ring, values.ravel(), RINGS + 1)[:RINGS]

    filled = total(pixel) > 0
    weight = total(pixel**2)[filled]
    centres = (np.flatnonzero(filled) + 0.5) * step
    level = total(pixel * (power - noise))[filled] / weight
    level = isotonic_regression(level, weights=weight, increasing=False).x
    # Under the window, only a share of the modes are independent.
    error = noise * np.sqrt(2 / (weight * np.sqrt(area)))
    seen = np.flatnonzero(level > T("sig", SIGNIFICANCE) * error)
    found = centres[seen[-1] if seen.size else 0] + T("marg", 1.5) * step
    profile = np.exp(np.interp(grid.frequency, centres, np.log(np.maximum(level, error * T("ef", .5)))))
    return Spectrum(profile * pixel, float(found))
