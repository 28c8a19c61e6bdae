"""One frame's fluxes, where a star is taken to keep its mean flux unless it plainly varies.

In a blend, a steady neighbour then adds none of its noise.
"""

import numpy as np

from .._numerics.arrays import Array
from .._numerics.robust import RARE_SIGMA
from .._photometry import steps
from .._photometry.normal_equations import NormalEquations, marginal_blocks, solve
from .._photometry.star_list import StarList

STEADY = 0.02  # the share by which a flux may still change: the PSF and the scale err by less
LEAST_FLUX = 0.1  # in units of the noise: a mean of zero counts as this much


def flux_prior(equations: NormalEquations, stars: StarList, fwhm: float) -> Array:
    """Return the inverse variance of each flux about its mean; zero if the star varies."""
    free = steps.damped(equations, stars.flux, stars.is_fixed, fwhm)
    information = marginal_blocks(free, steps.NEIGHBOURS)[:, 0, 0]
    is_steady = solve(free)[:, 0] ** 2 * information < RARE_SIGMA**2
    return is_steady / ((STEADY * stars.flux) ** 2 + LEAST_FLUX**2)


def departures(equations: NormalEquations, stars: StarList, fwhm: float) -> Array:
    """Return the change of flux of each star that varies, and zero for the rest.

    Those keep the mean flux, so that stars too faint for one frame can be placed and deblended.
    """
    prior = flux_prior(equations, stars, fwhm)
    if prior.all():
        return 0 * prior
    steadied = steps.damped(equations, stars.flux, stars.is_fixed, fwhm, prior)
    return solve(steadied)[:, 0] * (prior == 0)


def own_changes(equations: NormalEquations, stars: StarList, fwhm: float, prior: Array) -> Array:
    """Return the change of each flux if it is free, while its neighbours have their ``prior``."""
    steadied = steps.damped(equations, stars.flux, stars.is_fixed, fwhm, prior)
    change = solve(steadied)[:, 0]
    left = equations.gradient[:, 0] - equations.diagonal[:, 0, 0] * change
    for ours, theirs in (equations.pairs.T, equations.pairs.T[::-1]):
        left -= np.bincount(ours, equations.couplings[:, 0, 0] * change[theirs], len(change))
    return change + left / steps.own_blocks(steadied, prior, steps.NEIGHBOURS)[:, 0, 0]
