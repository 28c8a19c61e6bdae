"""Text files' encodings and numbers, as people and spreadsheets write them."""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

from .._base.errors import RCAError
from .._base.limits import MAX_STARS

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "indef"}
# Keys in a table's meta, for messages.
LINE_NUMBERS = "line numbers"
LEFT_OUT = "lines left out"  # that could be stars
DECIMAL_MARK = "decimal mark"  # if it is not a point: a comma, or nothing if the file leaves doubt
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?")
_TYPOGRAPHIC = re.compile("[\xa0\u2000-\u200a\u202f\u3000\uff01-\uff5e]")
_MINUS = re.compile(r"[\u2212\u2013](?:(?<!\w.)|(?<=\d[eE].))")  # not the dash in a name
_OTHER = {".": ",", ",": "."}


def decode(path: Path, raw: bytes, encoding: str | None) -> str:
    """Text with plain spaces, signs and line ends."""
    if encoding is None:
        encoding = next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise RCAError(
                f"{path} cannot be read as {encoding} ({error}). Give its `encoding`."
            ) from error
        # Numbers and the names that we look for are the same in every legacy code page.
        text = raw.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFC", text.rstrip("\x1a\0"))  # accents as one character
    # Odd spaces and full-width forms. Other letters and signs may be part of a name.
    text = _TYPOGRAPHIC.sub(lambda odd: unicodedata.normalize("NFKC", odd[0]), text)
    if "\0" in text:
        raise RCAError(f"{path} is not a catalogue. Give a FITS table, VOTable, ECSV or CSV file.")
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", _MINUS.sub("-", text))
    return re.sub(r"\r+\n|\r", "\n", text)


def check_rows(name: Path | str, count: int) -> None:
    """Refuse a catalogue past the limit."""
    if count > MAX_STARS:
        raise RCAError(f"{name} has more than {MAX_STARS:,} rows. Keep only the stars you need.")


def decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """Return the file's decimal mark, or None if "1,234" could mean either thing in it."""
    if "," not in "".join(cells):
        return "."
    present = set()
    proven = set()
    for cell in cells:
        if NUMBER.fullmatch(cell) or _SPACED.fullmatch(cell):
            mark = max(".,", key=cell.rfind)
            if cell.count(mark) == 1:
                present.add(mark)
                if not _GROUPED[mark].fullmatch(cell):
                    proven.add(mark)
    if proven:
        return proven.pop() if len(proven) == 1 else None
    if "," not in present:
        return "."
    return "," if delimiter == ";" and "." not in present else None


def parse_number(cell: str, decimal: str | None = ".") -> float | None:
    """Return a cell's value: NaN if it is missing, None if it is not one definite number."""
    cell = cell.removeprefix("=").strip("\"' ")  # how spreadsheets mark a number as text
    if cell.lower() in MISSING:
        return np.nan
    if _SPACED.fullmatch(cell):
        cell = re.sub("[ '\u2019]", "", cell)
    if not NUMBER.fullmatch(cell):
        return None
    mark = max(".,", key=cell.rfind)
    if _GROUPED[mark].fullmatch(cell):
        if decimal is None:
            return None
        mark = decimal
    whole, _, fraction = cell.partition(mark)
    if _OTHER[mark] in whole and not _GROUPED[_OTHER[mark]].fullmatch(whole):
        return None
    plain = whole.replace(_OTHER[mark], "") + ("." + fraction if fraction else "")
    try:
        return float(plain.lower().replace("d", "e"))
    except ValueError:
        return None
