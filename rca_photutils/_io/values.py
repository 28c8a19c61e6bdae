"""A catalogue's columns as numbers and as angles."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from .._base.errors import RCAError
from . import columns as known
from .text import DECIMAL_MARK, LINE_NUMBERS, parse_number

DEGREES_PER = {"h": 15, "hr": 15, "hour": 15, "hours": 15, "hourangle": 15, "rad": 180 / np.pi,
               "radians": 180 / np.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600}  # fmt: skip
_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d{1,3})([^\d.,]{1,4})(\d{1,2}(?:[.,]\d+)?)"
    r"(?:[^\d.,]{1,3}(\d{1,2}(?:[.,]\d*)?))?[^\d.,NSEW]{0,3}",
    re.ASCII,
)


def named_column(table: Table, name: str, wanted: str) -> Any:
    """Return the one column that ``wanted`` means."""
    found = known.matching(table.colnames, wanted)
    if wanted + "_" in table.colnames and LINE_NUMBERS in table.meta:
        found = [wanted, wanted]
    if len(found) != 1:
        raise RCAError(
            f"There {'are several columns' if found else 'is no column'} {wanted!r} in {name}. "
            f"Rename or choose one of: {', '.join(found or table.colnames[:40])}."
        )
    return table[found[0]]


def is_angle(table: Table, name: str, wanted: str) -> bool:
    """Whether a column holds a longitude, and not pixels."""
    column = named_column(table, name, wanted)
    key = known.key(wanted)
    return (
        key.startswith(("ra", "alpha", "glon", "rightasc"))
        or key.endswith(("ra", "world"))
        or unit_of(column) in ("deg", *DEGREES_PER)
        or bool(_SEXAGESIMAL.fullmatch(str(column[0])) and ":" in str(column[0]))
    )


def unit_of(column: Any) -> str:
    """Return a column's unit, which may be in its name."""
    return str(getattr(column, "unit", None) or known.unit_in_name(column.info.name))


def numbers(
    table: Table,
    name: str,
    wanted: str,
    parse: Callable[[str, str | None], float | None] = parse_number,
) -> np.ndarray:
    """Return a column as floats, with NaN for blanks."""
    column = named_column(table, name, wanted)
    values = np.asarray(column).ravel()
    blank = np.ma.getmaskarray(column).ravel()
    if values.size != len(table) or values.dtype.kind not in "iufUSO":
        raise RCAError(f"Column {wanted!r} of {name} is not one number a row. Choose another.")
    if values.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            return np.where(blank, np.nan, values.astype(float))
    result = np.full(len(table), np.nan)
    for row in np.flatnonzero(~blank):
        cell = values[row].decode("latin-1") if isinstance(values[row], bytes) else str(values[row])
        value = parse(cell.strip(), table.meta.get(DECIMAL_MARK, ".") or None)
        if value is None:
            lines = table.meta.get(LINE_NUMBERS)
            raise RCAError(
                f"{f'Line {lines[row]}' if lines else f'Row {row + 1}'} of {name} has {cell!r} in "
                f"column {column.info.name!r}, which is not one definite number. Correct it, "
                "with one kind of decimal mark and no thousands separators."
            )
        result[row] = value
    return result


def _degrees(table: Table, name: str, wanted: str, in_hours: bool) -> np.ndarray:
    column = named_column(table, name, wanted)
    scale = DEGREES_PER.get(unit_of(column), 1)

    def parse(cell: str, decimal: str | None) -> float | None:
        """Return the angle in the column's own unit."""
        if not (parts := _SEXAGESIMAL.fullmatch(cell)):
            return parse_number(cell.removesuffix("deg").rstrip("d\N{DEGREE SIGN} "), decimal)
        whole, minutes, seconds = (float((parts[i] or "0").replace(",", ".")) for i in (2, 4, 5))
        if minutes >= 60 or seconds > 60:
            return None
        hours = "h" in parts[3].lower() or (in_hours and parts[3].strip() in ("", ":"))
        degrees = (whole + minutes / 60 + seconds / 3600) * (15 if hours else 1)
        return (-degrees if parts[1] == "-" else degrees) / scale

    return numbers(table, name, wanted, parse) * scale


def sky_coordinates(table: Table, name: str, pair: Sequence[str]) -> SkyCoord:
    """Return two columns as coordinates."""
    is_galactic = known.key(pair[0]) == "glon"
    lon = _degrees(table, name, pair[0], in_hours=not is_galactic)
    lat = _degrees(table, name, pair[1], in_hours=False)
    if (wrong := (np.abs(lon) > 360) | (np.abs(lat) > 90)).any():
        row = wrong.argmax()
        raise RCAError(
            f"Row {row + 1} of {name} is at ({lon[row]:g}, {lat[row]:g}) degrees, which is not "
            "on the sky. Give degrees, or sexagesimal with the right ascension in hours."
        )
    return SkyCoord(lon * u.deg, lat * u.deg, frame="galactic" if is_galactic else "icrs")
