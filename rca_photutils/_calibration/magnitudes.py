"""Units, magnitudes and upper limits for a table of fluxes."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import Column, Table, vstack

from .._base.errors import warn
from .._io.units import flux_unit
from .._numerics.arrays import Array
from .._numerics.robust import PRESENT_SIGMA
from .._photometry.measured import Measured
from .calibration import Calibrated
from .reference import positions
from .zero_points import MAG_PER_LN, magnitude

LIMIT_SIGMA = 5.0  # the usual choice of transient surveys


def shared_unit(chips: Sequence[Measured]) -> u.UnitBase | None:
    """Return the unit of the chips' fluxes, if they have the same one."""
    units = {flux_unit(chip.image.unit) for chip in chips}
    if len(units - {None}) > 1:
        stated = ", ".join(sorted({chip.image.unit or "none" for chip in chips}))
        warn(f"The images have different units ({stated}). Each flux is in its own image's unit.")
    return units.pop() if len(units) == 1 else None


def set_unit(table: Table, unit: u.UnitBase | None, suffix: str = "") -> None:
    """Label the fluxes."""
    for name in ("flux", "flux_err", "flux_total", "flux_limit", "flux_true", "sky"):
        if name + suffix in table.colnames:
            table[name + suffix].unit = unit


def with_magnitudes(
    chip: Measured, calibrated: Calibrated, limits: bool
) -> tuple[Table, Table | None]:
    """Return a chip's table and epochs with magnitudes, and ``limits`` for what is not detected."""
    epochs = chip.epochs
    table = chip.table.copy(copy_data=False)
    bands = list(zip(chip.bands, calibrated.zero_points, strict=True))
    # These arrays are [band, row]. ``of_flux`` is the magnitude of a ``flux`` of one.
    flux = np.array([table["flux" + band.suffix] for band, _ in bands])
    error = np.array([table["flux_err" + band.suffix] for band, _ in bands])
    of_flux = np.array([one.at(positions(table), band.total) for band, one in bands])
    mag_err = MAG_PER_LN * error / np.where(flux > 0, flux, np.nan)
    if calibrated.colors is not None:
        mag = magnitude(np.where(flux < PRESENT_SIGMA * error, np.nan, flux), of_flux)
        color, shift, mag_err = _color_terms(calibrated, mag, mag_err)
        of_flux += shift

    for number, (band, one) in enumerate(bands):
        _add(table, _columns(table, of_flux[number], limits, band.suffix, mag_err[number]))
        if one.area or one.field_basis or "ct" in one.meta:
            of_total = of_flux[number] + 2.5 * np.log10(band.total)
            _add(table, [Column(of_total, "zero_point" + band.suffix, unit=u.mag)])
    if calibrated.colors is not None:
        _add(table, [Column(color, "color_index", unit=u.mag)])
    if epochs is not None:
        epochs = epochs.copy(copy_data=False)
        order = np.argsort(table["id"])
        rows = order[np.searchsorted(table["id"], epochs["id"], sorter=order)]
        numbers = np.zeros(len(epochs), int)
        for number, band in enumerate(chip.bands[1:], 1):
            numbers[epochs["filter"] == (band.image.filter or "unknown")] = number
        _add(epochs, _columns(epochs, of_flux[numbers, rows], limits=True))
    return table, epochs


def _color_terms(calibrated: Calibrated, mag: Array, mag_err: Array) -> tuple[Array, Array, Array]:
    """Return each row's colour, what it adds to each band's magnitude, and the errors with that.

    The colour is the star's own if both its filters show it, or else the reference's, or NaN.
    """
    slope, pivot = (
        np.array([[one.meta.get(key, 0)] for one in calibrated.zero_points])
        for key in ("ct", "ct_pivot")
    )
    color = np.array(calibrated.colors)
    if len(calibrated.pair) == 2:
        # Each magnitude is mag + slope * (colour - pivot), and the colour is their difference.
        blue, red = calibrated.pair
        gain = 1 / (1 - slope[blue] + slope[red])
        own = gain * ((mag - slope * pivot)[blue] - (mag - slope * pivot)[red])
        is_own = np.isfinite(own)
        color[is_own] = own[is_own]
        unit = np.eye(len(mag))
        response = unit + slope * gain * (unit[blue] - unit[red])
        mixed = np.sqrt(response**2 @ np.nan_to_num(mag_err) ** 2)
        mag_err = np.where(is_own, mixed, mag_err)
    return color, np.nan_to_num(slope * (color - pivot)), mag_err


def _columns(
    table: Table, zero_point: Array, limits: bool, suffix: str = "", mag_err: Array | None = None
) -> list[Column]:
    """Return the limits, and the magnitudes if ``zero_point``, which is for ``flux``, is known."""
    flux = np.asarray(table["flux" + suffix])
    error = np.asarray(table["flux_err" + suffix])
    is_faint = limits & (flux < PRESENT_SIGMA * error)
    detected = np.where(is_faint | (flux <= 0), np.nan, flux)
    limit = np.where(is_faint, LIMIT_SIGMA * error, np.nan)
    columns = [Column(limit, "flux_limit" + suffix)] if limits else []
    if np.isfinite(zero_point).any():
        values = {"mag": magnitude(detected, zero_point)}
        mag_err = MAG_PER_LN * error / detected if mag_err is None else mag_err
        values["mag_err"] = np.where(np.isnan(values["mag"]), np.nan, mag_err)
        if limits:
            values["mag_limit"] = magnitude(limit, zero_point)
        columns += [Column(value, name + suffix, unit=u.mag) for name, value in values.items()]
    return columns


def _add(table: Table, columns: list[Column]) -> None:
    """Insert columns before the catalogue's own. One of those with the same name gets _in."""
    for column in columns:
        end = table.index_column("x_0") if "x_0" in table.colnames else len(table.columns)
        for taken in [name for name in table.colnames[end:] if name.lower() == column.name.lower()]:
            free = taken
            while free in table.colnames:
                free += "_in"
            table.rename_column(taken, free)
        table.add_column(column, end)


def stacked(tables: Sequence[Table]) -> Table:
    """Join chips' tables. Those that lack a column of magnitudes get NaN in it."""
    for name in tables[0].colnames:  # one catalogue's names may all be numbers, and another's not
        holders = [table for table in tables if name in table.colnames]
        if len({table[name].dtype.kind in "US" for table in holders}) > 1:
            for table in holders:
                table.replace_column(name, table[name].astype(str))
    table = vstack(list(tables))
    for name in table.colnames:
        if any(name not in one.colnames for one in tables) and table[name].unit == u.mag:
            table[name] = table[name].filled(np.nan)
    return table
