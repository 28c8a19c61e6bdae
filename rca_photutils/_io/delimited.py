"""CSV and other delimited text, as people and spreadsheets save it.

The csv module splits the rows. This finds the header, and sees that no line which could be a star
is lost without a word.
"""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from .._base.errors import RCAError
from .._base.limits import MAX_CATALOG_BYTES
from . import columns as known
from .files import check_rows, warn_left_out
from .values import MISSING, parse_number, possible_values

DELIMITERS = ("\t", ";", ",", "|", " ")
MAX_TITLE_LINES = 500  # bounds the time spent on looking for a header
MAX_COLUMNS = 2000  # twice what a FITS table can hold
_COMMENT = re.compile(r"\s*(```|#(?![A-Z/0]+[!?]|N/A))")  # not a spreadsheet's #DIV/0! or #N/A
_NUMERIC = re.compile(r"\W{0,3}\d")
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|(pix(el)?|px|deg(ree)?|rad(ian)?|hour|mag|arcsec|adu|count)s?|h|\u00b0|"
    r"[hd]+:?m+:?s+[.s]*"
)
_NAMES = re.compile(r"(?i)label|object|target|star|designation|.*name|(.*[ _])?id")  # never numbers
_CODE = re.compile(r"(?m)_|^[+-]?(0\d+|\d{16,}(\.0*)?)$")  # that a float would change, such as 007
_WHOLE = re.compile(r"0|-?[1-9]\d{0,18}")


def read_delimited(path: Path, text: str, columns: Sequence[str] | None) -> Table:
    """Return a table with numbers wherever a column holds nothing else."""
    lines = text.split("\n")
    start, delimiter, names = _header(lines, columns) or _no_header(path, lines, columns)
    check_rows(path, sum(line[:1] not in "#" for line in lines[start:]))
    if len(names) > min(MAX_COLUMNS, MAX_CATALOG_BYTES / np.dtype(float).itemsize / len(lines)):
        raise RCAError(f"{path} has {len(names):,} columns. Keep only those that you need.")
    positions = known.position_indices(names, columns)
    skipped = {k + 1: line for k, line in enumerate(lines) if k < start or _COMMENT.match(line)}
    warn_left_out(path, [n for n, line in skipped.items() if _is_star(line, delimiter, positions)])
    rows = _rows(
        path, ["" if n in skipped else x for n, x in enumerate(lines, 1)], delimiter, names
    )
    first = rows[min(rows)] if rows else []
    if any(map(_UNIT.fullmatch, first)) and not any(map(_NUMERIC.match, first)):
        units = rows.pop(min(rows))
        names = [f"{x} [{unit}]" if unit else x for x, unit in zip(names, units, strict=False)]
    decimal = _decimal_mark([cell for cells in rows.values() for cell in cells], delimiter)
    table = Table(meta={known.LINE_NUMBERS: list(rows)})
    if decimal != ".":
        table.meta[known.DECIMAL_MARK] = decimal
    if path.suffix.lower() == ".coo" and not start:  # IRAF's bare list of positions
        table.meta[known.ORIGIN] = 1
    for index, name in enumerate(name or f"col{k}" for k, name in enumerate(names, 1)):
        while name in table.columns:
            name += "_"
        table[name] = _column(name, [cells[index] for cells in rows.values()], decimal)
    return table


def _reader(lines: list[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":  # any white space, and a row may end in a remark
        lines = [re.sub(r' #[^"]*$', "", " ".join(line.split())) for line in lines]
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line[: csv.field_size_limit() - 1]], delimiter))]


def _is_star(line: str, delimiter: str, positions: Sequence[int]) -> bool:
    """Whether both positions begin like numbers, with or without a leading #."""
    splits = (_cells(one, delimiter) for one in (line, line.lstrip("# \t")))
    return any(all(k < len(x) and _NUMERIC.match(x[k]) for k in positions) for x in splits)


def _header(lines: list[str], columns: Sequence[str] | None) -> tuple[int, str, list[str]] | None:
    """Return the number, delimiter and cells of the last line with position names before a star.

    A title may have those names too, and so may a comment after the header.
    """
    header = None
    positions: Sequence[int] = ()
    for number, line in enumerate(lines[:MAX_TITLE_LINES], 1):
        if header and not _COMMENT.match(line) and _is_star(line, header[1], positions):
            break
        if header and line.startswith("#") and not lines[header[0] - 1].startswith("#"):
            continue
        for delimiter in DELIMITERS:
            names = _cells(line.lstrip("# "), delimiter)
            if found := known.position_indices(names, columns):
                header, positions = (number, delimiter, names), found
                break
    return header


def _no_header(path: Path, lines: list[str], columns: Any) -> tuple[int, str, list[str]]:
    """Take two columns of numbers for x and y. Otherwise the columns are col1, col2 and so on."""
    first = next((line for line in lines if line.strip() and not _COMMENT.match(line)), "")
    for delimiter in DELIMITERS:
        cells = _cells(first, delimiter)
        names = [f"col{k + 1}" for k in range(len(cells))]
        is_pair = len(cells) == 2 or path.suffix.lower() == ".coo"
        if is_pair and not columns and all(map(possible_values, cells[:2])):
            names[:2] = "x", "y"
        if len(cells) > 1 and known.position_indices(names, columns) and re.search(r"\d", first):
            return 0, delimiter, names
    wanted = " and ".join(columns) if columns else "such as x and y, or ra and dec"
    raise RCAError(
        f"{path} has no columns {wanted}; it begins {first.strip()[:80]!r}. Name the two position "
        "columns with `columns` (col1,col2 and so on if it has no header)."
    )


def _rows(path: Path, lines: list[str], delimiter: str, names: list[str]) -> dict[int, list[str]]:
    """Return the rows by line number, without empty lines, ruled lines and repeated headers."""
    reader = _reader(lines, delimiter, strict=True)
    width = len(names)
    rows = {}
    number = 1
    try:
        for cells in reader:
            # A quoted cell may hold line breaks, but two stray quotes must not swallow a row.
            if any("\n" in cell and delimiter in cell and re.search(r"\d", cell) for cell in cells):
                raise csv.Error("a quote runs over the next row")
            cells = [cell.strip().replace("\n", " ") for cell in cells]
            if "".join(cells).strip("-=+:| ") and cells[:width] != names:
                may_be_short = delimiter != " " and '"' not in lines[number - 1]
                if any(cells[width:]) or (len(cells) < width and not may_be_short):
                    raise csv.Error(f"it has {len(cells)} values for {width} columns")
                rows[number] = cells + [""] * (width - len(cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise RCAError(
            f"Line {number} of {path} is not one row: {error}. Remove stray quotes and ditto "
            "marks, and separate numbers with decimal commas by semicolons."
        ) from error
    if rows and re.fullmatch(r"(?i)(grand )?totals?:?|mean|average", rows[max(rows)][0]):
        raise RCAError(f"Line {max(rows)} of {path} is a total, and not a star. Remove it.")
    return rows


def _decimal_mark(cells: list[str], delimiter: str) -> str:
    """Return the file's decimal mark, or nothing if "1,234" could mean either thing in it."""
    if not any("," in cell and possible_values(cell) for cell in cells):
        return "."
    allowed = {"".join(possible_values(cell)) for cell in cells} - {"", ".,"}
    if not allowed and delimiter == ";" and not any("." in x and possible_values(x) for x in cells):
        return ","
    return allowed.pop() if len(allowed) == 1 else ""


def _column(name: str, cells: list[str], decimal: str) -> Any:
    """Return integers or floats if they lose nothing, and otherwise the text as it is."""
    is_blank = [cell.lower() in MISSING for cell in cells]
    filled = ["0" if blank else cell for cell, blank in zip(cells, is_blank, strict=True)]
    with suppress(OverflowError):
        if not all(is_blank) and all(map(_WHOLE.fullmatch, filled)):
            whole = np.array(list(map(int, filled)), np.int64)
            return MaskedColumn(whole, mask=is_blank) if any(is_blank) else whole
    if _NAMES.fullmatch(name) or _CODE.search("\n".join(cells)) or (all(is_blank) and any(cells)):
        return cells
    with suppress(ValueError):
        if decimal == "." and np.isfinite(floats := np.array(cells, float)).all():
            return floats  # the usual case, many times faster
    numbers = [parse_number(cell, decimal) for cell in cells]
    return cells if None in numbers else np.array(numbers, float)
