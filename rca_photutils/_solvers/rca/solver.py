"""The default fit, from stamps to a PSF field: start, iterate until settled, and report."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._field.labels import StarLabels
from ..._numerics.arrays import REAL
from ..._numerics.harmonics import MIXED_EDGES
from ..stamps import Solution, Stamps
from .band_limit import FIRST_BAND_LIMIT, allowed_grid
from .brightness import settle_brightness
from .checks import drop_reasons, failure, phase_warning, scarcity_warning
from .design import make_design
from .expectation import Expectation
from .flux_terms import flux_terms
from .graph import on_best_graph
from .iteration import Fit, Problem, iterate
from .linearisation import Linearisation, linearise
from .nuisance import NuisancePrior
from .output import to_field
from .settings import Settings
from .shape import lost_moments, with_moments
from .startup import first_estimate
from .uncertainty import draw_errors
from .weights import LATE, Weights, weigh

MAXITERS = 50
MEAN_ONLY = 2  # iterations before the PSF may vary, in which the centres settle
GRAPH_ITERATION = 5  # the strongest components stand before it
LEAST_ITERATIONS = 5
TOLERANCE = 0.01  # change of chi-square in one iteration, per degree of freedom
# A borderline star can flicker in and out for ever. Half the model's own error is still settled.
PATIENCE = 12
LOOSEST_TOLERANCE = 0.25


@dataclass(frozen=True)
class Outcome:
    """Where the iterations ended."""

    fit: Fit
    linear: Linearisation
    weights: Weights
    iterations: int
    settled: bool


def solve(
    stamps: Stamps,
    labels: StarLabels,
    settings: Settings,
    progress: Callable[[], object],
    expected: Expectation | None = None,
) -> Solution:
    """Fit the stars, calling ``progress`` after each iteration."""
    stamps = replace(stamps, data=stamps.data.astype(REAL))
    estimate = first_estimate(stamps, settings)
    columns = flux_terms(estimate.flux) if settings.brightness in (None, True) else None
    design_on = partial(make_design, stamps.origins + estimate.centres, labels, columns)
    problem = Problem(stamps, design_on, settings, expected)
    if expected:
        estimate = expected.start(estimate, settings)
    start = Fit(estimate, design_on(MIXED_EDGES), NuisancePrior(settings.shift_prior_px))
    end = _settle(problem, start, progress)
    if not end.fit.posteriors and settings.n_components != 1:
        # No component helped. The trials must leave no trace.
        end = _settle(replace(problem, settings=replace(settings, n_components=1)), start, progress)

    lost = lost_moments(problem, end.fit, end.linear, end.weights)
    errors = draw_errors(end.fit, lost)
    if settings.restore_moments:
        end = replace(end, fit=with_moments(end.fit, lost))
    estimate = end.fit.estimate
    dropped = drop_reasons(stamps, end.linear, end.weights)
    output = to_field(problem, end.fit, labels.names, dropped == "", errors)
    used_flux = np.where(dropped == "", output.flux * stamps.unit, np.nan)
    brightness = settle_brightness(problem, end.fit, output.field, used_flux)
    failed = failure(end.weights, output.field)
    field_dof = [posterior.dof for posterior in end.fit.posteriors]
    may_vary = settings.n_components != 1
    doubt = failed or (scarcity_warning(end.weights, field_dof) if may_vary else "")
    warnings = doubt or phase_warning(estimate, end.weights), brightness.warning
    noise = end.weights.noise
    return Solution(
        field=brightness.field,
        centres=output.centres,
        flux=output.flux,
        sky=estimate.sky,
        chi2=end.weights.chi2,
        dropped=dropped,
        converged=end.settled and not failed,
        iterations=end.iterations,
        choices={
            "oversampling": output.field.oversampling,
            "band_limit": estimate.grid.band_limit,
            "n_components": len(output.field.components),
            "fit_sky": end.fit.nuisance_prior != start.nuisance_prior,
            "noise": {
                "a": noise.a * (stamps.unit / stamps.error_unit) ** 2,
                "b": noise.b * stamps.unit,
                "c": noise.c,
            },
            "harmonics": [round(dof, 1) for dof in field_dof],
            **brightness.choices,
        },
        warnings=tuple(filter(None, warnings)),
        weight=end.weights.stars,
        outliers=end.weights.outliers,
        residual=end.linear.residual,
        pixel_weights=end.weights.pixels.reshape(stamps.data.shape),
        dof=end.fit.dof,
    )


def _settle(problem: Problem, fit: Fit, progress: Callable[[], object]) -> Outcome:
    """Iterate and reweigh until the model has settled.

    Components are sought while their number or the fit still improves, but not once it is `LATE`.
    After that search, the fit ends with the first iteration that kept its band limit, and
    changed chi-square by less than `_tolerance`.
    """
    stamps = problem.stamps
    settings = problem.settings
    maxiters = settings.maxiters or MAXITERS
    linear = linearise(fit.estimate, stamps.data)
    weights = weigh(stamps, fit.estimate, linear, None, 0, settings)
    growing = True
    most_components = 1
    for iteration in range(1, maxiters + 1):
        last_grid = fit.estimate.grid
        last_residual = linear.residual
        if iteration == GRAPH_ITERATION and settings.choose_graph:
            fit = on_best_graph(problem, fit)
        fit = iterate(problem, fit, linear, weights, grow=growing and iteration > MEAN_ONLY)
        if iteration < maxiters:  # the last prior has to match the last grid
            fit = _on_wanted_grid(fit, iteration, settings)
        del linear  # it is the largest thing in memory
        linear = linearise(fit.estimate, stamps.data)
        weights = weigh(stamps, fit.estimate, linear, weights, iteration, settings)
        progress()

        if iteration > MEAN_ONLY:
            count = len(fit.estimate.components)
            growing = (count > most_components or weights.improving) and iteration < LATE
            most_components = max(most_components, count)
        if growing or iteration < LEAST_ITERATIONS or fit.estimate.grid != last_grid:
            continue
        change = (linear.residual - last_residual).reshape(weights.pixels.shape)
        chi2 = weights.stars @ (weights.pixels * change**2).sum(1)
        if chi2 < _tolerance(fit, weights, iteration):
            return Outcome(fit, linear, weights, iteration, settled=True)
    return Outcome(fit, linear, weights, maxiters, settled=False)


def _on_wanted_grid(fit: Fit, iteration: int, settings: Settings) -> Fit:
    # Centres that are still off mimic the finest structure.
    early = iteration <= MEAN_ONLY + 1
    highest = max(FIRST_BAND_LIMIT, fit.estimate.grid.band_limit) if early else np.inf
    grid = allowed_grid(fit.estimate.grid.extent, min(fit.wanted_band_limit, highest), settings)
    components = grid.adopt(fit.estimate.components)
    return replace(fit, estimate=replace(fit.estimate, grid=grid, components=components))


def _tolerance(fit: Fit, weights: Weights, iteration: int) -> float:
    assert fit.component_prior
    dof = fit.component_prior.dof.sum() + 3 * weights.stars.sum()
    return dof * min(TOLERANCE * max(1, iteration / PATIENCE) ** 3, LOOSEST_TOLERANCE)
