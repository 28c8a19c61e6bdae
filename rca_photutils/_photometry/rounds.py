"""The fit's loop. Each round proposes stars, takes two steps, and drops or merges sources.

``model_error`` is the PSF's error in a pixel, as a share of the starlight there. It counts as noise
in a search, so that a bright star's residual is not taken for stars.
"""

import numpy as np

from . import steps
from .descent import descend
from .exposure import Exposure
from .fit import Fit
from .galaxies import with_galaxies
from .noise_fit import refit_sky_noise, refit_star_noise, restart_noise
from .psf_stars import PSF_STARS, clean_stars
from .rendering import Renderer
from .search import SPARSE, Grid, grid_of, is_in_saturated_core, search
from .star_list import StarList

CAUTION = 2.0  # a source must stand out from this many times the measured error of the PSF
SETTLED = 0.025  # the share by which a round may still add to the sources
EARLY = 1 + 2 * SETTLED
CHANCE_PEAKS = 1.5e-3  # in each noise-equivalent area: noise gives about these at 3.7 sigma


def start_fit(exposure: Exposure, renderer: Renderer, stars: StarList) -> Fit:
    """Subtract these sources and a rough sky from an exposure, and measure its noise."""
    fit = Fit.start(exposure, renderer, stars)
    restart_noise(fit, fit.residual + fit.light)
    return fit


def improve(fit: Fit, threshold: float, model_error: float = 0.0, sigma: float = 0.0) -> None:
    """Run one round. With a ``sigma``, only such peaks are added, and no galaxy is sought."""
    grid = grid_of(fit, threshold)
    before = len(fit.stars)
    descend(fit, search(fit, grid, max(model_error, CAUTION * fit.noise.model_error), sigma))
    fit.weigh()
    if not len(fit.stars):
        return
    equations = descend(fit)
    significance = steps.significance(equations, fit.stars) * ~is_in_saturated_core(fit.stars, fit)
    fit.update(steps.pruned(fit.stars, significance, grid))
    # While a crowd still gains many stars, its blends say little about galaxies.
    is_early = len(fit.stars) > EARLY * before and grid.crowding(fit.stars).mean() > 2 * SPARSE
    if len(fit.stars) and not (sigma or is_early):
        fit.update(with_galaxies(fit, grid))
        fit.measure_glare()
    fit.weigh()


def refit_noise(fit: Fit) -> None:
    """Measure the noise of the sky, and then that of the stars."""
    refit_sky_noise(fit)
    refit_star_noise(fit, clean_stars(fit, PSF_STARS))


def is_settled(added: int, stars: StarList, grid: Grid) -> bool:
    """Whether a round that adds this many sources to these may be the last."""
    by_chance = CHANCE_PEAKS * np.prod(grid.shape) / grid.area
    return bool(added <= SETTLED * len(stars) + by_chance + 3 * np.sqrt(by_chance))
