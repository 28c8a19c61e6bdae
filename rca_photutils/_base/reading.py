"""Opening files, which may be missing, truncated or not what their names claim."""

import bz2
import gzip
import lzma
import math
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from .atomic import PathLike, as_path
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


def existing_file(path: PathLike) -> Path:
    """Return the path of a local file that can be read and is not empty."""
    path = as_path(path)
    try:
        if path.is_dir():
            raise RCAError(f"{path} is a folder. Give the name of a file in it.")
        if not path.is_file():
            raise RCAError(f"There is no file {path}. Check the name and the current folder.")
        if not first_bytes(path):
            raise RCAError(f"{path} is empty. Copy or download it again.")
    except OSError as error:
        raise RCAError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    return path


def first_bytes(path: Path) -> bytes:
    """Return the start of a file, which tells its format better than its name does."""
    with path.open("rb") as stream:
        return stream.read(16)


@contextmanager
def reading(path: PathLike, kind: str = "FITS", ignore: type[Warning] = Warning) -> Iterator[None]:
    """Hide a parser's warnings, and turn its failure into our error."""
    with warnings.catch_warnings(action="ignore", category=ignore):
        try:
            yield
        except (RCAError, MemoryError):
            raise
        except Exception as error:  # parsers raise nearly every type on damaged bytes
            raise RCAError(
                f"{path} is truncated or damaged: it cannot be read as {kind} "
                f"({str(error).partition(chr(10))[0][:120]}). Copy or download it again."
            ) from error


def check_structure(path: Path) -> None:
    """Refuse a file that is not FITS, claims an impossible size, or is cut short.

    Given an absurd NAXIS or a negative count, astropy loops for hours or fills the memory.
    """
    start = first_bytes(path)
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
