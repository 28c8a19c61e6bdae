"""A reference catalogue: which column calibrates which filter, and which row is which star."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._base.errors import NoStarsError, RCAError, listing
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


class Color(NamedTuple):
    """The colours of a reference's rows, which are NaN if it has none."""

    name: str | None
    values: Array
    columns: Sequence[str] = ()  # the two whose difference it is, if they are there


@dataclass(frozen=True)
class Reference:
    """The catalogue, and what the user said of its columns."""

    table: Table
    name: str
    asked: dict[str, str]  # the column of each filter, or of the filter that it is named after
    color_name: str | None

    @classmethod
    def of(cls, given: Any, columns: Any, color: str | None) -> "Reference":
        """Read the catalogue, and check every column that is asked for."""
        table = as_catalog(given)
        reference = cls(table, str(given) if is_path(given) else "the reference", {}, color)
        for item in _listed(columns, table.colnames):
            band, _, column = ("", "", item) if item in table.colnames else item.rpartition("=")
            column = named_column(table, reference.name, column.strip()).info.name
            reference.magnitudes(column)
            reference.asked[band.strip() or column] = column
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
        known = {passband(band) for band in filters if band}
        asked = self.asked or {name: name for name in matching(self.table.colnames, "mag")[:1]}
        # One column, such as "mag", serves one filter, unless its name is another filter's.
        if len(known) <= 1 and len(asked) == 1:
            ((name, lone),) = asked.items()
            if name == lone and not any(are_different(band, name) for band in known):
                return dict.fromkeys(filters, lone)
        found = {band: column for band in filters if (column := self._asked_for(band))}
        if found or not self.asked:
            found = {b: column for b in filters if (column := found.get(b) or self._column_of(b))}
        if not (found or self.asked) and len(known) <= 1 and (gaia := self._column_of("G")):
            return dict.fromkeys(filters, gaia)
        if not found:
            shown = [band or "unknown" for band in filters]
            raise RCAError(
                f"Cannot tell which column of {self.name} is of filter {' or '.join(shown)}. Name "
                f"its magnitudes with `reference_column`: one of {listing(self.table.colnames, 40)}"
                f", written as {shown[0]}=COLUMN."
            )
        return found

    def color(self, columns: Sequence[str]) -> Color:
        """Return the colour to fit a term to, when these are the columns of the magnitudes."""
        pair = sorted(list(dict.fromkeys(columns))[:2], key=blueness, reverse=True)
        if self.color_name and self.color_name != "none":
            return self._color_named(self.color_name)
        if not self.color_name and len(pair) == 2:  # the images then measure each star's own colour
            return self._color_named("-".join(pair), pair)
        usual = () if self.color_name else (COLORS.get(passband(pair[0]), "color"), *ANY_COLORS)
        for name in usual:
            with suppress(RCAError):
                return self._color_named(name)
        return Color(None, np.full(len(self.table), np.nan))

    def _color_named(self, name: str, parts: Sequence[Any] = ()) -> Color:
        """Return "B-V" as the difference of two columns, or else as a column of that name."""
        names = self.table.colnames
        parts = parts or [x if x in names else self._column_of(x) for x in name.split("-")]
        if len(parts) != 2 or not all(parts):
            return Color(name, colors(self.table, name, self.name))
        first, second = (magnitudes(self.table, self.name, column) for column in parts)
        return Color("-".join(parts), first - second, parts)

    def _asked_for(self, band: Filter) -> str | None:
        """Return the column that the user named for a filter. An exact spelling comes first."""
        for spelling in (str, passband, lambda name: passband(name).upper()):
            for name, column in self.asked.items():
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
            shift = np.median(offsets, 0) if len(offsets) >= MIN_STARS else 0
            xy[listed.rows] = listed.xy + shift
        return xy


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
