"""The band limit: the lowest that the stars accept.

With free centres and fluxes, a distortion of the PSF near one cycle per pixel can be offset by
errors in them that depend on the pixel phase. A low limit removes that degeneracy. So the limit
rises only if the residuals have power beyond it. The model's own power is no guide, since it
would include the distortion.
"""

import numpy as np

from ..._numerics.arrays import REAL, Array
from ..._numerics.robust import PEAK_SIGMA
from .cosines import LOOK_AHEAD, CosineGrid
from .estimate import Estimate
from .settings import BAND_LIMITS, Settings

FIRST_BAND_LIMIT = 1.04  # cycles per pixel: just past the first zero of the pixel's transform
GROWTH = 1.07  # the usual step; stronger evidence takes the whole `LOOK_AHEAD`
NEGLIGIBLE = 1e-3  # of the PSF's norm: less is not worth the degeneracy
OF_MISFIT = 0.003  # measured on a colour camera: with less its limit runs away, with more it stalls
RIPPLE_WINDOW_PX = 4.5  # wide enough to resolve the pixel's zero at one cycle


def allowed_grid(extent: tuple[float, float], wanted: float, settings: Settings) -> CosineGrid:
    """Return the grid whose band limit is nearest to ``wanted``, within the caller's settings."""
    lowest, highest = BAND_LIMITS
    highest = min(highest, (settings.oversampling or np.inf) / 2)
    return CosineGrid(extent, settings.band_limit or float(np.clip(wanted, lowest, highest)))


def wanted_limit(estimate: Estimate, rhs: Array, precision: Array, misfit: float) -> float:
    """Raise the limit if the mean PSF's residual holds power just beyond it.

    Stars that differ from one another, by the squared share ``misfit``, always leave some.
    """
    grid = estimate.grid
    limit = grid.band_limit
    window = estimate.core_window
    area = float(np.mean(window**2))
    both = grid.to_samples(np.array([rhs, grid.band * rhs]))
    powers = grid.to_dct(window * both / np.sqrt(precision)) ** 2 / area
    beyond = ~grid.band & (grid.frequency <= LOOK_AHEAD * limit)
    within = grid.band & (grid.frequency > limit / LOOK_AHEAD**2)
    if not (beyond.any() and within.any()):
        return limit * GROWTH
    # A fit that has not settled leaves power on both sides of the limit. Within it, the window
    # leaks some in from beyond, and a cut at the limit rings, so both measures are too high.
    excess = powers[0, beyond].mean() - max(1, powers[:, within].mean(1).min())
    sigmas = excess * np.sqrt(beyond.sum() * area)
    energy = excess * beyond.sum() * np.mean(window**2 / precision)
    least = max(NEGLIGIBLE**2, OF_MISFIT * misfit) * (estimate.components[0] ** 2).sum()
    if sigmas < PEAK_SIGMA or energy <= least:
        return limit
    return limit * (LOOK_AHEAD if sigmas > 4 * PEAK_SIGMA else GROWTH)


def flux_ripples(grid: CosineGrid) -> Array:
    """Return, as DCT coefficients, the images that make a star's flux depend on its pixel phase.

    The stars cannot tell those from their own fluxes, but whole pixels lose no light, so they are
    held at zero. A band limit well below one cycle per pixel has none.
    """
    y, x = np.meshgrid(*grid.axes, indexing="ij")
    phases = [
        2 * np.pi * (fx * x + fy * y)
        for fx, fy in [(1, 0), (0, 1), (1, 1), (1, -1)]
        if np.hypot(fx, fy) < LOOK_AHEAD * grid.band_limit
    ]
    waves = np.reshape([np.cos(phases), np.sin(phases)], (-1, *grid.shape))
    return grid.to_dct((waves * grid.gaussian(RIPPLE_WINDOW_PX)).astype(REAL))
