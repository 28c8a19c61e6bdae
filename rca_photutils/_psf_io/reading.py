"""Opening a PSF file of any kind that we know."""

from typing import Any

import numpy as np

from .._base.atomic import PathLike, as_path
from .._base.errors import RCAError
from .._base.reading import open_fits, reading
from .._field.psf_field import PSFField
from .gridded import from_photutils, read_stdpsf, read_stpsf
from .plain import read_plain
from .plausible import check_field
from .psfex import psfex_tables, read_psfex
from .rca import VERSION_KEY, read_rca


def read_psf(path: PathLike | Any) -> tuple[PSFField, dict[str, Any]]:
    """Return the field in a file or a ``GriddedPSFModel``, and the model's ``meta``."""
    is_model = hasattr(path, "grid_xypos")
    name = "The gridded model" if is_model else str(as_path(path))
    with reading(name, "a usable model"), np.errstate(all="ignore"):
        field, meta = (from_photutils(path), {}) if is_model else _read_file(name)
        check_field(field)
    return field, meta


def _read_file(name: str) -> tuple[PSFField, dict[str, Any]]:
    with open_fits(name) as hdus:
        if VERSION_KEY in hdus[0].header:
            return read_rca(hdus, name)
        if tables := psfex_tables(hdus):
            return read_psfex(tables, name), {}
        if "NXPSFS" in hdus[0].header:
            return read_stdpsf(hdus[0]), {}
        if "DET_YX0" in hdus[0].header:
            return read_stpsf(hdus[0]), {}
        if field := read_plain(hdus, name):
            return field, {}
    raise RCAError(
        f"{name} holds no PSF model. Give one from `rca-psf build`, PSFEx, STPSF or STDPSF, or an "
        "image of one PSF, centred and without a sky."
    )
