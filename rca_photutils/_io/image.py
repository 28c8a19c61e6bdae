"""One image in one form, whether it came as a file, an array or NDData."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.units import UnitsError
from astropy.wcs import WCS

from .._base.errors import RCAError
from .._base.limits import MAX_IMAGE_PIXELS, MIN_STAMP_SIZE, MIN_STARS
from . import headers, times, units
from .headers import HeaderValue, clean_header, first_positive, keyword
from .instruments import SATURATION_CARDS
from .pixel_area import PixelArea, area_of_wcs, needs_area

ABSURD_VALUE = 1e29  # pipelines write -1e30 and the like for "no data"
POWERS = {StdDevUncertainty: 1, VarianceUncertainty: 2, InverseVariance: -2}  # of sigma
# An error map holds photon noise if it rises at the brightest peaks of the image.
TILES = 8  # along each side; each gives one peak, so that one star cannot decide
ERROR_RISE = 1.1  # a smaller rise matters little
WEIGHT_RISE = 1.5  # a stack's weights also dip where stars' cores were taken for cosmic rays


@dataclass(frozen=True)
class Image:
    """Our own float32 copy of the pixels, NaN where unusable, and what their header says."""

    name: str
    data: np.ndarray
    error: np.ndarray | None = None  # one sigma; 0 where it is unknown
    error_is_relative: bool = False  # weight maps often have an arbitrary scale
    saturation: float | None = None
    gain: float | None = None  # electrons per unit
    wcs: Any = None
    notes: tuple[str, ...] = ()  # what was assumed, for the user
    header: fits.Header = field(default_factory=fits.Header)
    unit: str | None = None
    seconds: float | None = None  # of exposure
    time: HeaderValue | None = None  # the MJD of mid-exposure, in UTC
    filter: str | None = None
    zero_point: HeaderValue | None = None  # the magnitude of a flux of one
    pixel_area: PixelArea | None = None  # if the zero point needs it

    @property
    def mjd(self) -> float | None:
        """The MJD of mid-exposure, if it is known."""
        return self.time.value if self.time and np.isfinite(self.time.value) else None

    @property
    def lacks_area(self) -> bool:
        """Whether its zero point needs the pixels' areas, and they are unknown."""
        may_be_drizzled = keyword(self.header, "DRIZCORR") == "COMPLETE"  # so do drizzle's inputs
        return self.pixel_area is None and needs_area(self.header) and not may_be_drizzled

    @cached_property
    def error_has_photons(self) -> bool:
        """Whether the error map holds the sources' own noise. Drizzle's and SWarp's do not."""
        if self.error is None:
            return False
        step = 2 * max(1, round(np.sqrt(self.data.size) / 2000))  # one colour of a Bayer frame
        peaks = []
        for data, error in zip(_tiles(self.data, step), _tiles(self.error, step), strict=True):
            known = (error > 0) & ~np.isnan(data)
            if known.any():
                top = data[known].argmax()
                peaks.append((data[known][top], error[known][top] / np.median(error[known])))
        rises = [rise for _, rise in sorted(peaks)[-MIN_STARS:]] or [1]
        return bool(np.median(rises) > (WEIGHT_RISE if self.error_is_relative else ERROR_RISE))


def _tiles(plane: np.ndarray, step: int) -> list[np.ndarray]:
    strips = np.array_split(plane[::step, ::step], TILES)
    return [tile for strip in strips for tile in np.array_split(strip, TILES, axis=1)]


class NotedData(NDData):
    """`NDData` with a clean header, that says where its noise and mask came from."""

    notes: tuple[str, ...] = ()
    pixel_area: PixelArea | None = None  # from the file's own map


def as_nddata(image: Any) -> NDData:
    """Wrap an array, a masked array, a Quantity or an HDU."""
    if isinstance(image, fits.ImageHDU | fits.PrimaryHDU | fits.CompImageHDU):
        return NDData(np.asarray(image.data), meta=image.header)
    if isinstance(image, CCDData) and isinstance(image.wcs, WCS):
        image = copy.copy(image)
        image.meta = times.with_cards_of_wcs(clean_header(image.meta), image.wcs)
    if isinstance(image, NDData):
        return image
    if (pixels := np.asanyarray(image)).dtype == object:
        raise RCAError(
            f"A {type(image).__name__} is not an image. Give a file, an array or NDData."
        )
    return NDData(pixels)


def as_image(
    given: Any,
    name: str = "the image",
    saturation: float | None = None,
    gain: float | None = None,
    copy: bool = True,
) -> Image:
    """Convert whatever holds pixels. ``saturation`` and ``gain`` override the header's."""
    image = as_nddata(given)
    data, error = _usable_pixels(image, name, copy)
    header = image.meta if isinstance(image, NotedData) else clean_header(image.meta)
    if (overscan := headers.overscan(header, data)) is not None:
        data[overscan] = np.nan
    unit = str(image.unit or keyword(header, "BUNIT", "")).strip() or None
    level = first_positive(header, SATURATION_CARDS)
    if level is None and image.data.dtype.kind in "iu":
        level = HeaderValue(float(np.iinfo(image.data.dtype).max), "from the data type")
    level = HeaderValue(saturation, "as given") if saturation else level
    electrons = HeaderValue(gain, "as given") if gain else units.gain(header, unit)
    time = times.mid_exposure(header)
    zero_point = units.zero_point(header, unit, image.wcs)
    area = getattr(image, "pixel_area", None)
    area = area or area_of_wcs(header, unit, image.wcs, data.shape, zero_point is not None)
    notes = [
        *getattr(image, "notes", ()),
        "noise from the sky" if error is None else None,
        "no mask" if image.mask is None else None,
        None if overscan is None else "overscan left out",
        f"pixel areas {area}" if area else None,
        time.doubt if time else None,
        f"gain {electrons or 'not stated'}",
        f"saturation {level or 'not stated'}",
    ]
    return Image(
        name=name,
        data=data,
        error=error,
        error_is_relative=isinstance(image.uncertainty, InverseVariance),
        saturation=level.value if level else None,
        gain=electrons.value if electrons else None,
        wcs=image.wcs,
        notes=tuple(filter(None, notes)),
        header=header,
        unit=unit,
        seconds=times.exposure_seconds(header),
        time=time,
        filter=headers.filter_name(header),
        zero_point=zero_point,
        pixel_area=area,
    )


def _usable_pixels(image: NDData, name: str, copy: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the pixels with NaN for the bad ones, and their standard deviation."""
    pixels = image.data
    if pixels.dtype.kind not in "iuf" or np.squeeze(pixels).ndim != 2:
        raise RCAError(
            f"Expected a two-dimensional image of numbers, but {name} has shape {pixels.shape} "
            f"and type {pixels.dtype}. For a colour cube, choose a `plane`; for a cube of stamps, "
            "give their positions as `catalog`."
        )
    if pixels.size > MAX_IMAGE_PIXELS or min(np.squeeze(pixels).shape) < MIN_STAMP_SIZE:
        raise RCAError(
            f"The shape of {name} is {pixels.shape}. Give an image at least {MIN_STAMP_SIZE} "
            f"pixels wide and of at most {MAX_IMAGE_PIXELS:,} pixels."
        )
    data = as_float32(pixels, copy)
    if image.mask is not None:
        data[broadcast_like(image.mask, data, "mask").astype(bool, copy=False)] = np.nan
    error = _sigma(image, data)
    if error is not None:
        data[~np.isfinite(error) | ((error == 0) & (data == 0))] = np.nan
    if np.isnan(np.fmax.reduce(data, None)):
        raise RCAError(
            f"All pixels of {name} are masked, NaN or of zero weight. A mask marks bad pixels "
            "with non-zero values: check it, or set it aside (`mask='none'`, "
            "`weight='none'`, `bad_bits`)."
        )
    return data, error


def as_float32(values: Any, copy: bool = True) -> np.ndarray:
    """Return without unit or degenerate axes, with NaN where masked or not a measurement."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.asarray(values).astype(np.float32, order="C", copy=copy)
    lowest = np.fmin.reduce(floats, None, initial=0)
    highest = np.fmax.reduce(floats, None, initial=0)
    if max(-lowest, highest) >= ABSURD_VALUE:  # seldom, and the search is slow
        floats[np.abs(floats) >= ABSURD_VALUE] = np.nan
    if np.ma.is_masked(values):
        floats[np.ma.getmaskarray(values)] = np.nan
    return np.squeeze(floats)


def broadcast_like(values: Any, data: np.ndarray, what: str) -> np.ndarray:
    """Return ``values`` in the shape of ``data``, or refuse them."""
    values = np.squeeze(values)
    if values.ndim and values.shape != data.shape:
        raise RCAError(
            f"The {what} has shape {values.shape}, but the data have shape {data.shape}. "
            "Give the one that belongs to them."
        )
    return np.broadcast_to(values, data.shape)


def _sigma(image: NDData, data: np.ndarray) -> np.ndarray | None:
    """Return any kind of uncertainty as a standard deviation in the image's unit."""
    uncertainty = image.uncertainty
    if uncertainty is None or uncertainty.array is None:
        return None
    power = next((p for kind, p in POWERS.items() if isinstance(uncertainty, kind)), None)
    if uncertainty.uncertainty_type == "weights":  # photutils' own kind, 1 / sigma
        power = -1
    if power is None:
        raise RCAError(
            "The image's uncertainty does not say what it is. Wrap it in StdDevUncertainty, "
            "VarianceUncertainty or InverseVariance."
        )
    values = broadcast_like(uncertainty.array, data, "uncertainty")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # In the stored precision: the variance of small units underflows float32.
        sigma = np.power(values, 1 / power)
    sigma[values < 0] = np.nan
    if uncertainty.unit is not None and image.unit is not None:
        try:
            sigma *= (uncertainty.unit ** (1 / power)).to(image.unit)
        except UnitsError as error:
            raise RCAError(
                f"The uncertainty is in {uncertainty.unit} and the image in {image.unit}. "
                "Give them matching units."
            ) from error
    return as_float32(sigma, copy=False)
