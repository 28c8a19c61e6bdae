"""From a settled fit to the final model: its finest variation, its true size, and its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._field.frame_grids import FrameGrids
from ..._numerics.arrays import REAL, Array
from .brightness import Brightness
from .coefficients import FittedField, reweighted
from .components import lost_moments, moment_images
from .data_term import DataTerm
from .design import Design
from .estimate import Estimate
from .frame_terms import frame_grids
from .iteration import FitState
from .settings import Settings
from .shape_residuals import ShapeResiduals, Widening
from .size_trend import size_trend
from .turbulence import TurbulentField, turbulent_fields

SURE_PAIR = 0.9  # the probability of one, for which a second fit is worth its time
DRAWS = 24  # the scatter of any one quantity is then good to about 15%
# Seeing may vary in size and ellipticity alone, but aberrations make an endless series of ever
# weaker components. Those that go undetected add to the errors.
SERIES = (3, 5)  # varying components: three may be all there are, and five imply more
UNDETECTED = (1.0, 1.28)  # the errors' factor for each, measured on 33 simulated fields


@dataclass(frozen=True)
class Model:
    """The final components and coefficients, with draws of their errors."""

    estimate: Estimate
    design: Design
    component_draws: Array  # [draw, component, y, x]
    alpha: Array  # [draw, component, column]; draw 0 is the estimate
    grids: FrameGrids | None
    brightness: Brightness | None  # None if the fit had no terms in flux


def finish(fit: FitState, data: DataTerm, settings: Settings) -> Model:
    """Undo what the priors did to the size and the ellipticity, and draw the errors."""
    assert fit.component_prior
    design = fit.design
    rng = np.random.default_rng(0)  # fixed, so that the same stars give the same file

    # 1. Restore each component's moments.
    lost, noise = lost_moments(fit.estimate, data, fit.component_prior)
    moments = moment_images(fit.estimate, fit.estimate.width)
    components = fit.estimate.components + np.tensordot(lost, moments, 1)
    estimate = replace(fit.estimate, components=components)
    draws = np.array([fit.component_prior.draw(rng) for _ in range(DRAWS)])
    draws += np.tensordot(noise * rng.standard_normal((DRAWS, *lost.shape), REAL), moments, 1)

    # 2. Fit the coefficients again without close pairs, and follow the seeing's finest pattern.
    widening = Widening.of(estimate)
    shapes = ShapeResiduals.of(fit.estimate, components, data, widening)
    is_pair = size_trend(shapes, _left_out(fit.fields, len(shapes.weights)), design.flux).is_pair
    smooth = fit.fields
    if is_pair.max() > SURE_PAIR:
        smooth = [reweighted(field, 1 - is_pair) for field in smooth]
    turbulent = turbulent_fields(design, smooth) if settings.turbulence else {}
    fields = [turbulent.get(k, field) for k, field in enumerate(smooth)]
    alpha = _alpha(design, fields, rng)
    for errors in (draws, alpha[1:]):
        errors *= np.interp(len(fields), SERIES, UNDETECTED)

    # 3. Blur or sharpen the model until it has the single stars' size, at every flux.
    trend = size_trend(shapes, _left_out(fields, len(is_pair)), design.flux)
    offset, brightness = trend.offset, None
    if design.flux:
        fitted = widening.by(components[1:]) @ alpha[0, :, design.flux_column]
        has_room = len(components) < (settings.n_components or np.inf)
        slope = trend.slope if has_room else 0.0
        brightness = Brightness(float(fitted + slope), trend.slope_error, bool(settings.brightness))
        offset = trend.offset_at(brightness.share * brightness.widening - fitted)
        if brightness.share and has_room:
            estimate = estimate.with_empty_components(np.zeros((len(estimate.flux), 1)))
            estimate.components[-1] = widening.blurs[0]
            draws = np.pad(draws, [(0, 0), (0, 1), (0, 0), (0, 0)])
            alpha = np.pad(alpha, [(0, 0), (0, 1), (0, 0)])
            alpha[:, -1, design.flux_column] = [slope, *rng.normal(0, trend.slope_error, DRAWS)]
    estimate.components[0] += offset * widening.blurs[0]
    grids = frame_grids(design, alpha, turbulent, rng)
    return Model(estimate, design, draws, alpha, grids, brightness)


def _left_out(fields: Sequence[FittedField | TurbulentField], stars: int) -> Array:
    """Return the coefficients ``[star, component]`` that the other stars predict, and variances."""
    predictions = [(each.star_prediction.values, each.star_prediction.variances) for each in fields]
    return np.stack([(np.ones(stars), np.zeros(stars)), *predictions], -1)


def _alpha(
    design: Design, fields: Sequence[FittedField | TurbulentField], rng: np.random.Generator
) -> Array:
    """Return alpha ``[draw, component, column]``: the estimate, and then draws of its error."""
    alpha = np.zeros((1 + DRAWS, len(fields), design.size), REAL)
    for k, field in enumerate(fields):
        own = np.vstack([field.posterior.alpha, field.posterior.draw(DRAWS, rng)])
        alpha[:, k, : own.shape[1]] = own
    return alpha
