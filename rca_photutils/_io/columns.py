"""The names that catalogues give their columns, and where each program counts pixels from."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

# What a reader knows of a table's columns and rows is kept in its meta, under these keys.
ORIGIN = "pixel origin"  # the coordinate of the first pixel's centre, if the format fixes it
PHYSICAL = "physical pixels"  # IRAF's and DS9's word for those of the image before it was cut
LINE_NUMBERS = "line numbers"  # of the rows, for messages
DECIMAL_MARK = "decimal mark"  # if it is not a point: a comma, or "" if the file is ambiguous
IS_SCIENCE = "of a science image"  # False for SourceExtractor's table of a noise or mask extension
N_TABLES = "tables"  # how many were stacked, the empty ones included
POSITIONS_NOTE = "positions"  # tells the user which columns were used

# In order of preference. Names are compared in lower case, without punctuation or a unit.
SEXTRACTOR = [(f"x{kind}image{end}", f"y{kind}image{end}")
              for kind in ("win", "psf", "", "model", "peak") for end in ("", "dbl")]  # fmt: skip
ONE_BASED = [
    *SEXTRACTOR,
    ("pixelcentroidx", "pixelcentroidy"),  # SourceXtractor++
]
HALF_BASED = [("colc", "rowc"), ("objccolc", "objcrowc")]  # SDSS
ZERO_BASED = [
    (f"x{end}", f"y{end}")
    for end in (
        *("", "fit", "centroid", "center", "centre", "cen", "0", "pos", "pix", "pixel", "px"),
        *("coord", "c", "init", "peak", "coordinate"),
    )
] + [("col", "row"), ("column", "row"), ("pixelx", "pixely")]
# These count from 1 only in this exact spelling: photutils' xcenter and x_init count from 0.
ONE_BASED_SPELLINGS = (
    *("XCENTER", "XINIT"),  # IRAF
    "X_coordinate",  # CASU, for VISTA and UKIRT
)
PIXEL = ONE_BASED + ZERO_BASED + HALF_BASED
SEXTRACTOR_SKY = [(f"alpha{kind}j2000", f"delta{kind}j2000") for kind in ("win", "psf", "")]
SKY = [
    *SEXTRACTOR_SKY,
    *((f"ra{end}", f"{dec}{end}")
      for end in ("", "icrs", "j2000", "2000", "deg", "mean") for dec in ("dec", "de", "decl")),
    ("rahms", "decdms"),
    ("coordra", "coorddec"),
    ("skycoordra", "skycoorddec"),
    ("rightascension", "declination"),
    ("alpha", "delta"),
    ("alphasky", "deltasky"),
    ("xworld", "yworld"),
    ("glon", "glat"),
]  # fmt: skip
CHIP = ("chip", "extnumber", "extname", "ext", "extension", "ccdnum", "ccdchip", "ccdname")

_UNIT = re.compile(r"\s*[(\[](.*?)[)\]]\s*$")


@lru_cache(4096)
def key(name: str) -> str:
    """Return what ``"X_IMAGE"``, ``"x image"`` and ``"X-Image [pix]"`` have in common."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).casefold())


def unit_of(column: Any) -> str:
    """Return a column's unit, which may be in its name, as in ``"RA (deg)"``."""
    in_name = _UNIT.search(column.info.name)
    return str(getattr(column, "unit", None) or (in_name[1].strip().lower() if in_name else ""))


def matching(names: Iterable[str], wanted: str) -> list[str]:
    """Return the columns that ``wanted`` may mean. An exact match stands alone."""
    names = list(names)
    return [wanted] if wanted in names else [name for name in names if key(name) == key(wanted)]


def find_pair(names: Iterable[str], pairs: Iterable[Sequence[str]]) -> tuple[str, str] | None:
    """Return the keys of the first of ``pairs`` that is among these columns."""
    keys = {key(name) for name in names}
    return next(((a, b) for a, b in pairs if key(a) in keys and key(b) in keys), None)


def position_indices(names: list[str], columns: Sequence[str] | None = None) -> tuple[int, ...]:
    """Return the indices of the two position columns, or nothing if there are none."""
    pair = find_pair(names, [columns] if columns else PIXEL + SKY) or ()
    return tuple(names.index(matching(names, wanted)[0]) for wanted in pair)


def origin_of(x_name: str, y_name: str) -> float:
    """Return the coordinate of the first pixel's centre that two columns' names imply."""
    pair = (key(x_name), key(y_name))
    if pair in ONE_BASED or _UNIT.sub("", x_name) in ONE_BASED_SPELLINGS:
        return 1
    return 0.5 if pair in HALF_BASED else 0
