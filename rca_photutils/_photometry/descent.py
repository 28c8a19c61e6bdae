"""One step of all the sources, which is shortened wherever it would raise the cost."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from . import steps
from .fit import Fit
from .normal_equations import NormalEquations, fitted_halves, solve
from .star_list import NO_STARS, StarList

# A source may lose this chi-square, and this share of its own, so that its neighbours gain more.
RISE = (4.0, 0.02)
SHARES = (0.3, 0.0)  # of its step, which a source tries in turn


def descend(fit: Fit, found: StarList = NO_STARS) -> NormalEquations:
    """Take a damped Gauss-Newton step, with the stars just ``found``. Return its equations."""
    renderer, fwhm = fit.renderer, fit.renderer.fwhm
    guess = fit.stars + found
    stars = fit.stars + replace(found, flux=0 * found.flux)  # they are not in the residual yet
    equations = fit.equations(guess)
    if not len(stars):
        return equations
    held = steps.is_held(equations, guess)
    equations = steps.damped(equations, guess.flux, held, fwhm)
    goal = steps.moved(stars, solve(equations), held, fwhm, fit.shape)

    # A test of the whole frame alone would let the gains of many hide one that diverges.
    # A bright star is judged on its fitted square, and also as far as it is drawn.
    halves = fitted_halves(renderer, guess, fit.weights) + renderer.core_half
    reach = renderer.reach(guess)
    judged = np.r_[: len(stars), np.flatnonzero(reach > halves)]
    squares = stars.pixels[judged], np.r_[halves, reach[reach > halves]]
    before, whole = fit.chi2_around(*squares), fit.chi2()
    fit.put(goal)
    tries = np.zeros(len(stars), int)
    for _ in SHARES:
        rows = np.unique(judged[fit.chi2_around(*squares) > RISE[0] + (1 + RISE[1]) * before])
        if not len(rows):
            break
        shorter = _between(stars[rows], goal[rows], np.take(SHARES, tries[rows]))
        fit.update(fit.stars.with_rows(rows, shorter))
        tries[rows] += 1
    if fit.chi2() > whole:
        fit.put(stars)
    return equations


def _between(start: StarList, goal: StarList, shares: Array) -> StarList:
    xy = start.xy + shares[:, None] * (goal.xy - start.xy)
    return replace(start, xy=xy, flux=start.flux + shares * (goal.flux - start.flux))
