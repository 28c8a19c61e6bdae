"""A reference catalogue: which column calibrates which filter, and which row is which star."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._base.errors import NoStarsError, RCAError
from .._base.limits import MIN_STARS
from .._io.catalogs import as_catalog, colors, magnitudes
from .._io.columns import matching
from .._io.files import is_path
from .._io.placing import place
from .._io.values import named_column
from .._numerics.arrays import Array
from .._photometry.listing import CHECKED_STARS, OFFSET_REACH_PX, offset_votes
from .._photometry.measured import Measured
from .filters import COLORS, are_different, blueness, passband

Filter = str | None
ANY_COLORS = ("color", "colour", "B-V", "g-r", "BP-RP")  # for a filter that has no usual one


@dataclass(frozen=True)
class Color:
    """The colours of a reference's rows."""

    name: str
    values: Array
    columns: tuple[str, ...]  # the two whose difference it is, if they are there


@dataclass(frozen=True)
class Reference:
    """The catalogue, and what the user said of its columns."""

    table: Table
    name: str
    named: list[str]  # columns, each for the filter that it is named after
    assigned: dict[str, str]  # each filter's column, as given by FILTER=COLUMN
    color_name: str | None

    @classmethod
    def of(cls, given: Any, columns: Any, color: str | None) -> "Reference":
        """Read the catalogue, and check every column that is asked for."""
        table = as_catalog(given)
        name = str(given) if is_path(given) else "the reference"
        named, assigned = [], {}
        for item in _listed(columns, table.colnames):
            band, _, column = ("", "", item) if item in table.colnames else item.rpartition("=")
            column = named_column(table, name, column.strip()).info.name
            if band:
                assigned[band.strip()] = column
            else:
                named.append(column)
        reference = cls(table, name, list(dict.fromkeys(named)), assigned, color)
        for column in (*named, *assigned.values()):
            reference.magnitudes(column)
        if not (columns or matching(table.colnames, "mag") or any(map(blueness, table.colnames))):
            raise reference._refusal(f"There is no column 'mag' in {name}.")
        if color:
            reference.color([])
        return reference

    def magnitudes(self, column: str) -> Array:
        """Return a column, with NaN for its blanks."""
        values = magnitudes(self.table, self.name, column)
        if (count := np.isfinite(values).sum()) < MIN_STARS:
            raise RCAError(
                f"Only {count} rows of {self.name} have a magnitude in {column!r}, and a zero "
                f"point needs {MIN_STARS}. Choose another `reference_column`."
            )
        return values

    def columns_of(self, filters: Sequence[Filter]) -> dict[Filter, str]:
        """Return the column of each filter that has one. No column ever serves another filter."""
        filters = list(dict.fromkeys(filters))
        is_asked = bool(self.named or self.assigned)
        offered = self.named if is_asked else matching(self.table.colnames, "mag")[:1]
        # One column, such as "mag", serves one filter, unless its name is another filter's.
        known = {passband(band) for band in filters if band}
        is_lone = len(known) <= 1 and len(offered) == 1 and not self.assigned
        if is_lone and not any(are_different(band, offered[0]) for band in known):
            return dict.fromkeys(filters, offered[0])
        found = {band: column for band in filters if (column := self._asked_for(band))}
        if found or not is_asked:
            found = {b: column for b in filters if (column := found.get(b) or self._column_of(b))}
        if not (found or is_asked) and len(known) <= 1 and (gaia := self._column_of("G")):
            return dict.fromkeys(filters, gaia)
        if not found:
            shown = [band or "unknown" for band in filters]
            raise self._refusal(
                f"Cannot tell which column of {self.name} is of filter {' or '.join(shown)}.",
                f", written as {shown[0]}=COLUMN",
            )
        return found

    def color(self, columns: Sequence[str]) -> Color | None:
        """Return the colour to fit a term to, when these are the columns of the magnitudes."""
        if self.color_name:
            return None if self.color_name == "none" else self._color_named(self.color_name)
        pair = list(dict.fromkeys(columns))[:2]
        if len(pair) == 2:  # two filters' images then measure every star's own colour
            return self._difference(sorted(pair, key=blueness, reverse=True))
        for name in filter(None, (COLORS.get(passband(pair[0])), *ANY_COLORS)):
            with suppress(RCAError):
                return self._color_named(name)
        return None

    def _color_named(self, name: str) -> Color:
        """Return "B-V" as the difference of two columns, or else as a column of that name."""
        parts = [
            part if part in self.table.colnames else self._column_of(part)
            for part in name.split("-")
        ]
        if len(parts) == 2 and all(parts):
            return self._difference(parts)
        return Color(name, colors(self.table, name, self.name), ())

    def _difference(self, columns: Sequence[Any]) -> Color:
        first, second = (magnitudes(self.table, self.name, column) for column in columns)
        return Color("-".join(columns), first - second, tuple(columns))

    def _asked_for(self, band: Filter) -> str | None:
        """Return the column that the user named for a filter. An exact spelling comes first."""
        pairs = [*self.assigned.items(), *zip(self.named, self.named, strict=True)]
        for spelling in (str, passband, lambda name: passband(name).upper()):
            for name, column in pairs:
                if spelling(name) == spelling(band or "unknown"):
                    return column
        return None

    def _column_of(self, band: Filter) -> str | None:
        """Return the one column that is named after a filter."""
        places = ("x", "y", "b") if "l" in self.table.colnames else ("x", "y")  # b is a latitude
        names = [name for name in self.table.colnames if name not in places]
        found = [name for name in names if band and passband(name) == passband(band)]
        found = [name for name in found if "mag" in name.lower()] or found
        return found[0] if len(found) == 1 else None

    def placed_on(self, chip: Measured, column: str) -> Array:
        """Return each row's ``(x, y)`` on a chip, or NaN, allowing for a small error of the WCS."""
        table = self.table
        if "skycoord" in table.colnames and chip.image.wcs is not None:
            table = table[["skycoord"]]  # any pixel positions are another image's
        blank = replace(chip.image, data=np.broadcast_to(np.float32(0), chip.shape))
        xy = np.full((len(table), 2), np.nan)
        with suppress(NoStarsError):
            listed = place(replace(chip.chip, catalog=table), blank)
            stars = chip.bands[0].stars
            found = positions(stars)[np.argsort(-np.asarray(stars["flux"]))[:CHECKED_STARS]]
            brightest = listed.xy[np.argsort(self.magnitudes(column)[listed.rows])[:CHECKED_STARS]]
            offsets, _ = offset_votes(brightest, found, OFFSET_REACH_PX, _match_radius(chip))
            xy[listed.rows] = listed.xy + (
                np.median(offsets, 0) if len(offsets) >= MIN_STARS else 0
            )
        return xy

    def _refusal(self, cause: str, form: str = "") -> RCAError:
        names = ", ".join(self.table.colnames[:40])
        return RCAError(
            f"{cause} Name its magnitudes with `reference_column`: one of {names}{form}."
        )


def _listed(columns: Any, names: Sequence[str]) -> list[str]:
    """Return "B,V", ["B", "V"] or {"B": "Bmag"} as a list of COLUMN and FILTER=COLUMN."""
    if isinstance(columns, Mapping):
        return [f"{band}={column}" for band, column in columns.items()]
    if columns is None:
        return []
    items = columns if isinstance(columns, list | tuple) else [columns]
    if not all(isinstance(item, str) for item in items):
        raise RCAError(f"`reference_column` is {columns!r}. Give the names of columns.")
    return [part for item in items for part in ([item] if item in names else item.split(","))]


def positions(table: Table) -> Array:
    """Return the rows' ``(x, y)``."""
    return np.nan_to_num(np.c_[table["x"], table["y"]])


def cross_match(values: Array, placed: Array, stars: Table, chip: Measured) -> Array:
    """Return for each star the value of the row that is ``placed`` on it, or NaN if none is."""
    rows = np.flatnonzero(np.isfinite(placed[:, 0]))
    if not (len(rows) and len(stars)):
        return np.full(len(stars), np.nan)
    distance, nearest = KDTree(placed[rows]).query(positions(stars))
    is_mutual = KDTree(positions(stars)).query(placed[rows[nearest]])[0] >= distance
    return np.where(is_mutual & (distance < _match_radius(chip)), values[rows[nearest]], np.nan)


def _match_radius(chip: Measured) -> float:
    return max(1.0, chip.fwhm / 2)
