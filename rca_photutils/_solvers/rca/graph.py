"""The choice of the stars' graph by prediction, in place of section 3.2's greedy search.

Aberrations are close to polynomials, which long edges give. Seeing wanders, and needs short ones.
"""

from dataclasses import replace

from ..._numerics.harmonics import LONG_EDGES, SHORT_EDGES
from .coefficient_prior import better_prior, first_prior
from .design import Design
from .iteration import Fit, Problem
from .prediction import Measurements, Prediction
from .regression import Posterior, Regression

JUDGES = 3  # the strongest components, which hold most of the variation
ROUNDS = 3  # of learning a prior afresh


def on_best_graph(problem: Problem, fit: Fit) -> Fit:
    """Move the coefficients to the graph that best predicts stars that are left out."""
    if not fit.posteriors:
        return fit
    designs = fit.design, *map(problem.design_on, (LONG_EDGES, SHORT_EDGES))
    trials = ([_refit(old, design) for old in fit.posteriors[:JUDGES]] for design in designs)
    best = max(trials, key=lambda trial: sum(map(_score, trial)))
    design = best[0].design
    if design is fit.design:
        return fit
    rest = [_refit(old, design) for old in fit.posteriors[JUDGES:]]
    return replace(fit, design=design, posteriors=(*best, *rest))


def _refit(old: Posterior, design: Design) -> Posterior:
    """Fit the same measurements from a broad prior, so that no graph has a head start."""
    regression = Regression(design, *old.measurements)
    posterior = regression.solve(first_prior(design))
    for _ in range(ROUNDS):
        posterior = regression.solve(better_prior(posterior))
    return posterior


def _score(posterior: Posterior) -> float:
    """Return the log probability of the sources, each predicted from the others."""
    measured = Measurements.of(posterior.design.source, *posterior.measurements)
    prediction = Prediction.of_field(posterior.at_stars(), measured, 0.0)
    return float(prediction.scores(measured).sum())
