"""Whether a source and the fainter ones beside it are stars or one galaxy: the lower cost wins."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._numerics.robust import PRESENT_SIGMA, SURE_SIGMA
from .fit import Fit
from .galaxy_fit import fit_galaxies
from .groups import merged, summits
from .quality import Quality, measure_quality
from .search import Grid
from .star_list import UNLISTED, StarList

# With these, under 0.2% of the rows in simulated crowds are galaxies.
GALAXY_PRICE = 30.0  # in chi-square
PROFILE_ERROR = 0.05  # the share of its light that a galaxy as small as the PSF may miss,
LUMPS = 0.25  # and a large one. Stars that such a galaxy would explain are doubtful.
CROWDED = 0.1  # stars per noise-equivalent area, from which a large blend is no surprise
UNFOUND_PRICE = 40.0  # that of the few stars which a group may still lack
# In variances of the PSF. A double star has no width, and is short if it passes for a galaxy.
LEAST_WIDTH = 0.15
LEAST_LENGTH = 5.0
LARGEST = 300.0  # bounds the time
WIDTH_ERROR = 0.04  # a PSF may be 2% too narrow
DOMINANT = 0.97  # of the light at its place: such a star is not in doubt for its neighbours
WHOLE = 0.975  # of its group's flux: a star that has less may have been split


def with_galaxies(fit: Fit, grid: Grid) -> StarList:
    """Return the sources, with a galaxy in place of each group that it explains at less cost."""
    stars, variance = fit.stars, fit.renderer.variance
    quality = measure_quality(fit, stars)
    power = (stars.flux.clip(0) / quality.flux_err) ** 2
    leader = summits(stars, quality, grid.fwhm)
    guesses, rows = _guesses(stars, quality, leader, power, variance)
    is_doubtful = np.zeros(len(stars), bool)
    if not len(rows):
        return replace(stars, is_doubtful=is_doubtful)
    galaxies, merits = fit_galaxies(fit, guesses, rows, leader)

    # A star costs no more than the chi-square that it removes, or the fit would have dropped it.
    prices = np.minimum(grid.least_significance(stars, stars) ** 2, power)
    saved = np.bincount(leader, np.where(stars.is_galaxy, GALAXY_PRICE, prices))[rows]
    gain = merits.gain + saved - GALAXY_PRICE
    # The stars may not all have been found yet, and would then leave only noise.
    sure_gain = np.minimum(gain, saved.clip(UNFOUND_PRICE) - merits.misfit - GALAXY_PRICE)
    crowding = galaxies.values_on(grid.crowding(stars[~stars.is_galaxy]), grid.shape)
    areas = np.sqrt((1 + galaxies.variances / variance).prod(0))
    error = PROFILE_ERROR * (1 + (areas - 1) / (1 + (crowding / CROWDED) ** 2))
    error = error.clip(max=LUMPS)
    was_galaxy, is_resolved = stars.is_galaxy[rows], _is_resolved(galaxies, variance)
    is_refit = was_galaxy & (np.bincount(leader)[rows] == 1)
    wins = is_resolved & np.where(is_refit, gain > 0, sure_gain + error**2 * merits.signal > 0)

    is_lumpy = is_resolved & (gain + LUMPS**2 * merits.signal > 0)
    # The fit also splits a source that is barely too wide, such as a star that begins to saturate.
    is_split = (stars.flux[rows] < WHOLE * guesses.flux) & (
        galaxies.variances[0] > WIDTH_ERROR * variance
    )
    is_split &= gain + error**2 * merits.signal > 0
    is_doubtful[rows] = (is_lumpy & (quality.own_light[rows] < DOMINANT)) | is_split
    stars = replace(stars, is_doubtful=is_doubtful[leader])

    galaxies.moments[~is_resolved] = 0  # one that has shrunk is a star again
    is_changed = wins | (was_galaxy & ~is_resolved)
    is_gone = np.isin(leader, rows[wins]) & (leader != np.arange(len(stars)))
    return stars.with_rows(rows[is_changed], galaxies[is_changed])[~is_gone]


def _guesses(
    stars: StarList, quality: Quality, leader: Array, power: Array, variance: float
) -> tuple[StarList, Array]:
    """Return a first galaxy for each group that is worth a fit, and the row of its leader."""
    guesses = merged(stars, leader)
    widening = ((1 - np.nan_to_num(quality.sharpness).clip(-1, 0)) ** 2 - 1) * ~stars.is_galaxy
    guesses.moments[:] += widening[:, None, None] * variance * np.eye(2)
    is_tried = quality.sharpness < -PRESENT_SIGMA * quality.sharpness_err
    is_tried |= np.bincount(leader, minlength=len(stars)) > 1
    is_tried &= np.bincount(leader, power, len(stars)) > SURE_SIGMA**2 / 2
    # The moments of a bright star that was split in one direction say little about the other.
    is_tried &= _is_resolved(guesses, variance / 4) | (power > SURE_SIGMA**4)
    is_tried &= stars.row == UNLISTED
    is_tried &= guesses.variances[1] < LARGEST * variance
    is_leader = (leader == np.arange(len(stars))) & ~quality.is_saturated
    rows = np.flatnonzero(is_leader & (is_tried | (stars.is_galaxy & ~stars.is_fixed)))
    return guesses[rows], rows


def _is_resolved(galaxies: StarList, variance: float) -> Array:
    minor, major = galaxies.variances / variance
    return ((minor > LEAST_WIDTH) | (major > LEAST_LENGTH)) & (galaxies.flux > 0)
