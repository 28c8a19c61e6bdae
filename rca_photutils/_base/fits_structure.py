"""Checking the sizes that a FITS file claims, before astropy acts on them.

Given an absurd NAXIS or a negative count, astropy loops for hours or fills the memory.
"""

import bz2
import gzip
import lzma
import math
import re
import zlib
from collections.abc import Callable
from typing import IO

from .atomic import PathLike
from .errors import RCAError
from .limits import MAX_IMAGE_PIXELS

# From the FITS standard.
BLOCK_BYTES, CARD_BYTES = 2880, 80
MAX_AXES_OR_COLUMNS = 999
OPENERS: dict[bytes, Callable[..., IO[bytes] | gzip.GzipFile]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SIZE_CARD = re.compile(rb"(BITPIX|Z?NAXIS\d*|[PG]COUNT|TFIELDS) *= *([+-]?\d+)", re.IGNORECASE)


def check_structure(path: PathLike) -> None:
    """Refuse a file that is not FITS, claims an impossible size, or is cut short."""
    with open(path, "rb") as stream:
        start = stream.read(8)
    opener = next((call for mark, call in OPENERS.items() if start.startswith(mark)), open)
    try:
        with opener(path, "rb") as stream:
            block = stream.read(BLOCK_BYTES)
            if not block.startswith(b"SIMPLE"):
                raise RCAError(f"{path} is not a FITS file. Give one, plain or compressed.")
            while True:
                if size := _data_bytes(path, _size_cards(stream, block)):
                    stream.seek(size - 1, 1)
                    # Some writers leave out the final padding, which loses nothing.
                    if not stream.read(1 + -size % BLOCK_BYTES):
                        raise EOFError
                block = stream.read(BLOCK_BYTES)
                if not block or not b"XTENSION".startswith(block[:8]):
                    return
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise RCAError(f"{path} is truncated or damaged. Copy or download it again.") from error


def _size_cards(stream: IO[bytes] | gzip.GzipFile, block: bytes) -> dict[str, int]:
    """Read on to the end of the header that ``block`` begins."""
    cards: dict[str, int] = {}
    while block:
        for start in range(0, len(block), CARD_BYTES):
            if block[start : start + 8].rstrip(b" \0") == b"END":
                return cards
            if found := _SIZE_CARD.match(block, start, start + CARD_BYTES):
                cards.setdefault(found[1].decode().upper(), int(found[2]))
        block = stream.read(BLOCK_BYTES)
    raise EOFError


def _data_bytes(path: PathLike, cards: dict[str, int]) -> int:
    for name, value in cards.items():
        most = MAX_AXES_OR_COLUMNS if name in ("NAXIS", "ZNAXIS", "TFIELDS") else math.inf
        if name != "BITPIX" and not 0 <= value <= most:
            raise RCAError(f"{path} claims {name} = {value}, which cannot be. Repair its header.")
    shape, unpacked = (
        [cards.get(f"{key}{axis + 1}", 0) for axis in range(cards.get(key, 0))]
        for key in ("NAXIS", "ZNAXIS")
    )
    count = math.prod(shape) + cards.get("PCOUNT", 0) if shape else 0
    size = abs(cards.get("BITPIX", 8)) // 8 * cards.get("GCOUNT", 1) * count
    pixels = math.prod(unpacked if "TFIELDS" in cards else shape)
    if pixels > MAX_IMAGE_PIXELS or size > 8 * MAX_IMAGE_PIXELS:  # 8 bytes is the widest pixel
        raise RCAError(
            f"{path} claims a size of {' x '.join(map(str, unpacked or shape))}, past the limit "
            f"of {MAX_IMAGE_PIXELS:,} pixels. Repair its header, or cut the image into tiles."
        )
    return size
