"""Moving the stars, and dropping those that the data do not support."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from .._numerics.robust import PRESENT_SIGMA
from .normal_equations import NormalEquations, marginal_blocks
from .search import Grid
from .star_list import UNLISTED, StarList

STEP_FWHMS = 0.3  # the linearisation holds for shifts this small
MERGE_FWHMS = 1.2  # a dropped star leaves its flux to a neighbour this close
CLOSEST_FWHMS = 0.3  # closer stars are one
CLOSEST_TO_FIXED_FWHMS = 0.8  # nearer, a source is only the error of a fixed position
NEIGHBOURS = 3  # the closest take most of the light of a star that is removed
KEEP_MARGIN = 0.5  # sigma below the search's threshold, so that a star does not come and go
HELD = 1e8  # a damping that leaves no step


def bound(fwhm: float) -> float:
    """Return how far a listed star may move along each axis."""
    return max(1.5, fwhm / 2)


def is_held(equations: NormalEquations, stars: StarList) -> Array:
    """Return which stars keep their listed position. Noise would draw a faint one to a peak."""
    snr = stars.flux * np.sqrt(equations.diagonal[:, 0, 0])
    return stars.is_fixed | (stars.is_listed & (snr < PRESENT_SIGMA))


def damped(
    equations: NormalEquations, flux: Array, held: Array, fwhm: float, prior: Array | float = 0.0
) -> NormalEquations:
    """Add priors on the shifts and fluxes, and the little that keeps coincident stars solvable."""
    information = equations.diagonal[:, 0, 0]
    information = information + 1e-9 * (information.max() or 1.0)
    least_flux = 1 / np.sqrt(information)
    shift = 1 / (STEP_FWHMS * fwhm * np.maximum(flux, least_flux)) ** 2
    shift = np.where(held, HELD * information, shift)
    diagonal = equations.diagonal * (1 + 1e-4 * np.eye(3))
    diagonal[:, 0, 0] += information - equations.diagonal[:, 0, 0] + prior
    diagonal[:, 1, 1] += shift
    diagonal[:, 2, 2] += shift
    return replace(equations, diagonal=diagonal)


def moved(
    stars: StarList, step: Array, held: Array, fwhm: float, shape: tuple[int, ...]
) -> StarList:
    """Apply a solution of the normal equations."""
    flux = stars.flux + step[:, 0]
    shift = step[:, 1:] / np.maximum(np.maximum(flux, stars.flux), 1e-6)[:, None]
    shift *= np.minimum(1, 2 * STEP_FWHMS * fwhm / np.hypot(*shift.T).clip(1e-9))[:, None]
    # A star just off the image still lights it.
    xy = (stars.xy + shift).clip(-1 - fwhm / 2, np.add(shape[::-1], fwhm / 2))
    reach = np.where(held, 0, np.where(stars.is_listed, bound(fwhm), np.inf))[:, None]
    return replace(stars, xy=xy.clip(stars.listed_xy - reach, stars.listed_xy + reach), flux=flux)


def own_blocks(equations: NormalEquations, prior: Array | float, neighbours: int) -> Array:
    """Return the `marginal_blocks` of `damped` equations, less each flux's own ``prior``."""
    blocks = marginal_blocks(equations, neighbours)
    blocks[:, 0, 0] = np.maximum(blocks[:, 0, 0] - prior, 1e-9 * blocks[:, 0, 0])
    return blocks


def significance(equations: NormalEquations, stars: StarList) -> Array:
    """Return the root of the chi-square that removing each star would cost, its neighbours free."""
    return stars.flux * np.sqrt(marginal_blocks(equations, NEIGHBOURS)[:, 0, 0].clip(0))


def pruned(stars: StarList, significance: Array, grid: Grid) -> StarList:
    """Merge each source that is not worth its price into a close neighbour, or else drop it."""
    fwhm = grid.fwhm
    pairs = KDTree(stars.xy).query_pairs(MERGE_FWHMS * fwhm, output_type="ndarray")
    rank = np.where(stars.row == UNLISTED, significance, np.inf)
    pairs = np.where((rank[pairs[:, 0]] <= rank[pairs[:, 1]])[:, None], pairs, pairs[:, ::-1])
    distance = np.hypot(*(stars.xy[pairs[:, 0]] - stars.xy[pairs[:, 1]]).T)
    order = np.argsort(distance)
    weaker, stronger = pairs[order].T
    doomed = significance < grid.least_significance(stars, stars) - KEEP_MARGIN
    closest = np.where(stars.is_fixed[stronger], CLOSEST_TO_FIXED_FWHMS, CLOSEST_FWHMS) * fwhm
    is_galaxy = stars.is_galaxy
    doomed[weaker[(distance[order] < closest) & (is_galaxy[weaker] == is_galaxy[stronger])]] = True
    doomed &= stars.row == UNLISTED
    # If both stars of a close pair are insignificant, keep the more significant.
    spared = stronger[doomed[weaker]]
    doomed[spared[stars.flux[spared] > 0]] = False

    merging = doomed[weaker] & ~doomed[stronger]
    weaker, first = np.unique(weaker[merging], return_index=True)
    heirs = stronger[merging][first]
    flux = stars.flux.copy()
    np.add.at(flux, heirs, stars.flux[weaker])
    moment = np.zeros_like(stars.xy)
    np.add.at(moment, heirs, stars.flux[weaker, None] * (stars.xy[weaker] - stars.xy[heirs]))
    movable = (flux > 0) & ~stars.is_fixed
    shift = (moment / np.where(movable, flux, np.inf)[:, None]).clip(-fwhm, fwhm)
    return replace(stars, xy=stars.xy + shift, flux=flux)[~doomed]
