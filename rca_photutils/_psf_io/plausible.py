"""Checks that a field from a file is one that a build could have made.

A checksum shows only that a file is as it was written. Each check raises ValueError.
"""

from typing import Any

import numpy as np

from .._base import limits
from .._field.grid import Grid
from .._field.harmonic_field import HarmonicField
from .._field.labels import COLOR_DEGREE, Labels
from .._field.polynomial import ChipPolynomials, Polynomial
from .._field.psf_field import PSFField
from .._field.thin_plate import ThinPlate
from .._field.wings import Wings

MAX_LANCZOS_ORDER = 32
MAX_NEIGHBORS = 100
MAX_POWER = 32
SAMPLING_RANGE = (0.01, 1000)  # samples per pixel; PSFEx files can lie far from our own limits


def check_field(field: PSFField) -> None:
    """Refuse numbers out of range, and arrays that do not fit one another."""
    count, height, width = _shape("components", field.components, None, None, None)
    _within("the number of samples", min(count, height, width), 1, np.inf)
    _within("oversampling", field.oversampling, *SAMPLING_RANGE)
    _within("the width in pixels", max(height, width) / field.oversampling, 0, 4096)
    _within("lanczos_order", field.lanczos_order, 1, MAX_LANCZOS_ORDER, int)
    _shape("bounds", field.bounds, 4)
    if field.stars is not None:
        _shape("stars", field.stars, None, 2)
    part = field.coefficients
    exposures = getattr(getattr(part, "labels", None), "exposures", ())
    if len(field.exposure_wings) not in (0, len(exposures)):
        raise ValueError("the wings do not match the exposures")
    _within("is_whole", field.is_whole, False, True, bool)
    for wings in (field.wings, *field.exposure_wings):
        if wings is not None:
            _check_wings(wings)
    if isinstance(part, HarmonicField):
        _check_harmonic_field(part, count)
    elif isinstance(part, ThinPlate):
        stars, _ = _shape("positions", part.positions, None, 2)
        _shape("values", part.values, stars, count)
        _within("neighbors", min(part.neighbors, stars), 1, MAX_NEIGHBORS, int)
    elif isinstance(part, Grid):
        chips, nx = _shape("xs", part.xs, None, None)
        _, ny = _shape("ys", part.ys, chips, None)
        _within("the number of nodes", chips * nx * ny, count, count)
        _within("chosen", part.chosen, 0, chips - 1, int)
        _within("the number of chips", len(part.labels.chips), 0, chips)
    elif isinstance(part, ChipPolynomials):
        _within("the number of terms", sum(map(_check_polynomial, part.polynomials)), count, count)
        _within("chosen", part.chosen, 0, len(part.polynomials) - 1, int)
        _within("the number of chips", len(part.labels.chips), 0, len(part.polynomials))
    else:
        _within("the number of terms", _check_polynomial(part), count, count)
    if field.errors is not None:
        if not isinstance(part, HarmonicField):
            raise ValueError("only a harmonic field can have errors")
        _, ny = _shape("rows", field.errors.rows, height, None)
        _, nx = _shape("columns", field.errors.columns, width, None)
        _shape("draws", field.errors.draws, len(part.terms[0]) - 1, count, ny, nx)


def _check_wings(wings: Any) -> None:
    if not isinstance(wings, Wings):
        raise ValueError("the wings are of no known kind")
    side, _ = _shape("light", wings.light, None, len(wings.light))
    _within("the wings' side modulo 2", side % 2, 1, 1)
    _within("the wings' flux", wings.light.sum(), -0.5, 10)
    _within("join_px", wings.join_px, 1, side)
    _within("scatter", wings.scatter, 0, 1)
    _within("total_error", wings.total_error, 0, 10)


def _check_harmonic_field(part: HarmonicField, count: int) -> None:
    graph = part.harmonics
    landmarks, _ = _shape("landmarks", graph.landmarks, None, 2)
    _, harmonics = _shape("extension", graph.extension, landmarks, None)
    _shape("strengths", graph.strengths, *_shape("ranges", graph.ranges, None))
    _within("the shortest range", graph.ranges.min(), 1e-6, np.inf)
    _within("the outline's length", _shape("outline", graph.outline, None, 2)[0], 3, np.inf)
    _shape("fluxes", part.fluxes, count)
    labels = part.labels
    _check_labels(labels)
    draws = len(part.terms[0])
    _within("the number of draws", draws, 1, np.inf)
    for term in part.terms:
        shape = _shape("a term", term, draws, None, None, None, None, count - 1)
        choices = len(labels.chips), len(labels.exposures), COLOR_DEGREE * bool(labels.colors)
        if any(n not in (1, max(most, 1)) for n, most in zip(shape[1:4], choices, strict=True)):
            raise ValueError(f"a term of shape {shape} does not match the labels")
        _within("a term's harmonics", shape[4], 1, harmonics)
    if labels.fluxes or part.brightness is not None:
        _within("the number of fluxes", len(labels.fluxes), 2, 2)
        _shape("brightness", part.brightness, draws, count - 1)


def _check_labels(labels: Labels) -> None:
    _within("the number of frames", len(labels.chips) * len(labels.exposures), 0, limits.MAX_FRAMES)
    for name, values, count in ("colors", labels.colors, 3), ("fluxes", labels.fluxes, 2):
        if values:
            _shape(name, np.array(values, float), count)
            if sorted(values) != list(values) or values[0] == values[-1]:
                raise ValueError(f"the {name} {values} do not rise")


def _check_polynomial(part: Any) -> int:
    """Return the number of its terms."""
    if not isinstance(part, Polynomial):
        raise ValueError("the coefficients are of no known kind")
    count, _ = _shape("powers", part.powers, None, 2)
    _within("the lowest power", part.powers.min(), 0, MAX_POWER)
    _within("the highest power", part.powers.max(), 0, MAX_POWER)
    _shape("centre", part.centre, 2)
    _shape("span", part.span, 2)
    _within("the shorter span", np.abs(part.span).min(), 1e-30, np.inf)
    _shape("fluxes", part.fluxes, count)
    return count


def _shape(name: str, array: Any, *expected: int | None) -> tuple[int, ...]:
    """Return the shape of a finite array. None stands for any length."""
    if not isinstance(array, np.ndarray) or not np.isfinite(array).all():
        raise ValueError(f"{name} is not an array of finite numbers")
    lengths = zip(array.shape, expected, strict=False)
    if array.ndim != len(expected) or any(want not in (None, n) for n, want in lengths):
        raise ValueError(f"{name} has the shape {array.shape}")
    return array.shape


def _within(name: str, value: Any, low: float, high: float, kind: type = object) -> None:
    if not (isinstance(value, kind) and low <= value <= high):  # type: ignore[operator]
        raise ValueError(f"{name} is {value!r}, and must be from {low} to {high}")
