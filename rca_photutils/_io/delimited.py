"""CSV and other delimited text, as people and spreadsheets save it.

The csv module and astropy let one stray quote swallow the rows after it, and take a name that
begins with # for a comment. Here, no line that could be a star is lost without a warning.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table

from .._base.errors import RCAError
from .._base.limits import MAX_CATALOG_BYTES
from . import columns as known
from .files import check_rows
from .values import MISSING, NUMBER, decimal_mark, parse_number

Rows = dict[int, list[str]]  # the cells of each row, by line number

DELIMITERS = ("\t", ";", ",", "|", " ")
MAX_TITLE_LINES = 500  # bounds the time spent on looking for a header
MAX_COLUMNS = 2000  # twice what a FITS table can hold
_COMMENT = re.compile(r"\s*(```|#(?![A-Z/0]+[!?]|N/A))")  # not a spreadsheet's #DIV/0! or #N/A
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)
_NUMERIC = re.compile(r"""[='"]*[+-]?\s?[.,]?\d""")
_UNIT = re.compile(
    r"[\[(].*[\])]|(pix(el)?|px|deg(ree)?|rad(ian)?|hour|mag|arcsec|adu|count)s?|h|\u00b0|"
    r"[hd]+:?m+:?s+[.s]*",
    re.IGNORECASE,
)
_NAMES = re.compile(r"(?i)label|object|target|star|designation|.*name|(.*[ _])?id")  # never numbers
_CODE = re.compile(r"[+-]?(0\d+|\d{16,}(\.0*)?)")  # that a float would change: 007, or a Gaia id
_PLAIN_FLOATS = re.compile(r"(?:-?(?:0|[1-9]\d{0,14}+)(?:\.\d*+)?\n)*+")
_WHOLE = re.compile(r"0|-?[1-9]\d{0,18}")


@dataclass(frozen=True)
class Header:
    """How the rows are laid out."""

    start: int  # the index of the first line after the header
    delimiter: str
    names: list[str]
    positions: tuple[int, ...]  # the indices of the two position columns

    def could_be_star(self, cells: list[str]) -> bool:
        """Whether both positions begin like numbers."""
        return all(i < len(cells) and _NUMERIC.match(cells[i]) for i in self.positions)

    def split(self, line: str) -> list[str]:
        """Return a line's cells. Quotes that would merge its columns are ditto marks."""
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
    header = _find_header(lines, columns) or _without_header(path, lines, columns)
    check_rows(path, sum(line[:1] not in "#" for line in lines[header.start :]))
    width = len(header.names)
    if width > MAX_COLUMNS or width * len(lines) * np.dtype(float).itemsize > MAX_CATALOG_BYTES:
        raise RCAError(f"{path} has {width:,} columns. Keep only those that you need.")
    rows, left_out = _rows(lines, header)
    left_out += _drop_summaries(rows, header)
    names = _with_units(header.names, rows)
    for number, cells in rows.items():
        if any(cells[width:]) or (len(cells) < width and header.delimiter == " "):
            raise RCAError(
                f"Line {number} of {path} has {len(cells)} values for {width} columns. "
                "Correct it; if the numbers have decimal commas, separate them with semicolons."
            )
        cells += [""] * (width - len(cells))
    decimal = decimal_mark([cell for cells in rows.values() for cell in cells], header.delimiter)
    meta: dict[str, object] = {known.LINE_NUMBERS: list(rows), known.LEFT_OUT: sorted(left_out)}
    if decimal != ".":
        meta[known.DECIMAL_MARK] = decimal or ""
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
    padding = "" if delimiter == " " else " *"
    cell = rf' *+(?:"((?:[^"]|"")*+)"{padding}|([^{delimiter}]*+))[{delimiter}]'
    found = re.findall(cell, line + delimiter)
    return [(quoted.replace('""', '"') or plain).strip() for quoted, plain in found]


def _find_header(lines: list[str], columns: Sequence[str] | None) -> Header | None:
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
    return header


def _without_header(path: Path, lines: list[str], columns: Sequence[str] | None) -> Header:
    """Take two columns of numbers for x and y. Otherwise the columns are col1, col2 and so on."""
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


def _rows(lines: list[str], header: Header) -> tuple[Rows, list[int]]:
    """Return the rows, and the numbers of the title lines and comments that have a position."""
    rows = {}
    skipped = dict(enumerate(lines[: max(header.start - 1, 0)], 1))
    for number, line in _joined_lines(lines, header):
        cells = header.split(line)
        is_blank = not "".join(cells).strip("-=+:| ")  # or a ruled line
        if _COMMENT.match(line):
            skipped[number] = line
        elif not is_blank and cells[: len(header.names)] != header.names:
            rows[number] = cells
    # If the first column holds names, a full row that begins with #1 is a star and not a comment.
    has_names = not rows or not all(NUMBER.fullmatch(cells[0]) for cells in rows.values())
    has_names = has_names and 0 not in header.positions
    left_out = []
    for number, line in skipped.items():
        cells = header.split(line)
        is_name = number > header.start and has_names and re.match(r"\s*#[^\s#]", line)
        if is_name and len(cells) == len(header.names) and header.could_be_star(cells):
            rows[number] = cells
        elif header.could_be_star(cells) or header.could_be_star(header.split(line.lstrip("# \t"))):
            left_out.append(number)
    return dict(sorted(rows.items())), left_out


def _joined_lines(lines: list[str], header: Header) -> Iterator[tuple[int, str]]:
    """Yield each line after the header with its number. A quoted cell may join several."""
    start = header.start
    while start < len(lines):
        end = _end_of_row(lines, start, header)
        yield start + 1, " ".join(lines[start:end])
        start = end


def _end_of_row(lines: list[str], start: int, header: Header) -> int:
    """Return the index of the next row. An open quote may swallow only lines that are not stars."""
    if lines[start].count('"') % 2 == 0 or _COMMENT.match(lines[start]):
        return start + 1
    for index in range(start + 1, len(lines)):
        is_star = header.could_be_star(header.split(lines[index]))
        if lines[index].count('"') % 2:
            two_stars = is_star and header.could_be_star(header.split(lines[start]))
            whole = split_cells(" ".join(lines[start : index + 1]), header.delimiter)
            return index + 1 if len(whole) == len(header.names) and not two_stars else start + 1
        if is_star:
            break
    return start + 1


def _drop_summaries(rows: Rows, header: Header) -> list[int]:
    """Remove a spreadsheet's last rows of totals, and return those that had a position."""
    dropped = []
    for number in list(reversed(rows)):
        cells = rows[number]
        label = next(index for index, cell in enumerate(cells) if cell)
        above = next(iter(rows.values()))[label : label + 1]
        if not _SUMMARY.fullmatch(cells[label]) or any(map(_SUMMARY.fullmatch, above)):
            break
        if header.could_be_star(rows.pop(number)):
            dropped.append(number)
    return dropped


def _with_units(names: list[str], rows: Rows) -> list[str]:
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
