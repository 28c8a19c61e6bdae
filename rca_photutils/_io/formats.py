"""The file formats of catalogues, which are told apart by their content.

To add a text format, write its reader and add it to `TEXT_FORMATS`. Any other text is `delimited`.
"""

import io
import json
import re
import unicodedata
import warnings
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path

import numpy as np
from astropy.io import fits, votable
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning

from .._base.atomic import PathLike
from .._base.errors import RCAError
from .._base.limits import MAX_CATALOG_BYTES
from .._base.reading import existing_file, first_bytes, open_bytes, open_fits, reading
from . import columns as known
from .delimited import read_delimited
from .extensions import is_table, role_of
from .files import check_rows, numpy_array, warn_left_out

MOST_LINES_A_ROW = 20  # IRAF and VOTables use several; this bounds the rows before they are parsed
MAX_IRAF_LINE = 500  # IRAF writes 80 characters, and astropy takes minutes over a very long line
_COMMENTED_ROW = re.compile(r"\s*#.*?\d[\s,]+[+-]?\d")
_DS9_CENTRE = re.compile(
    r"(?m)(^|;)[ \t+]*(?:\w+ +(?=point))?(?:circle|point|ellipse|box|annulus|[eb]?panda)"
    r" *[ (] *([^\s,()]+)[ \t,]+([^\s,();]+)[^;\n]*"
)
_DS9_OTHER = re.compile(r"(?m)(^|;)[ \t+]*(-|polygon|line\b|text|vector|ruler|compass|proj)[^;\n]*")


def read_tables(path: PathLike, columns: Sequence[str] | None, encoding: str | None) -> list[Table]:
    """Return the file's table or, if it has one for each chip, its tables."""
    path = existing_file(path)
    if (array := numpy_array(path)) is not None:
        return [table_from_array(array, str(path))]
    if first_bytes(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RCAError(f"{path} is a workbook or an archive. Save the table as CSV.")
    with reading(path, "a table"), open_bytes(path) as stream:
        if stream.peek(9).startswith(b"SIMPLE  ="):
            with open_fits(path) as hdus:
                return fits_tables(path, hdus, columns)
        raw = stream.read(MAX_CATALOG_BYTES + 1)
    if len(raw) > MAX_CATALOG_BYTES:
        raise RCAError(f"{path} is over {MAX_CATALOG_BYTES:,} bytes. Keep only the stars' rows.")
    check_rows(path, raw.count(b"\n") // MOST_LINES_A_ROW)
    if "\0" in (text := _decode(raw, encoding)):
        raise RCAError(f"{path} is not a catalogue. Give a FITS table, VOTable, ECSV or CSV file.")
    for kind, start, reader in TEXT_FORMATS:
        if re.match(start, text):
            with reading(path, kind):
                return reader(path, text)
    return [read_delimited(path, text, columns)]


def _decode(raw: bytes, encoding: str | None) -> str:
    """Return text with plain line ends, and each accent as one character."""
    from bs4.dammit import UnicodeDammit  # slow to import

    # UTF-8, 16 or 32, as JSON may be, and then the code page that Excel saves in.
    usual = [encoding or json.detect_encoding(raw), "cp1252", "latin-1"]
    text = UnicodeDammit(raw, user_encodings=usual).unicode_markup or ""
    return re.sub(r"\r+\n|\r", "\n", unicodedata.normalize("NFC", text.strip("\ufeff\x1a\0")))


def fits_tables(path: PathLike, hdus: fits.HDUList, columns: Sequence[str] | None) -> list[Table]:
    """Return the tables that hold positions or, if none does, the first one."""
    with reading(path):
        found = [hdu for hdu in hdus if is_table(hdu) and hdu.name != "LDAC_IMHEAD"]
        if not found:
            raise RCAError(f"{path} holds no table. Give a catalogue of stars.")
        found = [x for x in found if known.position_indices(x.columns.names, columns)] or found[:1]
        check_rows(path, sum(hdu.header["NAXIS2"] for hdu in found))
        tables = [Table.read(hdu, mask_invalid=False) for hdu in found]
        for hdu, table in zip(found, tables, strict=True):
            before = hdus[hdus.index(hdu) - 1]
            if before.name == "LDAC_IMHEAD":  # the header of the image that the rows were found in
                cards = "".join(str(card).ljust(80) for card in np.ravel(before.data.field(0)))
                role = role_of(fits.Header.fromstring(cards))
                table.meta[known.IS_SCIENCE] = role in (None, "science")
        return tables


def table_from_array(array: np.ndarray, name: str) -> Table:
    """Name the columns of an array of positions."""
    if array.dtype.names is None and (array.ndim != 2 or array.shape[1] != 2):
        raise RCAError(f"The shape of {name} is {array.shape}. Give one (x, y) row for each star.")
    check_rows(name, array.size // 2)
    return Table(np.array(array, ndmin=1), names=array.dtype.names or ("x", "y"))


def _lines(text: str, comments: tuple[str, ...] = ()) -> list[str]:
    lines = map(str.rstrip, text.split("\n"))
    return [line for line in lines if line and not line.lstrip().startswith(comments)]


def _counted(path: Path, text: str, kind: str, count: int) -> list[Table]:
    """Read with astropy, which skips what it does not understand, and check the count of rows."""
    check_rows(path, count)
    table = Table.read(_lines(text), format=f"ascii.{kind}", guess=False)
    if len(table) != count:
        raise RCAError(
            f"{path} has {count} rows, but reads as {len(table)}. Look for an unclosed quote, or "
            "a line that is cut short."
        )
    if kind != "ipac":  # in which a # marks no comment
        body = dropwhile(lambda item: item[1].lstrip()[:1] in "#", enumerate(text.split("\n"), 1))
        warn_left_out(path, [n for n, line in body if _COMMENTED_ROW.match(line[:1000])])
    return [table]


def _votable(path: Path, text: str) -> list[Table]:
    if re.search(r"<(\w+:)?STREAM[^>]*\bhref", text):
        raise RCAError(f"{path} keeps its rows in another file. Save it with its data inside.")
    check_rows(path, text.count("<TR"))
    # astropy would read only as many rows as nrows states, and the text is decoded already.
    text = re.sub(r"""(TABLE\b[^<>]*?)\bnrows\s*=\s*["']\d*["']""", r"\1", text)
    text = re.sub(r"^\s*(<\?xml.*?\?>)?", '<?xml version="1.0" encoding="utf-8"?>', text, count=1)
    parsed = votable.parse(io.BytesIO(text.encode()))
    tables = [table.to_table(use_names_over_ids=True) for table in parsed.iter_tables()]
    return [table for table in tables if known.position_indices(table.colnames)] or [tables[0]]


def _ecsv(path: Path, text: str) -> list[Table]:
    return _counted(path, text, "ecsv", len(_lines(text, ("#",))) - 1)


def _sextractor(path: Path, text: str) -> list[Table]:
    return _counted(path, text, "sextractor", len(_lines(text, ("#",))))


def _ipac(path: Path, text: str) -> list[Table]:
    header, *_ = _lines(text, ("\\",))
    bars = [bar.start() for bar in re.finditer(r"\|", header)]
    rows = _lines(text, ("\\", "|"))
    check_rows(path, len(rows))
    for row in rows:
        if "\t" in row or any(row[bar : bar + 1].strip() for bar in bars):  # astropy would cut it
            raise RCAError(
                f"In the IPAC table {path}, {row.strip()[:60]!r} does not lie between the "
                "header's bars. Align it with spaces."
            )
    return _counted(path, text, "ipac", len(rows))


def _iraf(path: Path, text: str) -> list[Table]:
    """Read the output of IRAF's daofind, phot or allstar. A backslash continues a record."""
    if max(map(len, _lines(text))) > MAX_IRAF_LINE:
        raise RCAError(f"The IRAF list {path} has a line that IRAF cannot write. Copy it again.")
    count = 1 + sum(not line.endswith("\\") for line in _lines(text, ("#",))[:-1])
    (table,) = _counted(path, text, "daophot", count)
    table.meta = {known.ORIGIN: 1}
    return [table]


def _daophot(path: Path, text: str) -> list[Table]:
    """Read Stetson's own files: two lines of header, then each star's number, x, y, magnitude."""
    _, header, *lines = _lines(text)
    # Fixed columns run together when a number is wide or negative.
    rows = [[*re.sub(r"(?<=\d)-", " -", line).split(), "nan"][:4] for line in lines]
    if header.split()[0] == "2":  # aperture photometry has further lines, of sky and errors
        rows = [cells for cells in rows if "." not in cells[0]]
    check_rows(path, len(rows))
    for cells in rows:
        if len(cells) < 4:
            raise ValueError(f"{' '.join(cells[:-1])!r} is not a star's number, x and y")
    names, types = ("id", "x", "y", "mag"), (int, float, float, float)
    return [Table(rows=rows, names=names, dtype=types, meta={known.ORIGIN: 1})]


def _ds9(path: Path, text: str) -> list[Table]:
    """Return the centre of each region that has one and is not an exclusion."""
    from regions import PixCoord, Regions  # slow to import

    check_rows(path, text.count("\n") - 3)
    # Labels and properties may hold anything.
    text = re.sub(r"\{[^}\n]*\}|#.*|\bglobal [^;\n]*", "", text.lower())
    warn_left_out(path, [n for n, x in enumerate(text.split("\n"), 1) if _DS9_OTHER.search(x)])
    if re.search(r"\becliptic\b", text):  # of an equinox that the file does not give
        raise RCAError(f"The region file {path} is ecliptic. Save it in image or ICRS coordinates.")
    # `regions` lacks some shapes, and physical pixels, which are DS9's default.
    points = _DS9_CENTRE.sub(r"\1point(\2,\3)", text).replace("physical", "image")
    with warnings.catch_warnings(action="error", category=AstropyUserWarning):  # or it would skip
        regions = Regions.parse("image\n" + _DS9_OTHER.sub("", points), format="ds9")
    centres = [region.center for region in regions]
    is_pixel = {isinstance(centre, PixCoord) for centre in centres}
    if len(is_pixel) > 1 or ("physical" in text and "image" in text):
        raise RCAError(f"The region file {path} mixes coordinate systems. Save it in one.")
    if not any(is_pixel):
        angles = [(sky.ra.deg, sky.dec.deg) for sky in (centre.icrs for centre in centres)]
        return [Table(rows=angles, names=("ra", "dec"))]
    xy = np.array([centre.xy for centre in centres]) + 1  # as in the file
    meta = {known.ORIGIN: 1, known.PHYSICAL: "image" not in text}
    return [Table(xy, names=("x", "y"), meta=meta)]


_COMMENTS = r"(?:[ \t]*(?:#[^\n]*)?\n)*+"
# Each format's name, the pattern that its text begins with, and its reader.
TEXT_FORMATS = (
    ("a VOTable", r"\s*(?=<)(?s:.*?)<(\w+:)?VOTABLE", _votable),
    ("ECSV", r"\s*# %ECSV", _ecsv),
    ("a SourceExtractor catalogue", r"\s*#\s+1\s+[A-Z][A-Z0-9_]+\s", _sextractor),
    ("an IRAF list", r"(?:\s*#[^\n]*\n)*?#N [^\n]*\bXCENTER", _iraf),
    ("a DAOPHOT list", r"\s*NL\s+NX\s+NY\s", _daophot),
    # Unlike a Markdown table's, its rows do not begin with a bar.
    ("an IPAC table", r"(?:\\[^\n]*\n|[ \t]*\n)*+(?:\|[^\n]*\n+){1,4}[ \t]+[^|\s]", _ipac),
    (
        "a DS9 region file",
        rf"(?i:\s*# Region file format: DS9|{_COMMENTS}\s*(global \w+=|(circle|point)\(|"
        r"(image|physical|fk[45]|icrs|galactic|j2000)\s*[;\n]\s*[+-]?[a-z]+[ (]+[+-]?\d))",
        _ds9,
    ),
)
