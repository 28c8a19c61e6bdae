"""The user's settings for reading images and catalogues, and for choosing PSF stars."""

from collections.abc import Sequence
from dataclasses import dataclass
from encodings import search_function
from numbers import Integral
from typing import Any

import numpy as np
from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty

from .._base.errors import RCAError, positive_number
from .._base.limits import MAX_STAMP_SIZE, MAX_STARS, MIN_STAMP_SIZE
from .extensions import MOST_COLORS, ExtensionName
from .files import is_path

# In order of preference.
NOISE_KINDS = {
    "error": StdDevUncertainty,
    "variance": VarianceUncertainty,
    "weight": InverseVariance,
}
COMPANIONS = (*NOISE_KINDS, "mask")
COLORS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}


@dataclass(frozen=True)
class ImageOptions:
    """How to read an image. What is left at None is guessed. See `read_image`."""

    ext: ExtensionName | list[ExtensionName] | None = None
    error: Any = None
    variance: Any = None
    weight: Any = None
    mask: Any = None
    bad_bits: int | None = None
    plane: int | str | None = None

    def __post_init__(self) -> None:
        if sum(not is_none(getattr(self, kind)) for kind in self.noise_kinds) > 1:
            raise RCAError("`error`, `variance` and `weight` say the same thing. Give only one.")
        if not isinstance(self.bad_bits, Integral | None):
            raise RCAError(f"`bad_bits` is {self.bad_bits!r}. Give a sum of bits, such as 5.")

    @property
    def extensions(self) -> list[ExtensionName]:
        """The extensions that were asked for."""
        if self.ext is None:
            return []
        return self.ext if isinstance(self.ext, list) else [self.ext]

    @property
    def noise_kinds(self) -> list[str]:
        """The kinds of noise map that were given or switched off."""
        return [kind for kind in NOISE_KINDS if getattr(self, kind) is not None]

    @property
    def locations(self) -> list[Any]:
        """The extensions and files that were given for noise and mask."""
        given = (getattr(self, role) for role in COMPANIONS)
        return [option for option in given if is_location(option) and not is_none(option)]

    def plane_of(self, values: Any, image: str = "") -> np.ndarray:
        """Return the chosen plane of a cube. Only a map may be no cube, and not an ``image``."""
        values = np.squeeze(values)
        if self.plane is not None and values.ndim != 3 and image:
            raise RCAError(f"{image} has shape {values.shape}, so it is no cube. Omit `plane`.")
        if self.plane is None or values.ndim != 3:
            return values
        cube = np.moveaxis(values, -1, 0) if values.shape[-1] <= MOST_COLORS else values
        index = str(COLORS.get(str(self.plane).lower(), self.plane))
        if not (index.isdecimal() and int(index) < len(cube)):
            raise RCAError(f"`plane` is {self.plane!r}. Give 0 to {len(cube) - 1}, or r, g or b.")
        return cube[int(index)]


def is_none(option: Any) -> bool:
    """Whether the user has switched a noise map or the mask off."""
    return isinstance(option, str) and option == "none"


def is_location(option: Any) -> bool:
    """Whether an option names an extension or a file, and is not the values themselves."""
    return is_path(option) or isinstance(option, Integral | tuple)


@dataclass(frozen=True)
class CatalogOptions:
    """How to read a catalogue. See `read_catalog` and `build_psf`."""

    columns: Sequence[str] | None = None
    origin: float | None = None
    encoding: str | None = None
    color_column: str | None = None

    def __post_init__(self) -> None:
        columns = self.columns
        if columns is not None and (isinstance(columns, str) or len(set(columns)) != 2):
            raise RCAError(f"`columns` is {columns!r}. Name two, such as x and y.")
        if self.origin not in (None, 0, 0.5, 1):
            raise RCAError(f"`origin` is {self.origin!r}. Give 0, 0.5 or 1.")
        if not search_function(str(self.encoding or "utf-8").lower()):
            raise RCAError(f"`encoding` is {self.encoding!r}. Give one such as utf-8 or cp1251.")


@dataclass(frozen=True)
class FindOptions:
    """How to choose PSF stars. What is left at None is chosen from the image. See `find_stars`."""

    size: int | None = None
    fwhm: float | None = None
    saturation: float | None = None
    max_stars: int | None = None

    def __post_init__(self) -> None:
        sizes = range(MIN_STAMP_SIZE, MAX_STAMP_SIZE + 1, 2)
        if self.size is not None and not (np.ndim(self.size) == 0 and self.size in sizes):
            raise RCAError(
                f"`size` is {self.size!r}. Give an odd number from {sizes[0]} to {sizes[-1]}."
            )
        positive_number("fwhm", self.fwhm, MAX_STAMP_SIZE // 2)
        positive_number("saturation", self.saturation, np.inf)
        positive_number("max_stars", self.max_stars, MAX_STARS, Integral)
