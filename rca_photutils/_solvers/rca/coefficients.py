"""The other half of the alternation: the coefficients, at fixed components.

Each star measures a coefficient as ``rhs / precision``, and a regression smooths those over the
field.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import Array
from .coefficient_prior import better_prior
from .design import Design
from .estimate import Estimate
from .linearisation import CENTRE, FLUX, SKY
from .prediction import Measurements, Prediction, skill
from .regression import AtStars, Posterior, Regression
from .settings import Settings
from .star_equations import ReducedEquations

MOST_SHIFT = 0.5  # of the PSF's width, in one step
FIRST_SCATTER = 0.3  # from zero, a field that passes through every source would never be doubted


@dataclass(frozen=True)
class FittedField:
    """One component's coefficient over the field."""

    posterior: Posterior
    at_stars: AtStars
    prediction: Prediction


def fit_coefficients(
    estimate: Estimate,
    equations: ReducedEquations,
    correction: Array,
    log_priors: Array,
    design: Design,
    settings: Settings,
) -> tuple[Estimate, list[FittedField]]:
    """Fit each component's alpha in turn, then step the nuisance parameters to suit.

    ``correction`` is the precision ``[star, component]`` that the components' uncertainty adds.
    """
    step = np.zeros_like(equations.rhs)
    variances = np.zeros_like(estimate.variances)
    fields = []
    for k, log_prior in enumerate(log_priors):
        precision = equations.normal[:, k, k].clip(0)
        old = estimate.coefficients[:, k + 1]
        rhs = equations.rhs[:, k] - (equations.normal[:, k] * step).sum(1) + precision * old
        precision = precision + correction[:, k]
        # A star of unknown colour may depart from the field by as much as colour moves the others.
        spread = _color_spread(design, precision, rhs, log_prior)
        from_field = 1 / (1 + spread * precision)
        field = fit_field(design, from_field * precision, from_field * rhs, log_prior, settings)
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
    design: Design, precision: Array, rhs: Array, log_prior: Array, settings: Settings
) -> FittedField:
    """Fit one coefficient over the field, and improve its prior and its scatter on the way."""
    measured = Measurements.of(design.source, precision, rhs)

    def with_scatter(scatter: float) -> Regression:
        share = (measured.noise / (measured.noise + scatter))[design.source]
        return Regression(design, share * precision, share * rhs)

    def described(posterior: Posterior, scatter: float) -> FittedField:
        at_stars = posterior.at_stars()
        return FittedField(posterior, at_stars, Prediction.of_field(at_stars, measured, scatter))

    scatter = FIRST_SCATTER
    regression = with_scatter(scatter)
    posterior = regression.solve(log_prior)
    for _ in range(settings.intrinsic_scatter_rounds):
        better = described(posterior, scatter).prediction.scatter(measured)
        if better == scatter:
            break
        scatter = better
        regression = with_scatter(scatter)
        posterior = regression.solve(log_prior)
    if settings.learn_coefficient_prior:
        posterior = regression.solve(better_prior(posterior))
    return described(posterior, scatter)


def skills(before: Estimate, equations: ReducedEquations, fields: list[FittedField]) -> Array:
    """Return how much each component helps to predict a source that is left out.

    The source is left out of both factors: of the components and of all their coefficients.
    ``equations`` are those about the estimate ``before`` the coefficients were fitted.
    """
    predictions = [field.prediction.at_stars(field.at_stars, field.posterior) for field in fields]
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
