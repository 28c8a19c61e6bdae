"""Positions and colours from a catalogue's columns."""

import re
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table, vstack

from .._base.atomic import PathLike, as_path
from .._base.errors import RCAError, listing, warn
from .._base.reading import reading
from . import columns as known
from .files import check_rows, is_path
from .formats import read_tables, table_from_array
from .options import CatalogOptions
from .values import DEGREES_PER, named_column, numbers, sky_coordinates

NO_MAGNITUDE = (99.0, -99.0, 99.99, -99.99, -999.0, -9999.0)  # what surveys write for a blank


def read_catalog(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    origin: float | None = None,
    encoding: str | None = None,
) -> Table:
    r"""Read a catalogue, and give its positions the names that photutils uses.

    Parameters
    ----------
    path : path-like
        A FITS table, FITS_LDAC, SourceExtractor ASCII, ECSV, VOTable, IPAC, DS9 region, IRAF,
        DAOPHOT, CSV or ``.npy`` file.
    columns : pair of str, optional
        The two position columns, if their names are unusual.
    origin : {0, 0.5, 1}, optional
        The coordinate of the first pixel's centre. By default, what the format or the columns'
        names imply: 1 for SourceExtractor, IRAF and DS9, 0.5 for SDSS, otherwise 0.
    encoding : str, optional
        A text file's encoding. It is only needed for column names in a legacy code page.

    Returns
    -------
    `~astropy.table.Table`
        The file's columns, with zero-based ``x`` and ``y``, or ``skycoord``, or all three.
        If the file's own ``x`` and ``y`` differ, they become ``x_given`` and ``y_given``.
        A file with a table for each chip also gets ``EXT_NUMBER``, counted from 1.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from rca_photutils import read_catalog
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "stars.csv")
    ...     _ = path.write_text("X_IMAGE,Y_IMAGE\n11.5,21.25")
    ...     read_catalog(path)["y"].tolist()
    [20.25]
    """
    return without_blanks(as_catalog(as_path(path), CatalogOptions(columns, origin, encoding)))


def as_catalog(given: Any, options: CatalogOptions | None = None) -> Table:
    """Return a catalogue from a file, a table, sky coordinates or (x, y) rows.

    Rows with no position are kept, so that every row keeps its number.
    """
    options = options or CatalogOptions()
    name = str(given) if is_path(given) else "the catalogue"
    if is_path(given):
        table = _one_table(read_tables(given, options.columns, options.encoding), name)
    elif isinstance(given, SkyCoord):
        table = Table({"skycoord": given.reshape(-1)})
    elif isinstance(given, Table):
        table = Table(given)
    else:
        table = table_from_array(np.asarray(given), name)
    for column in list(table.itercols()):
        is_object = isinstance(column, Column) and column.dtype.kind == "O"
        if is_object and all(isinstance(cell, str) for cell in np.asarray(column)):
            table[column.name] = column.astype(str)  # as VOTables and pandas hold names
    return with_positions(table, name, options.columns, options.origin)


def _one_table(tables: list[Table], name: str) -> Table:
    """Stack the tables of a mosaic's chips."""
    if len(tables) == 1:
        return tables[0]
    for number, table in enumerate(tables, 1):
        table["EXT_NUMBER"] = np.full(len(table), number)
    with reading(name, "one catalogue"):
        science = [table for table in tables if table.meta.get(known.IS_SCIENCE, True)] or tables
        stacked = vstack(science, metadata_conflicts="silent")
    stacked.meta[known.N_TABLES] = len(tables)
    return stacked


def with_positions(
    table: Table, name: str, columns: Sequence[str] | None = None, origin: float | None = None
) -> Table:
    """Put ``x`` and ``y``, ``skycoord`` or both first in a table, and warn of what is left out."""
    check_rows(name, len(table))
    if not len(table):
        raise RCAError(f"There are no rows in {name}. Give a catalogue with stars in it.")
    pixel, sky = _position_columns(table, name, columns)
    found: dict[str, Any] = {}
    note = "positions on the sky"
    if pixel:
        x, y = (named_column(table, name, wanted).info.name for wanted in pixel)
        origin = table.meta.get(known.ORIGIN, known.origin_of(x, y)) if origin is None else origin
        found["x"], found["y"] = (numbers(table, name, wanted) - origin for wanted in pixel)
        note = f"positions {x} and {y} counted from {origin:g}"
    if isinstance(sky, SkyCoord):
        found["skycoord"] = sky
    elif sky:
        try:
            found["skycoord"] = sky_coordinates(table, name, sky)
        except RCAError:
            if not pixel:  # without a WCS, SourceExtractor fills these columns with pixels
                raise
    for axis in {"x", "y"} & set(table.colnames):
        is_unchanged = pixel and origin == 0 and axis in pixel
        if not (is_unchanged or f"{axis}_given" in table.colnames):
            table.rename_column(axis, f"{axis}_given")  # the user's values are not lost
    table.remove_columns([column for column in ("x", "y", "skycoord") if column in table.colnames])
    table.add_columns(list(found.values()), indexes=[0] * len(found), names=list(found))
    table.meta[known.POSITIONS_NOTE] = note
    table.meta.pop(known.LINE_NUMBERS, None)
    table.meta.pop(known.ORIGIN, None)
    blank = np.flatnonzero(~has_position(table))
    if len(blank) == len(table):
        cause = "" if pixel else ", which stay blank if its image had no WCS"
        raise RCAError(f"No row of {name} has a position. Check its columns{cause}.")
    if len(blank):
        warn(f"Skipped {len(blank)} rows of {name} with no position: row {listing(blank + 1)}.")
    return table


def has_position(catalog: Table) -> np.ndarray:
    """Return which rows have a position: in pixels, if the catalogue gives pixels."""
    if "x" in catalog.colnames:
        return np.isfinite(np.c_[catalog["x"], catalog["y"]]).all(1)
    angles = catalog["skycoord"].spherical
    return np.isfinite(angles.lon) & np.isfinite(angles.lat)


def without_blanks(catalog: Table) -> Table:
    """Return the rows that have a position."""
    placed = has_position(catalog)
    return catalog if placed.all() else catalog[placed]


def _position_columns(table: Table, name: str, columns: Sequence[str] | None) -> tuple[Any, Any]:
    """Return the names of the pixel columns, and the sky columns' names or a SkyCoord column."""
    names = table.colnames
    if columns:
        if pair := known.find_pair(names, [columns]):
            return (None, pair) if _is_angle(named_column(table, name, pair[0])) else (pair, None)
    else:
        # Plain x and y come first, so that a table that is read twice keeps its positions.
        plain = [("x", "y")] if {"x", "y"} <= set(names) else []
        pairs = (pair for pair in plain + known.PIXEL if known.find_pair(names, [pair]))
        pixel = next((pair for pair in pairs if _are_pixels(table, name, pair)), None)
        ready = (column for column in table.itercols() if isinstance(column, SkyCoord))
        sky = next(ready, known.find_pair(names, known.SKY))
        if pixel or sky is not None:
            return pixel, sky
    usual = "of pixels or angles, such as x and y, or ra and dec"
    wanted = " and ".join(columns) if columns else usual
    raise RCAError(
        f"There are no columns {wanted} in {name}. Name two of these with `columns`: "
        f"{', '.join(names[:40])}."
    )


def _is_angle(column: Any) -> bool:
    """Whether a column that the user named holds a longitude, and not pixels."""
    is_named = re.match("ra|alpha|glon|rightasc|.*(ra|world)$", known.key(column.info.name))
    return bool(is_named) or known.unit_of(column) in ("deg", *DEGREES_PER) or ":" in str(column[0])


def _are_pixels(table: Table, name: str, pair: Sequence[str]) -> bool:
    """Tell pixels from offsets on the sky, places in space, and IRSA's unit vectors."""
    unit = u.Unit(known.unit_of(named_column(table, name, pair[0])), parse_strict="silent")
    if unit.is_equivalent((u.deg, u.m)):
        return False
    has_sky = known.find_pair(table.colnames, known.SKY) is not None
    return not has_sky or any((np.abs(numbers(table, name, axis)) > 1).any() for axis in pair)


def magnitudes(table: Table, name: str, wanted: str) -> np.ndarray:
    """Return a column of magnitudes or colours, with NaN for blanks."""
    values = numbers(table, name, wanted)
    return np.where(np.isin(values.round(2), NO_MAGNITUDE) | np.isinf(values), np.nan, values)


def colors(table: Table | None, wanted: str | None, name: str = "the catalogue") -> Any:
    """Return the column ``wanted``, or the difference of two as in ``"g-r"``, or None."""
    if not wanted:
        return None
    if table is None:
        raise RCAError(f"The colour column {wanted!r} needs a catalogue. Give one with `catalog`.")
    names = table.colnames
    parts = wanted.split("-")
    is_difference = len(parts) == 2 and all(known.matching(names, part) for part in parts)
    if known.matching(names, wanted) or not is_difference:
        parts = [wanted]
    values = np.array([magnitudes(table, name, part) for part in parts])
    if np.isnan(values).any(0).all():
        raise RCAError(f"No row of {name} has a colour in {wanted!r}. Choose another column.")
    return values[0] - values[1] if len(parts) == 2 else values[0]
