"""Naming and opening files that may be missing, sloppy, truncated or not what they claim."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._base.atomic import PathLike, as_path
from .._base.errors import RCAError
from .._base.fits_structure import check_structure


def is_path(given: Any) -> bool:
    """Whether an input names a file."""
    return isinstance(given, str | os.PathLike)


def stem(path: PathLike) -> str:
    """Return a path without the suffixes of its format and compression."""
    suffixes = r"(\.(fits?|fts|npy|cat|ldac))?(\.(fz|gz|bz2|xz|zip))?$"
    return re.sub(suffixes, "", os.fspath(path), count=1, flags=re.IGNORECASE)


def beside(pattern: Any, image: PathLike) -> Any:
    """Fill a file name's ``{}`` with the image's path, less its suffixes."""
    return os.fspath(pattern).replace("{}", stem(image)) if is_path(pattern) else pattern


def existing_file(path: PathLike) -> Path:
    """Return the path of a local file that is there and holds something."""
    path = as_path(path)
    try:
        if path.is_dir():
            raise RCAError(f"{path} is a folder. Give the name of a file in it.")
        if not path.is_file():
            raise RCAError(f"There is no file {path}. Check the name and the current folder.")
        with path.open("rb") as stream:
            if not stream.read(1):
                raise RCAError(f"{path} is empty. Copy or download it again.")
    except OSError as error:
        raise RCAError(
            f"Cannot read {path}: {error.strerror}. Check its name and permissions."
        ) from error
    return path


def first_bytes(path: Path, count: int = 16) -> bytes:
    """Return the start of a file, which tells its format better than its name does."""
    with path.open("rb") as stream:
        return stream.read(count)


def is_numpy(path: PathLike) -> bool:
    """Whether a file is in NumPy's format."""
    return first_bytes(existing_file(path)).startswith(b"\x93NUMPY")


def load_array(path: PathLike) -> np.ndarray:
    """Map a ``.npy`` file, so that a false size in its header allocates nothing."""
    with reading(path, "a NumPy array"):
        return np.load(as_path(path), mmap_mode="r", allow_pickle=False)


@contextmanager
def reading(path: PathLike, kind: str = "FITS") -> Iterator[None]:
    """Silence a parser's pedantry, and turn its failure into our error."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except (RCAError, MemoryError):
            raise
        except Exception as error:  # parsers raise nearly every type on damaged bytes
            raise RCAError(
                f"{path} is truncated or damaged: it cannot be read as {kind} "
                f"({str(error).partition(chr(10))[0][:120]}). Copy or download it again."
            ) from error


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """Open a FITS file whose headers claim sane sizes and whose data are all there."""
    path = existing_file(path)
    check_structure(path)
    with ExitStack() as stack, warnings.catch_warnings(action="ignore", category=AstropyWarning):
        stream = stack.enter_context(path.open("rb"))
        with reading(path):
            hdus = fits.open(stream, ignore_missing_simple=True, lazy_load_hdus=False)
        with hdus:
            yield hdus


@dataclass(frozen=True)
class Stated:
    """A value from a header, and where it came from."""

    value: float
    origin: str
    doubt: str | None = None  # what the user should check, if the value is used

    def __str__(self) -> str:
        return f"{self.value:.6g} {self.origin}"


def comment(header: fits.Header, name: str) -> str:
    """Return a card's comment in lower case, or nothing."""
    with suppress(KeyError, fits.VerifyError, ValueError):
        return header.comments[name].lower()
    return ""


def keyword(header: fits.Header, name: str, default: Any = None) -> Any:
    """Return a card's value, or the default if the card is missing or cannot be parsed."""
    try:
        value = header.get(name)
    except (fits.VerifyError, ValueError):
        return default
    return value if isinstance(value, str | int | float) else default


def positive_keyword(header: fits.Header, *names: str) -> float | None:
    """Return the first of these cards that holds a positive number."""
    for name in names:
        value = keyword(header, name, "")
        with suppress(ValueError):
            if not isinstance(value, bool) and 0 < float(value) < np.inf:
                return float(value)
    return None


def clean_header(*headers: Any) -> fits.Header:
    """Return the readable cards of these headers or dictionaries, later ones winning."""
    clean = fits.Header()
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        for header in headers:
            is_header = isinstance(header, fits.Header)
            for card in header.cards if is_header else header.items():
                with suppress(fits.VerifyError, ValueError, TypeError, AttributeError):
                    name, *content = card  # a value, and perhaps a comment
                    if name.upper() not in ("", "COMMENT", "HISTORY"):
                        clean[name] = tuple(content)
    return clean
