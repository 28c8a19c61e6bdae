"""The images in a folder."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from .._base.atomic import as_path
from .._base.errors import RCAError
from .files import beside, is_path, open_fits

FITS_NAME = re.compile(r"[^.].*(?<!\.psf)\.(fits?|fts)(\.(fz|gz|bz2|xz|zip))?", re.IGNORECASE)


def with_folders_opened(images: Iterable[Any], companions: Sequence[Any] = ()) -> list[Any]:
    """Put each folder's FITS images in its place, in order of name.

    Tables, PSF models and the files that the patterns in ``companions`` name are passed over.
    """
    opened: list[Any] = []
    for image in images:
        is_folder = is_path(image) and os.fspath(image) and os.path.isdir(as_path(image))
        opened += _images_in(str(as_path(image)), companions) if is_folder else [image]
    return opened


def _images_in(folder: str, companions: Sequence[Any]) -> list[str]:
    try:
        names = sorted(filter(FITS_NAME.fullmatch, os.listdir(folder)))
    except OSError as error:
        raise RCAError(f"Cannot read {folder}: {error.strerror}. Check its permissions.") from error
    paths = [os.path.join(folder, name) for name in names]
    patterns = list(filter(is_path, companions))
    others = {os.path.abspath(beside(pattern, path)) for pattern in patterns for path in paths}
    paths = [path for path in paths if os.path.abspath(path) not in others and _may_be_image(path)]
    if not paths:
        raise RCAError(
            f"The folder {folder} holds no FITS image. Their names must end in .fits, .fit or "
            ".fts, and may be compressed. Or give the files themselves."
        )
    return paths


def _may_be_image(path: str) -> bool:
    if os.path.isdir(path):
        return False
    if not path.lower().endswith(("fits", "fit", "fts")):  # it is slow to look inside
        return True
    try:
        with open_fits(path) as hdus:
            return any(hdu.is_image and hdu.header.get("NAXIS", 0) > 1 for hdu in hdus)
    except RCAError:  # whoever reads it will tell the user
        return True
