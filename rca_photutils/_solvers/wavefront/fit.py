"""Damped Gauss-Newton steps on the weights that give the optics at every star."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._numerics.arrays import Array
from . import parameters as p
from .cores import Cores, Match, StarEquations, match, star_equations
from .equations import Equations
from .grid import Grid
from .imaging import Detail, Telescope
from .prior import Prior
from .scatter import Scatter

TRIES = 5  # of a step, with more damping each time
HEADROOM = 1.03  # of a new grid over the highest frequency
SNUG = (0.8, 1.01)  # that frequency over the grid's limit, while the grid is kept
BOUNDS = {
    p.LOG_CUTOFF: (np.log(0.03), np.log(2.5)),
    # These two act through their squares, and so would stall at zero.
    p.OBSCURATION: (0.02, 0.7),
    p.BANDWIDTH: (0.005, 0.3),
    p.BLUR: (-0.02, np.inf),  # below zero, a pixel that is less sensitive at its edges
    p.COUPLING: (-0.02, 0.1),
}


@dataclass(frozen=True)
class Fit:
    """Optics, and how they match the stars."""

    columns: Array  # [star, column]
    weights: Array  # [column, parameter]
    prior: Prior
    telescope: Telescope
    match: Match
    damping: float = 3.0  # in units of the prior's precision

    @classmethod
    def of(
        cls,
        cores: Cores,
        columns: Array,
        weights: Array,
        prior: Prior,
        detail: Detail,
        grid: Grid | None = None,
    ) -> "Fit":
        """Draw the stars, on ``grid`` if it still suits the pupil."""
        cutoff = np.exp(weights[0, p.LOG_CUTOFF])
        reach = detail.reach(weights[0, p.BANDWIDTH])
        if grid is None or not SNUG[0] < cutoff * reach / grid.limit < SNUG[1]:
            grid = Grid.covering(cores.radius_px, cutoff, HEADROOM * reach)
        telescope = Telescope(grid, detail, weights[0])
        fitted = match(cores, grid, telescope.spectra(columns @ weights))
        return cls(columns, weights, prior, telescope, fitted)

    @property
    def cutoff(self) -> float:
        """In cycles per pixel, at the central wavelength."""
        return float(np.exp(self.weights[0, p.LOG_CUTOFF]))

    @property
    def cost(self) -> float:
        """Minus twice the logarithm of the posterior, but for a constant and intrinsic scatter."""
        return self.match.chi2 + self.prior.penalty(self.weights)

    def star_equations(self) -> StarEquations:
        """Linearise each star, in every parameter that has a free weight."""
        free = np.flatnonzero(self.prior.variance.any(0))
        return star_equations(self.match, self.telescope, self.columns @ self.weights, free)


@dataclass(frozen=True)
class Linearisation:
    """The equations about one fit, with the stars' own parameters eliminated."""

    scatter: Scatter
    equations: Equations

    @classmethod
    def of(cls, fit: Fit, stars: StarEquations) -> "Linearisation":
        """Combine the fit's `Fit.star_equations`."""
        scatter = Scatter.of(stars, fit.prior.scatter[stars.free[stars.own]])
        free = fit.prior.variance > 0
        return cls(scatter, Equations.of(scatter.reduced(), fit.columns, fit.weights, free))

    def cost(self, fit: Fit) -> float:
        """Return the cost of a fit nearby, allowing for intrinsic scatter."""
        return self.scatter.chi2(fit.match) + fit.prior.penalty(fit.weights)


def descend(fit: Fit, steps: int, tolerance: float) -> Fit:
    """Take steps under a fixed prior, until one lowers the cost by less than ``tolerance``."""
    for _ in range(steps):
        cost = fit.cost
        fit = step(fit, Linearisation.of(fit, fit.star_equations()))
        if cost - fit.cost < tolerance:
            break
    return fit


def step(fit: Fit, linear: Linearisation) -> Fit:
    """Take one step of Levenberg and Marquardt, or none if all that are tried raise the cost."""
    system = linear.equations.with_prior(fit.prior)
    telescope = fit.telescope
    damping = fit.damping
    for _ in range(TRIES):
        damped = system.normal + damping * np.eye(len(system.rhs))
        move = cho_solve(cho_factor(damped, check_finite=False), system.rhs, check_finite=False)
        weights = fit.weights + system.spread(move)
        for parameter, (low, high) in BOUNDS.items():
            weights[0, parameter] = np.clip(weights[0, parameter], low, high)
        trial = Fit.of(
            fit.match.cores, fit.columns, weights, fit.prior, telescope.detail, telescope.grid
        )
        promised = move @ system.rhs + damping * move @ move
        share = (linear.cost(fit) - linear.cost(trial)) / (promised + 1e-30)
        if share > 0:
            return replace(trial, damping=damping * np.interp(share, [0.1, 0.7], [3, 0.2]))
        damping = max(8 * damping, 3.0)
    return replace(fit, damping=damping)
