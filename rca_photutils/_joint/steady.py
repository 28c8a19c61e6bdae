"""One frame's fluxes, where a star is taken to keep its mean flux unless it plainly varies.

In a blend, a steady neighbour then adds none of its noise.
"""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._numerics.robust import RARE_SIGMA
from .._photometry import steps
from .._photometry.fit import Fit
from .._photometry.normal_equations import NormalEquations, marginal_blocks, solve
from .._photometry.star_list import StarList

STEADY = 0.02  # the share by which a flux may still change: the PSF and the scale err by less
LEAST_FLUX = 0.1  # in units of the noise: a mean of zero counts as this much


def flux_prior(
    equations: NormalEquations, stars: StarList, fwhm: float, model_error: float
) -> Array:
    """Return the inverse variance of each flux about its mean; zero if the star varies.

    A faint star also seems to vary with the error of a bright neighbour's PSF. If it were then
    free, it would take that neighbour's light.
    """
    free = steps.damped(equations, stars.flux, stars.is_fixed, fwhm)
    variance = 1 / marginal_blocks(free, steps.NEIGHBOURS)[:, 0, 0]
    overlap = equations.couplings[:, 0, 0] / np.sqrt(free.diagonal[equations.pairs, 0, 0].prod(1))
    for ours, theirs in (equations.pairs.T, equations.pairs.T[::-1]):
        leak = np.abs(overlap) * (model_error * stars.flux[theirs]) ** 2
        variance += np.bincount(ours, leak, len(stars))
    is_steady = solve(free)[:, 0] ** 2 < RARE_SIGMA**2 * np.abs(variance)
    return is_steady / ((STEADY * stars.flux) ** 2 + LEAST_FLUX**2)


def put_at_means(fit: Fit, stars: StarList) -> tuple[NormalEquations, Array]:
    """Give a fit these stars, at their mean fluxes but for those that vary.

    So stars too faint for one frame can be placed and deblended, and the sky takes none of their
    noise. Return the equations about the means, and the `flux_prior`.
    """
    fwhm = fit.renderer.fwhm
    fit.put(stars)
    fit.weigh()
    equations = fit.equations()
    if not len(stars):
        return equations, np.zeros(0)
    prior = flux_prior(equations, stars, fwhm, fit.noise.model_error)
    if not prior.all():
        change = solve(steps.damped(equations, stars.flux, stars.is_fixed, fwhm, prior))[:, 0]
        fit.update(replace(stars, flux=stars.flux + change * (prior == 0)))
        fit.weigh()
    return equations, prior


def own_changes(equations: NormalEquations, stars: StarList, fwhm: float, prior: Array) -> Array:
    """Return the change of each flux if it is free, while its neighbours have their ``prior``."""
    steadied = steps.damped(equations, stars.flux, stars.is_fixed, fwhm, prior)
    change = solve(steadied)[:, 0]
    left = equations.gradient[:, 0] - equations.diagonal[:, 0, 0] * change
    for ours, theirs in (equations.pairs.T, equations.pairs.T[::-1]):
        left -= np.bincount(ours, equations.couplings[:, 0, 0] * change[theirs], len(change))
    return change + left / steps.own_blocks(steadied, prior, steps.NEIGHBOURS)[:, 0, 0]
