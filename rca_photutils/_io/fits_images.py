"""An image with its noise, mask and WCS, from a FITS file or from memory."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from .._base.atomic import PathLike, as_path
from .._base.errors import RCAError
from .._base.reading import open_fits, reading
from . import extensions, masks
from .extensions import Extension, Plane
from .files import beside, split_extension
from .headers import clean_header, linear_pixels
from .image import NotedData, as_nddata, matching
from .options import NOISE_KINDS, ImageOptions, is_location, is_none
from .pixel_area import area_of_map

MOST_NEGATIVE = 0.25  # of its distinct values: an error map has none, a noise realization half
TABLE_FOR_IMAGE = "holds a table, not an image. Give the image, and the table as `catalog`."


Pixels = tuple[np.ndarray, fits.Header, str]  # an image's values and header, and where it was found


def from_memory(given: Any, options: ImageOptions, name: str) -> NDData:
    """Apply the options to an image that is not in a FITS file."""
    if options.ext is not None or options.locations:
        raise RCAError(f"{name} is not a FITS file. Give noise and mask as arrays, and no `ext`.")
    old = as_nddata(given)
    header = clean_header(old.meta)
    image = NotedData(options.plane_of(old.data, name), wcs=old.wcs, meta=header, unit=old.unit)
    image.notes = getattr(old, "notes", ())
    image.pixel_area = getattr(old, "pixel_area", None)
    if old.uncertainty is not None and not options.noise_kinds:
        values = options.plane_of(old.uncertainty.array)
        image.uncertainty = type(old.uncertainty)(values, unit=old.uncertainty.unit, copy=False)
        image.notes += () if isinstance(old, NotedData) else ("noise from its uncertainty",)
    own = {} if old.mask is None else {"mask": [(old.mask, header, "the array")]}
    return _with_noise_and_mask(image, options, lambda role: own.get(role, []), name)


def _with_noise_and_mask(
    image: NotedData, options: ImageOptions, find: Callable[[str], list[Pixels]], name: str
) -> NDData:
    """Add the arrays that the options give, or else those that ``find`` returns for each role."""

    def planes(role: str) -> list[Pixels]:
        option = getattr(options, role)
        if is_none(option):
            return []
        is_array = option is not None and not is_location(option)
        return [(option, fits.Header(), "the array given")] if is_array else find(role)

    image.notes += (f"plane {options.plane}",) * (options.plane is not None)
    kinds = options.noise_kinds or NOISE_KINDS
    for kind, (values, header, where) in ((x, found) for x in kinds for found in planes(x)):
        values = linear_pixels(options.plane_of(values), header)
        if options.noise_kinds or not _is_signed(values):
            image.uncertainty = NOISE_KINDS[kind](values, copy=False)
            image.notes += (f"{kind} from {where}",)
            break
        image.notes += (f"no {kind} from {where} (it has both signs)",)
    for number, (values, header, where) in enumerate(planes("mask")):
        if not number:  # the image's header or the first mask's may name the instrument
            header = first = clean_header(image.meta, header)
        flags = matching(options.plane_of(values), image.data, "mask")
        bad, rule = masks.bad_pixels(flags, first, header, options.bad_bits)
        if options.bad_bits is None and flags.ndim == 2 and flags.dtype.kind in "iu":
            masks.warn_if_sources_are_masked(image.data, flags, bad, name)
        image.mask = image.mask | bad if number else bad
        image.notes += (f"mask from {where} with {rule}",) * (flags.dtype != bool)
    return image


class ImageFile:
    """The chips of an open FITS file, read one at a time."""

    def __init__(self, path: PathLike, hdus: fits.HDUList, options: ImageOptions) -> None:
        self.path = as_path(path)
        self.hdus = hdus
        self.options = options
        with reading(path):
            self.planes = extensions.list_planes(hdus, options.plane is not None)
        if not self.planes and any(map(extensions.is_table, hdus)):
            raise RCAError(f"{path} {TABLE_FOR_IMAGE}")
        if not self.planes:
            raise RCAError(f"{path} holds no two-dimensional image. Give a file that does.")
        taken = list(map(str, options.locations))
        self.chips = extensions.science_planes(self.path, self.planes, options.extensions, taken)
        # Noise and masks may be paired with chips by their order, so all the chips are needed.
        role = self.chips[0].role
        self.all_chips = [
            plane
            for plane in self.planes
            if plane in self.chips or (plane.role == role and not any(map(plane.matches, taken)))
        ]
        is_one_of_several = len(self.all_chips) > 1 and extensions.is_mosaic(self.all_chips)
        self.is_mosaic = len(self.chips) > 1 or is_one_of_several

    def read(self, chip: Plane) -> NDData:
        """Return a chip with its noise, mask and WCS."""
        with reading(self.path):  # first, since astropy edits the header when it scales the pixels
            header = clean_header(self.hdus[0].header, self.hdus[chip.index].header)
        values, own, where = self._load(chip)
        data = linear_pixels(self.options.plane_of(values, str(self.path)), header)
        image = NotedData(data, wcs=_celestial_wcs(own, self.hdus), meta=header)
        image.notes = (where,)
        maps = [p for p in self.planes if (p.name.upper(), p.shape) == ("AREA", data.shape)]
        if len(maps) == 1 and maps[0] != chip:
            image.pixel_area = area_of_map(self._load(maps[0])[0], "extension AREA")
        return _with_noise_and_mask(image, self.options, partial(self._find, chip), str(self.path))

    def _find(self, chip: Plane, role: str) -> list[Pixels]:
        """Return a chip's noise or mask from where the options say, or else from its own file."""
        location = getattr(self.options, role)
        if location is None:
            offered = [plane for plane in self.planes if plane.role == role]
            if not (first := extensions.companion(self.path, chip, self.all_chips, offered)):
                return []
            # A Rubin mask of over 31 planes goes on in further extensions.
            is_rubin = not self.is_mosaic and masks.mask_planes(self.hdus[first.index].header)
            more = [p for p in offered if p.name == "MASK" and p.version != first.version]
            return [self._load(plane) for plane in ([first, *more] if is_rubin else [first])]
        if offered := [plane for plane in self.planes if plane.matches(location)]:
            return [self._load(self._fitting(chip, role, offered, self.path))]
        name = str(beside(location, self.path))
        path, ext = split_extension(name)
        if not os.path.exists(path):
            raise RCAError(
                f"The {role} {name!r} is neither a file nor an extension of {self.path}. "
                f"Its extensions are: {extensions.choices(self.planes)}."
            )
        with open_fits(path) as hdus, reading(path):
            planes = extensions.list_planes(hdus, self.options.plane is not None)
            planes = extensions.named_planes(path, planes, ext) if ext else planes
            offered = [plane for plane in planes if plane.role == role] or planes
            hdu = hdus[self._fitting(chip, role, offered, path).index]
            return [(_take(hdu), hdu.header, name)]

    def _fitting(self, chip: Plane, role: str, offered: list[Plane], path: Path) -> Plane:
        if plane := extensions.companion(path, chip, self.all_chips, offered):
            return plane
        raise RCAError(
            f"The {role} in {path} does not fit image {chip.label} of {self.path}: it has shapes "
            f"{[p.shape for p in offered]}, not {chip.shape}. Give the one that belongs to it."
        )

    def _load(self, plane: Plane) -> Pixels:
        with reading(self.path):
            hdu = self.hdus[plane.index]
            return _take(hdu), hdu.header, f"extension {plane.label}"


def _is_signed(values: np.ndarray) -> bool:
    """Whether values scatter about zero. One negative value for "no data" does not count."""
    sample = values.ravel()[:: values.size // 10_000 + 1]
    return len(np.unique(sample[sample < 0])) > max(2, MOST_NEGATIVE * len(np.unique(sample)))


def _take(hdu: Any) -> np.ndarray:
    """Return an extension's pixels in native byte order, leaving no cached copy."""
    if hdu.data is None:
        raise ValueError("an image has no pixels")  # `reading` names the file
    data = np.squeeze(hdu.data)
    del hdu.data
    return data if data.dtype.isnative else data.byteswap(True).view(data.dtype.newbyteorder())


def _celestial_wcs(header: fits.Header, hdus: fits.HDUList) -> WCS | None:
    try:
        with reading("the WCS"):
            try:
                wcs = WCS(header, hdus, naxis=2)
            except (ValueError, KeyError, MemoryError, fits.VerifyError):
                wcs = WCS(clean_header(header)).celestial
            return wcs if wcs.has_celestial else None
    except (RCAError, MemoryError):  # wcslib reports some bad headers as a lack of memory
        return None


def read_image(
    path: PathLike,
    ext: Extension | None = None,
    *,
    error: Any = None,
    variance: Any = None,
    weight: Any = None,
    mask: Any = None,
    bad_bits: int | None = None,
    plane: int | str | None = None,
) -> NDData:
    """Read a FITS image with its noise, mask and WCS.

    Parameters
    ----------
    path : path-like
        A FITS file, plain or compressed.
    ext : int, str or tuple, optional
        The image's extension: ``1``, ``"SCI"`` or ``("SCI", 2)``. A mosaic needs it.
    error, variance, weight : int, str, path-like or array, optional
        The extension, file or array that holds the standard deviation, the variance or the inverse
        variance. By default the extensions' names decide; ``"none"`` uses none.
    mask : int, str, path-like or array, optional
        Likewise for the flags of bad pixels.
    bad_bits : int, optional
        The flag bits that make a pixel bad. By default, all but those known to be harmless.
    plane : int or {"r", "g", "b"}, optional
        The plane of a colour cube, counted from 0.

    Returns
    -------
    `~astropy.nddata.NDData`
        The pixels, sky included, with the header as ``meta``. ``wcs`` is `None` if the header
        has no usable one.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> from astropy.io import fits
    >>> from rca_photutils import read_image
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fits.writeto(f"{folder}/rgb.fits", np.ones((3, 20, 30)))
    ...     read_image(f"{folder}/rgb.fits", plane="g").data.shape
    (20, 30)
    """
    options = ImageOptions(ext, error, variance, weight, mask, bad_bits, plane)
    with open_fits(path) as hdus:
        file = ImageFile(path, hdus, options)
        if len(file.chips) > 1:
            raise RCAError(
                f"{path} holds several images: {extensions.choices(file.chips)}. Give `ext`."
            )
        return file.read(file.chips[0])
