"""Units, magnitudes and upper limits for a table of fluxes."""

import re
import warnings
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from .._base.errors import RCAWarning
from .._io.headers import ELECTRONS, PER_SECOND
from .._numerics.arrays import Array
from .measured import MeasuredChip
from .zero_points import MAG_PER_LN

DETECTED_SIGMA = 3.0  # a flux below this gets a limit in place of a magnitude
LIMIT_SIGMA = 5.0
PER_PIXEL = re.compile(r" ?/ ?pix(el)?$", re.IGNORECASE)
SPELLINGS = {
    ELECTRONS.pattern: u.electron,
    r"adus?|dn": u.adu,
    r"counts?|cts?": u.count,
}


def flux_unit(stated: str | None) -> u.UnitBase | None:
    """Return the unit of a sum of pixels, or None if astropy has no such unit."""
    text = PER_PIXEL.sub("", stated or "")
    base, is_rate = PER_SECOND.subn("", text.lower())
    for pattern, unit in SPELLINGS.items():
        if re.fullmatch(pattern, base):
            return unit / u.s if is_rate else unit
    with warnings.catch_warnings(action="ignore"):  # about the style of the string
        unit = u.Unit(text, parse_strict="silent")
    is_linear = isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit)
    return unit if text and is_linear else None


def shared_unit(chips: Sequence[MeasuredChip]) -> u.UnitBase | None:
    """Return the unit of the chips' fluxes, if they have the same one."""
    units = {flux_unit(chip.image.unit) for chip in chips}
    if len(units - {None}) > 1:
        stated = ", ".join(sorted({chip.image.unit or "none" for chip in chips}))
        message = f"The images have different units ({stated}). Each flux is in its own image's."
        warnings.warn(message, RCAWarning, stacklevel=2)
    return units.pop() if len(units) == 1 else None


def set_unit(table: Table, unit: u.UnitBase | None, suffix: str = "") -> None:
    """Label the fluxes."""
    for name in ("flux", "flux_err", "flux_total", "flux_limit", "flux_true", "sky"):
        if name + suffix in table.colnames:
            table[name + suffix].unit = unit


def magnitude(flux: Array, zero_point: Array | float) -> Array:
    """Return magnitudes, which are NaN where the flux is not positive."""
    return zero_point - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))


def add_magnitudes(
    table: Table, zero_point: Array | float, *, limits: bool, suffix: str = ""
) -> None:
    """Add magnitudes if any zero point is finite, and ``limits`` where nothing is detected.

    The zero point is that of ``flux``, for all rows or for each.
    """
    flux = np.asarray(table["flux" + suffix])
    error = np.asarray(table["flux_err" + suffix])
    is_faint = limits & (flux < DETECTED_SIGMA * error)
    detected = np.where(is_faint | (flux <= 0), np.nan, flux)
    limit = np.where(is_faint, LIMIT_SIGMA * error, np.nan)
    columns = [Column(limit, "flux_limit" + suffix)] if limits else []
    if np.isfinite(zero_point).any():
        values = {"mag": magnitude(detected, zero_point)}
        values["mag_err"] = np.where(np.isnan(values["mag"]), np.nan, MAG_PER_LN * error / detected)
        if limits:
            values["mag_limit"] = magnitude(limit, zero_point)
        columns += [Column(value, name + suffix, unit=u.mag) for name, value in values.items()]
    # Ahead of the columns that are carried over from a catalogue.
    place = table.index_column("x_0") if "x_0" in table.colnames else len(table.columns)
    table.add_columns(columns, [place] * len(columns))
