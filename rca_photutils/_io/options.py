"""The user's overrides of how an image is read, and their effect on an image in memory."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from astropy.nddata import InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty

from .._base.errors import RCAError
from .extensions import Extension
from .files import is_path
from .headers import clean_header
from .image import NotedData, as_nddata
from .masks import bad_pixels

# In order of preference.
NOISE_KINDS = {
    "error": StdDevUncertainty,
    "variance": VarianceUncertainty,
    "weight": InverseVariance,
}
COMPANIONS = (*NOISE_KINDS, "mask")
COLORS = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}
MOST_COLORS = 4  # a last axis this short is the colour, as in arrays from picture libraries


@dataclass(frozen=True)
class ImageOptions:
    """How to read an image. What is left at None is guessed. See `read_image`."""

    ext: Extension | list[Extension] | None = None
    error: Any = None
    variance: Any = None
    weight: Any = None
    mask: Any = None
    bad_bits: int | None = None
    plane: int | str | None = None

    def __post_init__(self) -> None:
        given = [getattr(self, kind) for kind in NOISE_KINDS]
        if sum(one is not None and not is_none(one) for one in given) > 1:
            raise RCAError("`error`, `variance` and `weight` say the same thing. Give only one.")
        if not isinstance(self.bad_bits, Integral | None):
            raise RCAError(f"`bad_bits` is {self.bad_bits!r}. Give a sum of bits, such as 5.")

    @property
    def extensions(self) -> list[Extension]:
        """The extensions that were asked for."""
        if self.ext is None:
            return []
        return self.ext if isinstance(self.ext, list) else [self.ext]

    def plane_of(self, values: Any) -> np.ndarray:
        """Return the chosen plane of a cube, and anything else as it is."""
        values = np.squeeze(values)
        if self.plane is None or values.ndim != 3:
            return values
        cube = np.moveaxis(values, -1, 0) if values.shape[-1] <= MOST_COLORS else values
        index = str(COLORS.get(str(self.plane).lower(), self.plane))
        if not (index.isdecimal() and int(index) < len(cube)):
            raise RCAError(f"`plane` is {self.plane!r}. Give 0 to {len(cube) - 1}, or r, g or b.")
        return cube[int(index)]

    def describe_plane(self, shape: tuple[int, ...], name: str) -> tuple[str, ...]:
        """Return a note of the chosen plane, or refuse it if the image is not a cube."""
        if self.plane is not None and len(shape) != 3:
            raise RCAError(f"{name} has shape {shape}, so it is no cube. Leave out `plane`.")
        return () if self.plane is None else (f"plane {self.plane}",)


def is_none(option: Any) -> bool:
    """Whether the user has switched a noise map or the mask off."""
    return isinstance(option, str) and option == "none"


def is_location(option: Any) -> bool:
    """Whether an option names an extension or a file, and is not the values themselves."""
    return is_path(option) or isinstance(option, Integral | tuple)


def with_options(given: Any, options: ImageOptions, name: str) -> NDData:
    """Apply the options to an image that is not in a FITS file."""
    chosen = {role: getattr(options, role) for role in COMPANIONS}
    chosen = {role: option for role, option in chosen.items() if option is not None}
    if options.ext is not None or any(is_path(x) and not is_none(x) for x in chosen.values()):
        raise RCAError(f"{name} is not a FITS file. Give noise and mask as arrays, and no `ext`.")
    old = as_nddata(given)
    image = NotedData(options.plane_of(old.data), wcs=old.wcs, meta=old.meta, unit=old.unit)
    image.notes = options.describe_plane(np.squeeze(old.data).shape, name)
    image.notes += getattr(old, "notes", ())
    image.pixel_area = getattr(old, "pixel_area", None)
    if old.uncertainty is not None and not chosen.keys() & NOISE_KINDS:
        values = options.plane_of(old.uncertainty.array)
        image.uncertainty = type(old.uncertainty)(values, unit=old.uncertainty.unit, copy=False)
        image.notes += () if isinstance(old, NotedData) else ("noise from its uncertainty",)
    for kind in chosen.keys() & NOISE_KINDS:
        if not is_none(chosen[kind]):
            image.uncertainty = NOISE_KINDS[kind](options.plane_of(chosen[kind]), copy=False)
            image.notes += (f"{kind} as given",)
    flags = chosen.get("mask", old.mask)
    if flags is not None and not is_none(flags):
        image.mask = options.plane_of(flags)
        if image.mask.dtype.kind in "iu":
            header = clean_header(old.meta)
            image.mask, rule = bad_pixels(image.mask, header, header, options.bad_bits)
            image.notes += (rule,)
    return image
