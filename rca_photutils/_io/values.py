"""A catalogue's columns as numbers and angles."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table

from .._base.errors import RCAError
from . import columns as known

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "indef"}
DEGREES_PER = {"h": 15, "hr": 15, "hour": 15, "hours": 15, "hourangle": 15, "rad": 180 / np.pi,
               "radians": 180 / np.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600}  # fmt: skip
_WITH_POINT = re.compile(r"[+-]?(?=\.?\d)(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?(e[+-]?\d+)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_PLAIN = str.maketrans("\u2212\u2013dDE", "--eee")  # typeset minus signs, and Fortran's exponent
_PLAIN_ANGLE = str.maketrans(",\u2013\u00a0\u00ba", ".- d")  # look-alikes that astropy refuses


def possible_values(cell: str) -> dict[str, float]:
    """Return a cell's value for each decimal mark that it allows. "1,234" allows both."""
    cell = cell.translate(_PLAIN)
    texts = {".": cell, ",": cell.translate(_SWAP_MARKS)}
    return {
        mark: float(x.replace(",", "")) for mark, x in texts.items() if _WITH_POINT.fullmatch(x)
    }


def parse_number(cell: str, decimal: str) -> float | None:
    """Return a cell's value: NaN if it is missing, None if it is not one definite number."""
    values = possible_values(cell)
    if len(set(values.values())) == 1:
        return values.popitem()[1]
    return np.nan if cell.lower() in MISSING else values.get(decimal)


def named_column(table: Table, name: str, wanted: str) -> Any:
    """Return the one column that ``wanted`` means."""
    found = known.matching(table.colnames, wanted)
    if wanted + "_" in table.colnames and known.LINE_NUMBERS in table.meta:
        found = [wanted, wanted]  # `delimited` adds the underscore to a name that is repeated
    if len(found) != 1:
        raise RCAError(
            f"There {'are several columns' if found else 'is no column'} {wanted!r} in {name}. "
            f"Rename or choose one of: {', '.join(found or table.colnames[:40])}."
        )
    return table[found[0]]


def numbers(
    table: Table, name: str, wanted: str, parse: Callable[[str, str], Any] = parse_number
) -> np.ndarray:
    """Return a column as floats, with NaN for blanks."""
    column = named_column(table, name, wanted)
    values = np.asarray(column).ravel()
    blank = np.ma.getmaskarray(column).ravel()
    if values.size != len(table) or values.dtype.kind not in "iufUSO":
        raise RCAError(f"Column {wanted!r} of {name} is not a column of numbers. Choose another.")
    if values.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            return np.where(blank, np.nan, values.astype(float))
    result = np.full(len(table), np.nan)
    for row in np.flatnonzero(~blank):
        cell = values[row].decode("latin-1") if isinstance(values[row], bytes) else str(values[row])
        if (value := parse(cell.strip(), table.meta.get(known.DECIMAL_MARK, "."))) is None:
            lines = table.meta.get(known.LINE_NUMBERS)
            where = f"Line {lines[row]}" if lines else f"Row {row + 1}"
            raise RCAError(
                f"{where} of {name} has {cell!r} in column {column.info.name!r}, which is not one "
                "definite number or angle. Use one decimal mark and no thousands separators, and "
                "hours for a sexagesimal right ascension."
            )
        result[row] = value
    return result


def _degrees(table: Table, name: str, wanted: str, sexagesimal: u.UnitBase) -> np.ndarray:
    scale = DEGREES_PER.get(known.unit_of(named_column(table, name, wanted)), 1)

    def parse(cell: str, decimal: str) -> float | None:
        """Return the angle in the column's own unit."""
        if cell.lower() in MISSING or not re.search(r"\d[^\d.,]", cell) or possible_values(cell):
            return parse_number(cell, decimal)
        # astropy only warns of 60 seconds, to which 59.99 is often rounded.
        with suppress(ValueError, ArithmeticError), warnings.catch_warnings(action="ignore"):
            return Angle(cell.translate(_PLAIN_ANGLE).replace("''", '"'), sexagesimal).deg / scale
        return None

    return numbers(table, name, wanted, parse) * scale


def sky_coordinates(table: Table, name: str, pair: Sequence[str]) -> SkyCoord:
    """Return two columns as coordinates."""
    is_galactic = known.key(pair[0]) == "glon"
    lon = _degrees(table, name, pair[0], u.deg if is_galactic else u.hourangle)
    lat = _degrees(table, name, pair[1], u.deg)
    if (wrong := (np.abs(lon) > 360) | (np.abs(lat) > 90)).any():
        row = wrong.argmax()
        raise RCAError(
            f"Row {row + 1} of {name} is at ({lon[row]:g}, {lat[row]:g}) degrees, which is not "
            "on the sky. Check its columns and their units."
        )
    return SkyCoord(lon * u.deg, lat * u.deg, frame="galactic" if is_galactic else "icrs")
