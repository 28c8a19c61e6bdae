"""The choice of the stars' graph by its evidence, in place of section 3.2's greedy search.

Aberrations are close to polynomials, which long edges give. Seeing wanders, and needs short ones.
"""

from dataclasses import replace

from ..._numerics.harmonics import LONG_EDGES, SHORT_EDGES
from .coefficient_prior import better_prior, first_prior
from .design import Design
from .iteration import Fit, Problem
from .regression import Posterior, Regression

JUDGES = 5  # the strongest components, which hold nearly all of the evidence
ROUNDS = 3  # of learning a prior afresh


def on_best_graph(problem: Problem, fit: Fit) -> Fit:
    """Move the coefficients to the graph that explains the stars best."""
    judges = fit.posteriors[:JUDGES]
    # Repeats of a few odd sources would pass for detail in the field.
    if not judges or fit.design.repeats:
        return fit

    def log_evidence(design: Design) -> float:
        return sum(_refit(posterior, design).log_evidence for posterior in judges)

    best = max(fit.design, *map(problem.design_on, (LONG_EDGES, SHORT_EDGES)), key=log_evidence)
    if best is fit.design:
        return fit
    posteriors = tuple(_refit(posterior, best) for posterior in fit.posteriors)
    return replace(fit, design=best, posteriors=posteriors)


def _refit(old: Posterior, design: Design) -> Posterior:
    """Fit the same measurements from a broad prior, so that no graph has a head start."""
    regression = Regression(design, *old.measurements)
    posterior = regression.solve(first_prior(design))
    for _ in range(ROUNDS):
        posterior = regression.solve(better_prior(posterior))
    return posterior
