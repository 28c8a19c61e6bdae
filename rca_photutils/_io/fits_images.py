"""An image with its noise, mask and WCS, from a FITS file or from memory."""

import os
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from .._base.atomic import PathLike, as_path
from .._base.errors import RCAError
from .._base.reading import open_fits, reading
from . import extensions, masks
from .extensions import Extension, ExtensionName
from .files import fill_pattern, is_path, split_extension
from .headers import clean_header, linear_pixels, text
from .image import NotedData, as_nddata, broadcast_like
from .options import NOISE_KINDS, ImageOptions, is_location, is_none
from .pixel_area import area_of_map

MOST_NEGATIVE = 0.25  # of its distinct values: an error map has none, a noise realization half
SHARED_WCS_CARDS = ("WAT1_", "WAT2_", "RADESYS", "RADECSYS", "EQUINOX")
TABLE_FOR_IMAGE = "holds a table, not an image. Give the image, and the table as `catalog`."

Pixels = tuple[np.ndarray, fits.Header, str]  # an image's values and header, and where it was found


def from_memory(given: Any, options: ImageOptions, name: str) -> NDData:
    """Apply the options to an image that is not in a FITS file."""
    if options.ext is not None or any(map(is_path, options.locations)):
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

    def find(role: str) -> list[Pixels]:
        values = getattr(options, role)
        values = old.mask if values is None and role == "mask" else values
        return [] if values is None or is_none(values) else [(values, fits.Header(), "the array")]

    return _with_noise_and_mask(image, options, find, name)


def _with_noise_and_mask(
    image: NotedData, options: ImageOptions, find: Callable[[str], list[Pixels]], name: str
) -> NDData:
    """Add the maps that ``find`` returns for each role."""
    image.notes += (f"plane {options.plane}",) * (options.plane is not None)
    kinds = options.noise_kinds or NOISE_KINDS
    for kind, (values, header, where) in ((x, found) for x in kinds for found in find(x)):
        values = linear_pixels(options.plane_of(values), header)
        if options.noise_kinds or not _is_signed(values):
            image.uncertainty = NOISE_KINDS[kind](values, copy=False)
            image.notes += (f"{kind} from {where}",)
            break
        image.notes += (f"no {kind} from {where} (it has both signs)",)
    for number, (values, header, where) in enumerate(find("mask")):
        if not number:  # the image's header or the first mask's may name the instrument
            header = first = clean_header(image.meta, header)
        flags = broadcast_like(options.plane_of(values), image.data, "mask")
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
        self.images = extensions.list_images(self.path, hdus, options.plane is not None)
        if not self.images and any(map(extensions.is_table, hdus)):
            raise RCAError(f"{path} {TABLE_FOR_IMAGE}")
        if not self.images:
            raise RCAError(f"{path} holds no two-dimensional image. Give a file that does.")
        free = [x for x in self.images if not any(map(x.is_named, options.locations))]
        if options.extensions in ([], ["all"]):
            self.chips = extensions.evident_chips(self.path, free, bool(options.extensions))
        else:
            named = (extensions.named(self.path, self.images, ext) for ext in options.extensions)
            self.chips = list(dict.fromkeys(chain(*named)))
        # Noise and masks may be paired with chips by their order, so all the chips are needed.
        alike = [x for x in free if x.role == self.chips[0].role]
        self.all_chips = [x for x in self.images if x in self.chips or x in alike]
        self.is_mosaic = len(self.chips) > 1 or extensions.is_mosaic(self.all_chips)

    def read(self, chip: Extension) -> NDData:
        """Return a chip with its noise, mask and WCS."""
        with reading(self.path):  # first, since astropy edits the header when it scales the pixels
            header = clean_header(self.hdus[0].header, chip.hdu.header)
        data = linear_pixels(self.options.plane_of(chip.pixels(), str(self.path)), header)
        image = NotedData(data, wcs=_celestial_wcs(chip.hdu.header, self.hdus), meta=header)
        image.notes = (f"extension {chip.label}",)
        if image.wcs is None and text(chip.hdu.header, "CTYPE1")[:4] in ("RA--", "DEC-", "GLON"):
            image.notes += ("its WCS is unreadable",)
        maps = [x for x in self.images if (x.name.upper(), x.shape) == ("AREA", data.shape)]
        if len(maps) == 1 and maps[0] != chip:
            image.pixel_area = area_of_map(maps[0].pixels(), "extension AREA")
        return _with_noise_and_mask(image, self.options, partial(self._find, chip), str(self.path))

    def _find(self, chip: Extension, role: str) -> list[Pixels]:
        """Return a chip's noise or mask from where the options say, or else from its own file."""
        location = getattr(self.options, role)
        if location is None:
            maps = [x for x in self.images if x.role == role]
            found = extensions.describing(chip, self.all_chips, maps)
            if found and not self.is_mosaic and masks.named_flags(found[0].hdu.header):
                # A Rubin mask of over 31 flags goes on in further extensions.
                found += [x for x in maps if x.name == "MASK" and x.version != found[0].version]
            return [(x.pixels(), x.hdu.header, f"extension {x.label}") for x in found]
        if is_none(location):
            return []
        if not is_location(location):
            return [(location, fits.Header(), "the array")]
        if maps := [x for x in self.images if x.is_named(location)]:
            return self._chosen(chip, role, maps)
        name = str(fill_pattern(location, self.path))
        path, ext = split_extension(name)
        if not os.path.exists(path):
            raise RCAError(
                f"The {role} {name!r} is neither a file nor an extension of {self.path}. "
                f"Its extensions are: {extensions.choices(self.images)}."
            )
        with open_fits(path) as hdus:
            maps = extensions.list_images(path, hdus, self.options.plane is not None)
            maps = extensions.named(path, maps, ext) if ext else maps
            return self._chosen(chip, role, [x for x in maps if x.role == role] or maps, name)

    def _chosen(self, chip: Extension, role: str, maps: list[Any], file: str = "") -> list[Pixels]:
        if not (found := extensions.describing(chip, self.all_chips, maps)):
            raise RCAError(
                f"The {role} in {file or self.path} does not fit {self.path}[{chip.label}]: it has "
                f"shapes {[x.shape for x in maps]}, not {chip.shape}. Give the one that does."
            )
        return [(x.pixels(), x.hdu.header, file or f"extension {x.label}") for x in found]


def _is_signed(values: np.ndarray) -> bool:
    """Whether values scatter about zero. One negative value for "no data" does not count."""
    sample = values.ravel()[:: values.size // 10_000 + 1]
    return len(np.unique(sample[sample < 0])) > max(2, MOST_NEGATIVE * len(np.unique(sample)))


def _celestial_wcs(header: fits.Header, hdus: fits.HDUList) -> WCS | None:
    try:
        with reading("the WCS"):
            # A mosaic keeps what its chips share in the primary header. wcslib reads WAT in order.
            shared = [x for x in hdus[0].header.cards if x.keyword.startswith(SHARED_WCS_CARDS)]
            header = fits.Header([*(x for x in shared if x.keyword not in header), *header.cards])
            try:
                wcs = WCS(header, hdus, naxis=2)
            except (ValueError, KeyError, MemoryError, fits.VerifyError):
                wcs = WCS(clean_header(header)).celestial
            return wcs if wcs.has_celestial else None
    except (RCAError, MemoryError):  # wcslib reports some bad headers as a lack of memory
        return None


def read_image(
    path: PathLike,
    ext: ExtensionName | None = None,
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
