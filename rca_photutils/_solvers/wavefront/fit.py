"""Damped Gauss-Newton steps on the weights that give the optics at every star."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from ..._numerics.arrays import TINY, Array
from . import parameters as p
from .cores import CoreFit, Cores, StarEquations, fit_cores, star_equations
from .grid import PeriodicGrid
from .imaging import Telescope
from .prior import Prior

TRIES = 5  # of a step; the damping has then grown 4,000 times
HEADROOM = 1.03  # of a new grid over the highest frequency, so that the cutoff can grow
GRID_FILL = (0.8, 1.01)  # that frequency over the grid's limit, while the grid is kept
ROUNDING = 1e-6  # of the diagonal, added since the stars' sums are in single precision
BOUNDS = {
    p.LOG_CUTOFF: (np.log(0.03), np.log(2.5)),
    # These two act through their squares, and so would stall at zero.
    p.OBSCURATION: (0.02, 0.7),
    p.BANDWIDTH: (0.005, 0.3),
    p.BLUR: (-0.02, np.inf),  # below zero, a pixel that is less sensitive at its edges
    p.COUPLING: (-0.02, 0.1),
}


@dataclass(frozen=True)
class OpticsFit:
    """Optics, and how they match the stars."""

    columns: Array  # [star, column]
    weights: Array  # [column, parameter]
    prior: Prior
    telescope: Telescope
    match: CoreFit
    damping: float = 3.0  # in units of the prior's precision

    @classmethod
    def of(
        cls,
        cores: Cores,
        columns: Array,
        weights: Array,
        prior: Prior,
        fine: bool = False,
        grid: PeriodicGrid | None = None,
    ) -> "OpticsFit":
        """Draw the stars, on ``grid`` if it still suits the pupil."""
        cutoff = np.exp(weights[0, p.LOG_CUTOFF])
        reach = 1 + fine * weights[0, p.BANDWIDTH]  # of the bluest light
        if grid is None or not GRID_FILL[0] < cutoff * reach / grid.limit < GRID_FILL[1]:
            grid = PeriodicGrid.covering(cores.radius_px, cutoff, HEADROOM * reach)
        telescope = Telescope(grid, weights[0], fine)
        fitted = fit_cores(cores, grid, telescope.spectra(columns @ weights))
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


class Posterior:
    """The normal equations for a step of the free weights, in units of their prior's sigmas."""

    def __init__(self, stars: StarEquations, columns: Array, weights: Array, prior: Prior) -> None:
        parameter, column = np.nonzero(prior.variance.T)
        self.weights = weights
        self.index = column, parameter
        self.scale = np.sqrt(prior.variance[self.index])
        place = stars.free.searchsorted(parameter)
        design = columns[:, column] * self.scale
        rows = [
            design[:, place == j].T @ (stars.normal[:, j, place] * design)
            for j in range(len(stars.free))
        ]
        self.normal = np.vstack(rows)
        self.normal[np.diag_indices_from(self.normal)] += 1 + ROUNDING * np.diag(self.normal)
        from_prior = (prior.mean - weights)[self.index] / self.scale
        self.rhs = (stars.rhs[:, place] * design).sum(0) + from_prior

    @cached_property
    def _root(self) -> Array:
        """The triangular R whose ``R @ R.T`` is the covariance."""
        return lapack.dtrtri(np.linalg.cholesky(self.normal).T)[0]

    @property
    def peak(self) -> Array:
        """The most probable weights."""
        return self.weights + self.placed(self.scale * (self._root @ (self.rhs @ self._root)))

    @property
    def dof(self) -> Array:
        """How far the data determine each weight, from zero to one."""
        return self.placed((1 - (self._root**2).sum(1)).clip(0))

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw an error of the weights."""
        return self.placed(self.scale * (self._root @ rng.normal(size=len(self.rhs))))

    def placed(self, values: Array) -> Array:
        """Lay out values of the free weights as ``[column, parameter]``."""
        placed = np.zeros_like(self.weights)
        placed[self.index] = values
        return placed


def descend(fit: OpticsFit, steps: int, tolerance: float) -> OpticsFit:
    """Take steps under a fixed prior, until one lowers the cost by less than ``tolerance``."""
    for _ in range(steps):
        cost = fit.cost
        posterior = Posterior(fit.star_equations(), fit.columns, fit.weights, fit.prior)
        fit = step(fit, posterior, lambda trial: trial.cost)
        if cost - fit.cost < tolerance:
            break
    return fit


def step(fit: OpticsFit, posterior: Posterior, cost: Callable[[OpticsFit], float]) -> OpticsFit:
    """Take one Levenberg-Marquardt step, or none if all that are tried raise the cost."""
    telescope = fit.telescope
    damping = fit.damping
    for _ in range(TRIES):
        damped = posterior.normal + damping * np.eye(len(posterior.rhs))
        move = cho_solve(cho_factor(damped, check_finite=False), posterior.rhs, check_finite=False)
        weights = fit.weights + posterior.placed(posterior.scale * move)
        for parameter, (low, high) in BOUNDS.items():
            weights[0, parameter] = np.clip(weights[0, parameter], low, high)
        trial = OpticsFit.of(
            fit.match.cores, fit.columns, weights, fit.prior, telescope.fine, telescope.grid
        )
        promised = move @ posterior.rhs + damping * move @ move
        share = (cost(fit) - cost(trial)) / (promised + TINY)
        if share > 0:
            return replace(trial, damping=damping * np.interp(share, [0.1, 0.7], [3, 0.2]))
        damping = max(8 * damping, OpticsFit.damping)
    return replace(fit, damping=damping)
