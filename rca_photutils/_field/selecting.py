"""The field of one chip, exposure, colour or flux."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.arrays import Array
from .focal_plane import turned
from .harmonic_field import HarmonicField
from .labels import Labels
from .psf_field import PSFField
from .wings import Wings


def selected(
    field: PSFField, chip: int | None, exposure: int | None, color: float | None, flux: float | None
) -> PSFField:
    """Fix a chip and an exposure by index, a colour and a flux. None leaves a choice open."""
    coefficients: Any = field.coefficients
    if (labels := field.labels) != Labels():
        placements = tuple(
            each
            for each in field.placements
            if (chip is None or each.chip == labels.chips[chip])
            and (exposure is None or each.exposure == labels.exposures[exposure])
        )
        coefficients = coefficients.select(chip, exposure, color, flux)
        field = replace(field, coefficients=coefficients, placements=placements)
    if chip is not None and field.placements:  # the stars of a larger chip reach beyond this one
        ends = np.max([each.shape[::-1] for each in field.placements], axis=0) - 0.5
        field = replace(field, bounds=np.minimum(field.bounds, ends.repeat(2)))
    if exposure is not None and field.exposure_wings:
        wings = field.exposure_wings[exposure] or field.wings
        field = replace(field, wings=wings, exposure_wings=())
    turn = None if chip is None else chip_turn(field)
    return field if turn is None else _turned_field(field, turn.T)


def chip_turn(field: PSFField) -> Array | None:
    """Return the turn from the pixels of a field's selected chip to the focal plane, if any."""
    coefficients = field.coefficients
    if isinstance(coefficients, HarmonicField) and coefficients.plane:
        return coefficients.plane.turn(0)
    return None


def turned_wings(wings: Wings | None, turn: Array | None) -> Wings | None:
    """Return the wings as `turned` does an image."""
    if wings is None or turn is None:
        return wings
    return replace(wings, light=turned(wings.light, turn))


def _turned_field(field: PSFField, turn: Array) -> PSFField:
    errors = field.errors
    if errors:
        x_step, y_step = turn.sum(1)
        if not turn[0, 0]:
            draws = errors.draws.swapaxes(-1, -2)
            errors = replace(errors, draws=draws, rows=errors.columns, columns=errors.rows)
        errors = replace(errors, rows=errors.rows[::y_step], columns=errors.columns[::x_step])
    return replace(
        field,
        components=turned(field.components, turn),
        errors=errors,
        wings=turned_wings(field.wings, turn),
        exposure_wings=tuple(turned_wings(wings, turn) for wings in field.exposure_wings),
    )
