"""A user's files: their names, their folders and their size."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.atomic import PathLike, as_path
from .._base.errors import RCAError, listing, warn
from .._base.limits import MAX_STARS
from .._base.reading import existing_file, first_bytes, fits_headers, reading
from .headers import number, text

_FITS_NAME = re.compile(r"[^.].*(?<!\.psf)\.(fits?|fts)(\.(fz|gz|bz2|xz|zip))?", re.IGNORECASE)
PSF_CARDS = ("RCAFMT", "NXPSFS", "DET_YX0")  # of our models, STDPSF and STPSF


def is_path(given: Any) -> bool:
    """Whether an input names a file."""
    return isinstance(given, str | os.PathLike)


def stem(path: PathLike) -> str:
    """Return a path without the suffixes of its format and compression."""
    suffixes = r"(\.(fits?|fts|npy|cat|ldac))?(\.(fz|gz|bz2|xz|zip))?$"
    return re.sub(suffixes, "", os.fspath(path), count=1, flags=re.IGNORECASE)


def fill_pattern(pattern: Any, image: PathLike) -> Any:
    """Fill a file name's ``{}`` with the image's path, without its suffixes."""
    return os.fspath(pattern).replace("{}", stem(image)) if is_path(pattern) else pattern


def split_extension(name: PathLike) -> tuple[Path, str | None]:
    """Return the file and the extension of ``w.fits[1]``. A file's own name may have brackets."""
    parts = re.fullmatch(r"(.+)\[(.+)\]", os.fspath(name))
    if parts is None or os.path.exists(as_path(name)):
        return as_path(name), None
    return as_path(parts[1]), parts[2]


def numpy_array(path: PathLike) -> np.ndarray | None:
    """Return the array of a ``.npy`` file, or None if the file is of another format."""
    if not first_bytes(existing_file(path)).startswith(b"\x93NUMPY"):
        return None
    with reading(path, "a NumPy array"):  # it is mapped, so a false size allocates nothing
        return np.load(as_path(path), mmap_mode="r", allow_pickle=False)


def check_rows(name: PathLike, count: int) -> None:
    """Refuse a catalogue that has too many rows."""
    if count > MAX_STARS:
        raise RCAError(f"{name} has more than {MAX_STARS:,} rows. Keep only the stars you need.")


def warn_left_out(path: Path, lines: list[int]) -> None:
    """Warn of the lines of a catalogue that are skipped, but could be stars."""
    if lines:
        warn(
            f"In {path}, line {listing(lines)} is left out, because it looks like a comment, a "
            "title or a region with no centre. Correct it if it is a star."
        )


def with_folders_opened(images: Iterable[Any], companions: Sequence[Any] = ()) -> list[Any]:
    """Replace each folder by its FITS images, in order of name.

    Tables, PSF models, our residuals and the files that ``companions`` name are skipped.
    """
    opened: list[Any] = []
    for image in images:
        is_folder = is_path(image) and os.fspath(image) and os.path.isdir(as_path(image))
        opened += _images_in(str(as_path(image)), companions) if is_folder else [image]
    return opened


def _images_in(folder: str, companions: Sequence[Any]) -> list[str]:
    try:
        names = sorted(filter(_FITS_NAME.fullmatch, os.listdir(folder)))
    except OSError as error:
        raise RCAError(f"Cannot read {folder}: {error.strerror}. Check its permissions.") from error
    paths = [os.path.join(folder, name) for name in names]
    patterns = [one for one in companions if is_path(one) and one]
    others = {
        split_extension(fill_pattern(one, path))[0].resolve() for one in patterns for path in paths
    }
    paths = [path for path in paths if Path(path).resolve() not in others and _may_be_image(path)]
    if not paths:
        raise RCAError(
            f"The folder {folder} holds no FITS image. Their names must end in .fits, .fit or "
            ".fts, and may be compressed. Or give the files themselves."
        )
    return paths


def _may_be_image(path: str) -> bool:
    if os.path.isdir(path):
        return False
    try:
        for header in fits_headers(existing_file(path)):
            is_ours = text(header, "CREATOR").startswith("rca_photutils")
            if is_ours or any(card in header for card in PSF_CARDS):
                return False
            is_table = text(header, "XTENSION").endswith("TABLE") and "ZIMAGE" not in header
            if not is_table and number(header, "NAXIS", 0) > 1:
                return True
    except RCAError:  # the damage is reported when the image is read
        return True
    return False
