"""Opening files, which may be missing, truncated or not what their names claim."""

import bz2
import gzip
import lzma
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .atomic import PathLike, as_path
from .errors import RCAError, RCAWarning, warn
from .limits import MAX_IMAGE_PIXELS

# From the FITS standard.
BLOCK_BYTES = 2880
MAX_AXES_OR_COLUMNS = 999
MOST_UNPACKED_BYTES = 2**26  # a larger compressed file is not held in memory
LENIENT = {"ignore_missing_simple": True, "ignore_missing_end": True}  # `fits_headers` checks both
OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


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


def open_bytes(path: Path) -> Any:
    """Open a file, plain or compressed."""
    start = first_bytes(path)
    opener = next((call for mark, call in OPENERS.items() if start.startswith(mark)), open)
    return opener(path, "rb")


@contextmanager
def reading(path: PathLike, kind: str = "FITS") -> Iterator[None]:
    """Hide a parser's warnings but not ours, and turn its failure into our error."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        except (RCAError, MemoryError):
            raise
        except Exception as error:  # parsers raise nearly every type on damaged bytes
            raise RCAError(
                f"{path} cannot be read as {kind} ({str(error).partition(chr(10))[0][:120]}). "
                "Correct it or, if it is truncated or damaged, copy it again."
            ) from error
    for each in caught:
        if each.category is RCAWarning:
            warn(str(each.message))


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """Open a FITS file whose headers claim sane sizes and whose data are all there."""
    path = existing_file(path)
    with reading(path), open_bytes(path) as packed:  # or it would be unpacked again at every seek
        unpacked = b"" if isinstance(packed, BufferedReader) else packed.read(MOST_UNPACKED_BYTES)
    is_whole = 0 < len(unpacked) < MOST_UNPACKED_BYTES
    count = len(list(fits_headers(path, BufferedReader(BytesIO(unpacked)) if is_whole else None)))
    quiet = warnings.catch_warnings(action="ignore", category=AstropyWarning)
    with BytesIO(unpacked) if is_whole else path.open("rb") as stream, quiet:
        del unpacked
        with reading(path):  # a mapped image would be in memory twice, once its bytes are swapped
            hdus = fits.open(stream, memmap=False, lazy_load_hdus=False, **LENIENT)
        with hdus:
            if len(hdus) > count:  # the standard allows other records after the last extension
                warn(f"{path} holds more than its headers describe. The rest is ignored.")
            yield hdus[:count]


def fits_headers(path: Path, opened: Any = None) -> Iterator[fits.Header]:
    """Yield each header whose sizes are within the limits, and then skip its data.

    Given an absurd NAXIS or a negative count, `fits.open` loops for hours or fills the memory.
    """
    with reading(path), opened or open_bytes(path) as stream:
        if not stream.peek(6).startswith(b"SIMPLE"):
            raise RCAError(f"{path} is not a FITS file. Give one, plain or compressed.")
        while True:
            header = fits.Header.fromfile(stream, padding=False)
            size = _data_bytes(path, header)
            yield header
            if size:
                stream.seek(size - 1, 1)
                # Some writers leave out the final padding, which loses nothing.
                if not stream.read(1 + -size % BLOCK_BYTES):
                    raise EOFError("its data are cut short")
            following = stream.peek(8)[:8]
            if not (following and b"XTENSION".startswith(following)):
                return


def _data_bytes(path: PathLike, header: fits.Header) -> int:
    def count(card: str, default: int = 0, most: float = math.inf) -> int:
        value = header.get(card, default)
        if not (isinstance(value, int) and 0 <= value <= most):
            raise RCAError(f"{path} claims {card} = {value}, which cannot be. Repair its header.")
        return value

    shape, unpacked = (
        [count(f"{key}{axis + 1}") for axis in range(count(key, most=MAX_AXES_OR_COLUMNS))]
        for key in ("NAXIS", "ZNAXIS")
    )
    values = math.prod(shape) + count("PCOUNT") if shape else 0
    size = abs(header.get("BITPIX", 8)) // 8 * count("GCOUNT", 1) * values
    pixels = math.prod(unpacked if count("TFIELDS", most=MAX_AXES_OR_COLUMNS) else shape)
    if pixels > MAX_IMAGE_PIXELS or size > 8 * MAX_IMAGE_PIXELS:  # 8 bytes is the widest pixel
        raise RCAError(
            f"{path} claims a size of {' x '.join(map(str, unpacked or shape))}, past the limit "
            f"of {MAX_IMAGE_PIXELS:,} pixels. Repair its header, or cut the image into tiles."
        )
    return size
