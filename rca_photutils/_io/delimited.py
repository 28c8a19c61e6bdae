"""Delimited text as people and spreadsheets save it. No line that could be a star is lost."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table

from .._base.errors import RCAError
from . import columns as known
from .text import (
    DECIMAL_MARK,
    LEFT_OUT,
    LINE_NUMBERS,
    MISSING,
    NUMBER,
    check_rows,
    decimal_mark,
    parse_number,
)

DELIMITERS = ("\t", ";", ",", "|", " ")
MAX_TITLE_LINES = 500
MAX_CELL_LINES = 50
MAX_COLUMNS = 2000  # twice what a FITS table can hold
MAX_CELLS = 10**8
# Not a spreadsheet's #DIV/0! or #N/A in the first column.
_COMMENT = re.compile(r"\s*(```|#(?![A-Z/0]+[!?]|N/A))")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)
_NUMERIC = re.compile(r"""[='"]*[+-]?\s?[.,]?\d""")
_UNIT = re.compile(
    r"[\[(].*[\])]|(pix(el)?|px|deg(ree)?|rad(ian)?|hour|mag|arcsec|adu|count)s?|h|\u00b0|"
    r"[hd]+:?m+:?s+[.s]*",
    re.IGNORECASE,
)
_NAMES = re.compile(r"(?i)label|object|target|star|designation|.*name|(.*[ _])?id")  # 1e5 is one
_CODE = re.compile(r"[+-]?(0\d+|\d{16,}(\.0*)?)")  # that a float would change: 007, or a Gaia id
_PLAIN_FLOATS = re.compile(r"(?:-?(?:0|[1-9]\d{0,14}+)(?:\.\d*+)?\n)*+")
_WHOLE = re.compile(r"0|-?[1-9]\d{0,18}")


@dataclass(frozen=True)
class Header:
    """How the rows are laid out."""

    start: int  # the index of the first line after it
    delimiter: str
    names: list[str]
    positions: tuple[int, ...]  # the two columns that hold them

    def could_be_star(self, cells: list[str]) -> bool:
        """Whether both positions begin like numbers."""
        return all(i < len(cells) and _NUMERIC.match(cells[i]) for i in self.positions)

    def split(self, line: str) -> list[str]:
        """Return a line's cells. Quotes that would cost it columns are ditto marks."""
        cells = split_cells(line, self.delimiter)
        if len(cells) < len(self.names) and '"' in line:
            plain = split_cells(line.replace('"', "'"), self.delimiter)
            is_ditto = len(plain) <= len(self.names) and plain.count("'") > 1
            cells = plain if is_ditto or len(plain) == len(self.names) else cells
        extra = cells[len(self.names) :]
        return cells[: len(self.names)] if extra and extra[0].startswith("#") else cells


def read_delimited(path: Path, text: str, columns: Sequence[str] | None) -> Table:
    """Return a table with numbers wherever a column holds nothing else."""
    lines = text.split("\n")
    header = _find_header(path, lines, columns)
    check_rows(path, sum(line[:1] not in "#" for line in lines[header.start :]))
    if len(header.names) > MAX_COLUMNS or len(header.names) * len(lines) > MAX_CELLS:
        raise RCAError(f"{path} has {len(header.names):,} columns. Keep only those that you need.")
    rows = _rows(lines, header)
    left_out = _comments_like_stars(lines, header, rows) + _drop_summaries(rows, header)
    names = _with_units(header.names, rows)
    for number, cells in rows.items():
        if any(cells[len(names) :]) or (len(cells) < len(names) and header.delimiter == " "):
            raise RCAError(
                f"Line {number} of {path} has {len(cells)} values for {len(names)} columns. "
                "Correct it; if the numbers have decimal commas, separate them with semicolons."
            )
        cells += [""] * (len(names) - len(cells))
    decimal = decimal_mark([cell for cells in rows.values() for cell in cells], header.delimiter)
    meta: dict[str, object] = {LINE_NUMBERS: list(rows), LEFT_OUT: sorted(left_out)}
    if decimal != ".":
        meta[DECIMAL_MARK] = decimal or ""
    if path.suffix.lower() == ".coo" and not header.start:  # IRAF's bare list of positions
        meta[known.ORIGIN] = 1
    values: dict[str, object] = {}
    for index, name in enumerate(names):
        name = name or f"col{index + 1}"
        while name in values:
            name += "_"  # still the same key, so a doubled position column is noticed
        values[name] = _column(name, [cells[index] for cells in rows.values()], decimal)
    return Table(values, meta=meta)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line. A quote that does not enclose a whole cell is an ordinary character."""
    if '"' not in line:
        return line.split() if delimiter == " " else [x.strip() for x in line.split(delimiter)]
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    found = _cell_pattern(delimiter).findall(line + delimiter)
    return [(quoted.replace('""', '"') or plain).strip() for quoted, plain in found]


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    padding = "" if delimiter == " " else " *"
    return re.compile(rf' *+(?:"((?:[^"]|"")*+)"{padding}|([^{mark}]*+)){mark}')


def _find_header(path: Path, lines: list[str], columns: Sequence[str] | None) -> Header:
    """Return the last line with position names before the first star: a title may have them too."""
    header = None
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        if header and not _COMMENT.match(line) and header.could_be_star(header.split(line)):
            break
        for delimiter in DELIMITERS:
            names = split_cells(line.lstrip("# "), delimiter)
            is_in_comment = header and "#" in line[:1] and "#" not in lines[header.start - 1][:1]
            if not is_in_comment and (positions := known.position_indices(names, columns)):
                header = Header(index + 1, delimiter, names, positions)
                break
    return header or _no_header(path, lines, columns)


def _no_header(path: Path, lines: list[str], columns: Sequence[str] | None) -> Header:
    first = next((line for line in lines if line.strip() and not _COMMENT.match(line)), "")
    for delimiter in DELIMITERS:
        cells = split_cells(first, delimiter)
        is_pair = len(cells) == 2 or (len(cells) > 2 and path.suffix.lower() == ".coo")
        names = [f"col{index + 1}" for index in range(len(cells))]
        if is_pair and not columns and all(map(NUMBER.fullmatch, cells[:2])):
            return Header(0, delimiter, ["x", "y", *names[2:]], (0, 1))
        positions = known.position_indices(names, columns)
        if positions and any(map(_NUMERIC.match, cells)):
            return Header(0, delimiter, names, positions)
    wanted = " and ".join(columns) if columns else "such as x and y, or ra and dec"
    raise RCAError(
        f"{path} has no columns {wanted}; it begins {first.strip()[:80]!r}. Name the two position "
        "columns with `columns` (col1,col2 and so on if it has no header)."
    )


def _rows(lines: list[str], header: Header) -> dict[int, list[str]]:
    """Return the cells by line number, without empty rows, comments, rules and repeated headers."""
    rows = {}
    index = header.start
    while index < len(lines):
        count = _lines_of_row(lines, index, header)
        line = " ".join(lines[index : index + count])
        cells = header.split(line)
        is_blank = not "".join(cells).strip("-=+:| ")
        if not (is_blank or _COMMENT.match(line) or cells[: len(header.names)] == header.names):
            rows[index + 1] = cells
        index += count
    named = _names_with_hash(lines, header, rows)
    return dict(sorted((rows | named).items())) if named else rows


def _lines_of_row(lines: list[str], index: int, header: Header) -> int:
    """Return 1, or more if a quoted cell goes on in lines that are no stars themselves."""
    if lines[index].count('"') % 2 == 0 or _COMMENT.match(lines[index]):
        return 1
    for count, line in enumerate(lines[index + 1 : index + MAX_CELL_LINES], 2):
        cells = header.split(line)
        is_star = header.could_be_star(cells)
        if line.count('"') % 2:
            # The positions may follow the cell, and then the first line has none.
            is_rest = not header.could_be_star(header.split(lines[index]))
            whole = split_cells(" ".join(lines[index : index + count]), header.delimiter)
            return count if (is_rest or not is_star) and len(whole) == len(header.names) else 1
        if is_star:
            break
    return 1


def _names_with_hash(
    lines: list[str], header: Header, rows: dict[int, list[str]]
) -> dict[int, list[str]]:
    """Return the full rows that begin with # in a column of names."""
    if 0 in header.positions or (rows and all(NUMBER.fullmatch(x[0]) for x in rows.values())):
        return {}
    numbered = enumerate(lines[header.start :], header.start + 1)
    found = {n: header.split(line) for n, line in numbered if re.match(r"\s*#[^\s#]", line)}
    return {
        number: cells
        for number, cells in found.items()
        if len(cells) == len(header.names) and header.could_be_star(cells)
    }


def _comments_like_stars(lines: list[str], header: Header, rows: dict[int, list[str]]) -> list[int]:
    """Return the numbers of the comments and the lines of title that have a position."""
    found = []
    for number, line in enumerate(lines, 1):
        if number not in rows and (number < header.start or _COMMENT.match(line)):
            readings = (header.split(line), header.split(line.lstrip("# \t")))
            if any(map(header.could_be_star, readings)):
                found.append(number)
    return found


def _drop_summaries(rows: dict[int, list[str]], header: Header) -> list[int]:
    """Remove a spreadsheet's last rows of totals, and return those that had a position."""
    dropped = []
    for number in list(reversed(rows)):
        cells = rows[number]
        label = next(index for index, cell in enumerate(cells) if cell)
        above = next(iter(rows.values()))[label : label + 1]
        if not _SUMMARY.fullmatch(cells[label]) or any(map(_SUMMARY.fullmatch, above)):
            break
        dropped += [number] * header.could_be_star(rows.pop(number))
    return dropped


def _with_units(names: list[str], rows: dict[int, list[str]]) -> list[str]:
    """Move a first row of units into the names."""
    first = next(iter(rows), None)
    if first is None or any(map(_NUMERIC.match, rows[first])):
        return names
    if not any(map(_UNIT.fullmatch, rows[first])):  # a star with a name and no position
        return names
    units = rows.pop(first) + [""] * len(names)
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=False)]


def _column(name: str, cells: list[str], decimal: str | None) -> np.ndarray | list[str]:
    """Return integers or floats if they lose nothing, and otherwise the text as it is."""
    is_of_names = _NAMES.fullmatch(name)
    lines = "\n".join(cells) + "\n"
    if decimal == "." and "." in lines and not is_of_names and _PLAIN_FLOATS.fullmatch(lines):
        return np.array(cells, float)  # the usual case, many times faster
    is_blank = [cell.lower() in MISSING for cell in cells]
    filled = [cell for cell, blank in zip(cells, is_blank, strict=True) if not blank]
    if filled and all(map(_WHOLE.fullmatch, filled)):
        with suppress(OverflowError):
            whole = np.zeros(len(cells), np.int64)
            whole[np.logical_not(is_blank)] = list(map(int, filled))
            return MaskedColumn(whole, mask=is_blank) if any(is_blank) else whole
    if is_of_names or any(_CODE.fullmatch(cell.strip("='\"")) for cell in filled):
        return cells
    numbers = [parse_number(cell, decimal) for cell in cells]
    is_text = None in numbers or (any(cells) and not filled)  # such as "none" in every row
    return cells if is_text else np.array(numbers, float)
