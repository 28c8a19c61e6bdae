"""Whether a finished model depends on flux, and by how much."""

from dataclasses import replace

import numpy as np

from ..._field.harmonic_field import HarmonicField
from ..._field.psf_field import PSFField
from ..._numerics.arrays import Array
from ..._numerics.moments import adaptive_moments
from .iteration import Fit

LEAST_SIGMAS = 3.5  # one false alarm in 4,000; twice as many are asked of a narrowing
MOST_WIDENING = 0.1  # detectors show a few percent
REACH = 2.0  # times the brightest flux: as far as the proportion is trusted
TOO_ALIKE = (
    "The stars' fluxes are too alike to show how the PSF depends on them, so the model does not. "
    "Add brighter or fainter stars, or leave `brightness` unset."
)
TOO_LARGE = (
    "The stars' width changes with their flux by more than a detector would cause, so the model "
    "ignores that. Leave out blended, saturated or barely detected stars, or set `brightness`."
)


def settle_brightness(
    fit: Fit, field: PSFField, flux: Array, forced: bool
) -> tuple[PSFField, dict[str, float], str]:
    """Make the model that of a faint source if the stars show the effect, else of a typical star.

    ``flux`` is each star's, in the caller's units, and NaN for one that was dropped. Returns the
    field, what the flux terms showed, and a warning that may be empty.
    """
    columns = fit.design.flux
    if not columns:
        return field, {"brightness": 0.0}, TOO_ALIKE if forced else ""
    coefficients = field.coefficients
    assert isinstance(coefficients, HarmonicField)
    place = fit.design.flux_term
    proportional = coefficients.terms[place]
    terms = coefficients.terms[:place] + coefficients.terms[place + 2 :]

    count = len(fit.posteriors)
    slopes = proportional[:, 0, 0, 0, 0]  # [draw, component]
    variances = [fit.design.split(p.variances() * p.scale**2)[place] for p in fit.posteriors]
    widths = _width_changes(field, field.components[1 : count + 1], fit.estimate.window_px)
    widening = float(widths @ slopes[0, :count])
    error = float(np.sqrt(widths**2 @ np.ravel(variances)))
    significant = max(widening, -widening / 2) > LEAST_SIGMAS * error
    if not (forced or (significant and abs(widening) < MOST_WIDENING)):
        field = replace(field, coefficients=replace(coefficients, terms=terms))
        return field, {"brightness": 0.0}, TOO_LARGE if significant else ""

    # The components' errors scale the result, so they take nothing from its significance.
    assert field.errors
    changes = np.tensordot(field.errors.draws[:, 1:], slopes[0], (1, 0))
    changes = field.errors.rows @ changes @ field.errors.columns.T
    error = float(np.hypot(error, _width_changes(field, changes, fit.estimate.window_px).std()))
    brightest = columns.brightest * float(np.nanmedian(flux / columns.flux.clip(1e-30)))
    coefficients = replace(
        coefficients,
        terms=(*terms, -proportional * (columns.typical / columns.brightest)),
        labels=replace(coefficients.labels, fluxes=(0.0, REACH * brightest)),
        brightness=REACH * slopes,
    )
    choices = {"brightness": widening, "brightness_error": error, "brightness_flux": brightest}
    return replace(field, coefficients=coefficients), choices, ""


def _width_changes(field: PSFField, changes: Array, window_px: float) -> Array:
    """Return the fraction by which each of the ``changes`` would widen the mean PSF."""
    step = 1e-3
    images = field.components[0] + step * np.pad(changes, [(1, 0), (0, 0), (0, 0)])
    middle = np.tile((np.array(images.shape[:0:-1]) - 1) / 2, (len(images), 1))
    size = adaptive_moments(images, middle, window_px * field.oversampling, steps=12).size
    return (size[1:] - size[0]) / (2 * step * max(size[0], 1e-30))
