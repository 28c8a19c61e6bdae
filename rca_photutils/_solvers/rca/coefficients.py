"""The other half of the alternation: the coefficients, at fixed components.

Each star measures a coefficient as ``rhs / precision``, and a regression smooths those over the
field.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._numerics.arrays import Array
from .coefficient_prior import better_prior, first_prior
from .design import Design
from .estimate import CENTRE, FLUX, SKY, Estimate
from .nuisance import ReducedEquations
from .prediction import Measurements, Prediction, skill
from .regression import AtStars, Posterior, Regression

MOST_SHIFT = 0.5  # of the PSF's width, in one step: the linear model holds no further
FIRST_SCATTER = 0.3  # from zero, the field would pass through every source and show no scatter


@dataclass(frozen=True)
class FittedField:
    """One component's coefficient over the field."""

    posterior: Posterior
    at_stars: AtStars
    prediction: Prediction  # of each source
    measured: Measurements  # by each star
    scatter: float

    @cached_property
    def star_prediction(self) -> Prediction:
        """The coefficient at each star, had its source been left out."""
        return self.prediction.at_stars(self.at_stars, self.posterior)


def fit_coefficients(
    estimate: Estimate,
    equations: ReducedEquations,
    correction: Array,
    last: list[FittedField],
    design: Design,
) -> tuple[Estimate, list[FittedField]]:
    """Fit each component's alpha in turn, then step the nuisance parameters to suit.

    ``correction`` is the precision ``[star, component]`` that the components' uncertainty adds.
    The ``last`` fields are those of the components that are not new.
    """
    step = np.zeros_like(equations.rhs)
    variances = np.zeros_like(estimate.variances)
    fields = []
    for k in range(step.shape[1]):
        log_prior = last[k].posterior.log_prior if k < len(last) else first_prior(design)
        scatter = last[k].scatter if k < len(last) else None
        precision = equations.normal[:, k, k].clip(0)
        old = estimate.coefficients[:, k + 1]
        rhs = equations.rhs[:, k] - (equations.normal[:, k] * step).sum(1) + precision * old
        precision = precision + correction[:, k]
        # A star of unknown colour may depart from the field by as much as colour moves the others.
        spread = _color_spread(design, precision, rhs, log_prior)
        from_field = 1 / (1 + spread * precision)
        field = fit_field(design, from_field * precision, from_field * rhs, log_prior, scatter)
        step[:, k] = from_field * (field.at_stars.values + spread * rhs) - old
        variances[:, k + 1] = from_field * (from_field * field.at_stars.variances + spread)
        fields.append(field)

    nuisance = equations.nuisance_step - np.einsum("nok,nk->no", equations.coupling, step)
    reach = MOST_SHIFT * max(estimate.width, 1)
    estimate = replace(
        estimate,
        coefficients=estimate.coefficients + np.pad(step, [(0, 0), (1, 0)]),
        variances=variances,
        flux=estimate.flux + nuisance[:, FLUX],
        centres=estimate.centres + nuisance[:, CENTRE].clip(-reach, reach),
        sky=estimate.sky + nuisance[:, SKY],
    )
    return estimate, fields


def fit_field(
    design: Design, precision: Array, rhs: Array, log_prior: Array, scatter: float | None = None
) -> FittedField:
    """Fit one coefficient over the field, and improve its scatter and its prior on the way."""
    measured = Measurements.of(design.source, precision, rhs)

    def with_scatter(scatter: float) -> Regression:
        share = (measured.noise / (measured.noise + scatter))[design.source]
        return Regression(design, share * precision, share * rhs)

    # Measured: with one round from the first guess, 30 real stars predict up to 60% worse.
    rounds, scatter = (2, FIRST_SCATTER) if scatter is None else (1, scatter)
    regression = with_scatter(scatter)
    posterior = regression.solve(log_prior)
    for _ in range(rounds):
        better = Prediction.of_field(posterior.at_stars(), measured, scatter).scatter(measured)
        if better == scatter:
            break
        scatter = better
        regression = with_scatter(scatter)
        posterior = regression.solve(log_prior)
    posterior = regression.solve(better_prior(posterior))
    at_stars = posterior.at_stars()
    prediction = Prediction.of_field(at_stars, measured, scatter)
    by_star = Measurements.of(np.arange(len(rhs)), precision, rhs)
    return FittedField(posterior, at_stars, prediction, by_star, scatter)


def reweighted(field: FittedField, weights: Array) -> FittedField:
    """Fit a field again, with each star's precision times its weight."""
    precision = weights / field.measured.noise
    posterior = field.posterior
    rhs = precision * field.measured.values
    return fit_field(posterior.design, precision, rhs, posterior.log_prior)


def skills(before: Estimate, equations: ReducedEquations, fields: list[FittedField]) -> Array:
    """Return how much each component helps to predict a source that is left out.

    The source is left out of both factors: of the components and of all their coefficients.
    ``equations`` are those about the estimate ``before`` the coefficients were fitted.
    """
    predictions = [field.star_prediction for field in fields]
    step = -before.coefficients[:, 1:]
    for k, prediction in enumerate(predictions):
        step[:, k] += prediction.values
    noise = 1 / np.diagonal(equations.normal, 0, 1, 2).clip(1e-12)
    missed = noise * (equations.left_out_rhs - np.einsum("nkl,nl->nk", equations.normal, step))
    gains = np.empty(len(fields))
    for k, prediction in enumerate(predictions):
        measured = Measurements(prediction.values + missed[:, k], noise[:, k])
        gains[k] = skill(prediction, measured, fields[k].posterior)
    return gains


def _color_spread(design: Design, precision: Array, rhs: Array, log_prior: Array) -> Array:
    """Return the mean square that colour adds to a coefficient, at stars that have no colour."""
    if not design.colorless.any():
        return np.zeros(len(rhs))
    known = ~design.colorless
    alpha = Regression(design, known * precision, known * rhs).solve(log_prior).alpha
    from_color = design.shared[known, design.color_columns] @ alpha[design.color_columns]
    return design.colorless * np.mean(from_color**2)
