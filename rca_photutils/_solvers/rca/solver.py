"""The default fit, from stamps to a PSF field: start, iterate until settled, and report."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._field.labels import StarLabels
from ..._numerics.arrays import TINY
from ..stamps import Solution, Stamps, turn_stars
from .band_limit import FIRST_BAND_LIMIT, allowed_grid
from .brightness import TOO_ALIKE, TOO_LARGE, settle_brightness
from .checks import drop_reasons, failure, phase_warning, scarcity_warning
from .data_term import DataTerm
from .design import flux_terms, make_design
from .estimate import Linearisation, linearise
from .finishing import finish
from .iteration import FitState, Problem, iterate
from .kriging import nearest_stars
from .nuisance import NuisancePrior
from .output import to_field
from .settings import Settings
from .startup import Expectation, first_estimate
from .turbulence import star_points
from .weights import LATE, Weights, weigh

MAXITERS = 50  # far more than a fit that settles takes
MEAN_ONLY = 2  # iterations before the PSF may vary, in which the centres settle
FEWEST = 5  # iterations of a varying model: a component that chance gave seldom lasts for three
NEIGHBOURS = 9  # with the star itself; five of them are seldom all blends
# The last step's chi-square per degree of freedom. The next would be about a fifth of that.
TOLERANCE = 0.025  # a sixth of the model's own error
LATE_TOLERANCE = 0.3  # since a borderline star can flicker in and out for ever


@dataclass(frozen=True)
class Outcome:
    """Where the iterations ended."""

    fit: FitState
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
    if stamps.data.shape[1] != stamps.data.shape[2]:  # turned, they would differ in shape
        labels = replace(labels, plane=None)
    if not labels.plane:
        return _solve_upright(stamps, labels, settings, progress, expected)
    own = stamps.data, stamps.weights  # turned and turned back, which spares a copy
    upright = replace(stamps, centres=turn_stars(labels, False, stamps.centres, *own))
    found = _solve_upright(upright, labels, settings, progress, expected)
    assert found.residual is not None and found.pixel_weights is not None
    centres = turn_stars(labels, True, found.centres, *own, found.residual, found.pixel_weights)
    return replace(found, centres=centres)


def _solve_upright(
    stamps: Stamps,
    labels: StarLabels,
    settings: Settings,
    progress: Callable[[], object],
    expected: Expectation | None,
) -> Solution:
    """Fit stamps that all lie the same way up."""
    estimate = first_estimate(stamps, settings)
    columns = flux_terms(estimate.flux) if settings.brightness in (None, True) else None
    design = make_design(stamps.origins + estimate.centres, labels, columns)
    problem = Problem(stamps, settings, expected)
    if expected:
        estimate = expected.start(estimate, settings)
    start = FitState(estimate, design, NuisancePrior(settings.shift_prior_px), [])
    end = _settle(problem, start, progress)
    if not end.fit.fields and settings.n_components != 1:
        # No component helped. Fit again without any, so that the trials leave no trace.
        end = _settle(replace(problem, settings=replace(settings, n_components=1)), start, progress)
    return _solution(problem, end)


def _settle(problem: Problem, fit: FitState, progress: Callable[[], object]) -> Outcome:
    """Iterate and reweigh until the model has settled.

    The first iterations fit the mean PSF and the centres. Components are then sought while their
    number or the fit still improves, but not once it is `LATE`. The fit ends with the first
    iteration after that which keeps its band limit and changes little.
    """
    stamps, settings = problem.stamps, problem.settings
    maxiters = settings.maxiters or MAXITERS
    linear = linearise(fit.estimate, stamps.data)
    stars = star_points(fit.design)
    neighbours = nearest_stars(stars, stars, NEIGHBOURS)
    weights = weigh(stamps, fit.estimate, linear, None, 0, settings, neighbours)
    growing, most_components = True, 1
    for iteration in range(1, maxiters + 1):
        last_grid = fit.estimate.grid
        last_residual = linear.residual
        fit = iterate(problem, fit, linear, weights, grow=growing and iteration > MEAN_ONLY)
        if iteration < maxiters:  # the last prior has to match the last grid
            fit = _on_wanted_grid(fit, iteration, settings)
        del linear  # it and the pixels' weights are the largest things in memory
        weights = replace(weights, pixels=np.empty(0), robust=np.empty(0))
        linear = linearise(fit.estimate, stamps.data)
        weights = weigh(stamps, fit.estimate, linear, weights, iteration, settings, neighbours)
        progress()

        if iteration > MEAN_ONLY:
            count = len(fit.estimate.components)
            growing = (count > most_components or weights.improving) and iteration < LATE
            most_components = max(most_components, count)
        if growing or (fit.fields and iteration < FEWEST) or fit.estimate.grid != last_grid:
            continue
        change = (linear.residual - last_residual).reshape(weights.pixels.shape)
        chi2 = weights.stars @ np.einsum("np,np,np->n", weights.pixels, change, change)
        del change
        assert fit.component_prior
        dof = fit.component_prior.dof.sum() + 3 * weights.stars.sum()
        if chi2 < dof * (TOLERANCE if iteration < LATE else LATE_TOLERANCE):
            return Outcome(fit, linear, weights, iteration, settled=True)
    return Outcome(fit, linear, weights, iteration, settled=False)


def _on_wanted_grid(fit: FitState, iteration: int, settings: Settings) -> FitState:
    # Errors of the centres mimic the finest structure, so the limit is held until they settle.
    early = iteration <= 2
    # A pixel's area holds pi * limit**2 cosines, and each needs two stars at chance phases.
    resolved = 0 if early else np.sqrt(len(fit.estimate.flux) / (2 * np.pi))
    highest = max(FIRST_BAND_LIMIT, fit.estimate.grid.band_limit, resolved)
    grid = allowed_grid(fit.estimate.grid.extent, min(fit.wanted_band_limit, highest), settings)
    components = grid.adopt(fit.estimate.components)
    return replace(fit, estimate=replace(fit.estimate, grid=grid, components=components))


def _solution(problem: Problem, end: Outcome) -> Solution:
    """Finish the model, turn it into a field, and check it."""
    stamps = problem.stamps
    settings = problem.settings
    fit = end.fit
    estimate = fit.estimate
    weights = end.weights
    prior = fit.component_prior
    assert prior
    dropped = drop_reasons(stamps, end.linear, weights)
    model = finish(fit, DataTerm(estimate, end.linear, weights, fit.nuisance_prior), settings)
    field, centres, flux = to_field(problem, model, dropped == "")
    brightness, caution = {"brightness": 0.0}, TOO_ALIKE if settings.brightness else ""
    if fit.design.flux and model.brightness:
        ratios = np.where(dropped == "", flux / fit.design.flux.flux.clip(TINY), np.nan)
        unit = stamps.unit * float(np.nanmedian(ratios))
        field, brightness = settle_brightness(field, fit.design, model.brightness, unit)
        caution = TOO_LARGE if model.brightness.is_too_large else ""

    failed = failure(weights, field)
    field_dof = [each.posterior.dof for each in fit.fields]
    scarce = scarcity_warning(weights, field_dof) if settings.n_components != 1 else ""
    warnings = failed or scarce or phase_warning(estimate, weights), caution
    return Solution(
        field=field,
        centres=centres,
        flux=flux,
        sky=estimate.sky,
        chi2=weights.chi2,
        dropped=dropped,
        converged=end.settled and not failed,
        iterations=end.iterations,
        choices={
            "oversampling": field.oversampling,
            "band_limit": estimate.grid.band_limit,
            "n_components": len(field.components),
            "fit_sky": fit.nuisance_prior != NuisancePrior(settings.shift_prior_px),
            "noise": {
                "a": weights.noise.a * (stamps.unit / stamps.error_unit) ** 2,
                "b": weights.noise.b * stamps.unit,
                "c": weights.noise.c,
            },
            "harmonics": [round(dof, 1) for dof in field_dof],
            **brightness,
        },
        warnings=tuple(filter(None, warnings)),
        weight=weights.stars,
        outliers=weights.outliers,
        residual=end.linear.residual,
        pixel_weights=weights.pixels.reshape(stamps.data.shape),
        dof=float(prior.dof.sum()) + sum(field_dof),
    )
