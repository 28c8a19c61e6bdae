"""From an image to its sources: remove the sky, find the peaks, estimate the seeing."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import NoStarsError, RCAError
from .._base.limits import MIN_STARS
from .._io.image import Image
from .._numerics.arrays import Array
from .cosmic_rays import measure_cores, spikes
from .peaks import Peaks, detect, smooth, smooth_lightly
from .seeing import FIRST_KERNEL, MIN_SNR, Seeing, at_least, estimate_seeing
from .sky import SKY_BOX_FWHMS, SkySubtracted, subtract_sky, without_padding

WIDE_PX = 4.5
LARGE_IMAGE_PIXELS = 2**21  # from here on, larger boxes are sampled to save time
# Wide, faint stars drown in the noise of single pixels. The image is binned until enough show.
MOST_BINNING = 16
ENOUGH_SUPPORT = 5  # stars
LEAST_SUPPORT = 1
GAIN = 1.5  # in support, that a coarser image must bring
LIFT = 1.15  # the same in its stars' significance


@dataclass(frozen=True)
class Detections:
    """An image less its sky, its peaks, and the shape of its stars."""

    name: str
    image: SkySubtracted
    peaks: Peaks
    seeing: Seeing
    fwhm_px: float | None = None  # the user's rough value


def detect_sources(image: Image, fwhm_px: float | None, near: Array | None = None) -> Detections:
    """Detect an image's sources. The seeing is judged ``near`` known stars, if there are any."""
    box_px = _sky_box_px(image, fwhm_px)
    look = _look(subtract_sky(image, box_px), fwhm_px, near)
    binned = None
    if _support(look, fwhm_px) < ENOUGH_SUPPORT:
        cleaned = replace(image, data=without_padding(image.data).copy())
        cleaned.data[spikes(look.image)] = np.nan
        binned = _binned_seeing(cleaned, look, fwhm_px, near)
        image = cleaned if binned else image
    seeing = binned or _required(look, image.name)
    needed_px = SKY_BOX_FWHMS * seeing.fwhm_px
    if binned or needed_px >= 1.5 * box_px:  # the stars were lifting the sky
        look = _look(subtract_sky(image, max(needed_px, box_px)), fwhm_px, near)
        seeing = binned or look.seeing or seeing
    peaks = look.peaks
    if binned or seeing.length_px > WIDE_PX:
        # One peak for each trail or doughnut, and fainter wide stars.
        peaks = detect(look.image, smooth(look.image.data, seeing.window), seeing.window)
    return Detections(image.name, look.image, peaks, seeing, fwhm_px)


def detect_above_sky(
    image: SkySubtracted, name: str, fwhm_px: float | None, near: Array | None
) -> Detections:
    """Find the peaks and estimate the seeing, where the sky is already gone."""
    look = _look(image, fwhm_px, near)
    return Detections(name, image, look.peaks, _required(look, name), fwhm_px)


@dataclass(frozen=True)
class _Look:
    """What an image shows with no knowledge of the PSF."""

    image: SkySubtracted
    peaks: Peaks
    seeing: Seeing | None


def _sky_box_px(image: Image, fwhm_px: float | None) -> float:
    least = 32 if image.data.size < LARGE_IMAGE_PIXELS else 96
    return max(least, SKY_BOX_FWHMS * (fwhm_px or 0))


def _look(image: SkySubtracted, fwhm_px: float | None, near: Array | None) -> _Look:
    smoothed = smooth_lightly(image.data)
    peaks = detect(image, smoothed, FIRST_KERNEL)
    seeing = None
    if near is not None and len(peaks.xy):
        close = KDTree(near).query(peaks.xy)[0] < 3
        if close.sum() > len(near) / 3:  # a doughnut has no peak at its centre
            listed = Peaks(peaks.xy[close], peaks.snr[close], peaks.correlation)
            seeing = estimate_seeing(image, smoothed, listed, fwhm_px)
    return _Look(image, peaks, seeing or estimate_seeing(image, smoothed, peaks, fwhm_px))


def _required(look: _Look, name: str) -> Seeing:
    if look.seeing:
        return look.seeing
    what = "only single pixels, blends or cut-off sources" if len(look.peaks.xy) else "no sources"
    raise NoStarsError(
        f"Found no stars in {name}: it shows {what} above the noise. Check that this is the "
        "science image (`ext`), or use a deeper one."
    )


def _binned_seeing(
    image: Image, unbinned: _Look, fwhm_px: float | None, near: Array | None
) -> Seeing | None:
    """Return the seeing from a binned image, if its stars stand out far better than unbinned."""
    support = _support(unbinned, fwhm_px)
    seeing = None
    factor = 1
    while support < ENOUGH_SUPPORT and factor < MOST_BINNING and min(image.data.shape) >= 32:
        image = _binned(image)
        factor *= 2
        centre = (factor - 1) / 2  # of the first bin
        width = fwhm_px and fwhm_px / factor
        places = None if near is None else (near - centre) / factor
        try:
            look = _look(subtract_sky(image, _sky_box_px(image, width)), width, places)
        except RCAError:  # too much of it is masked
            break
        if not look.seeing or len(look.seeing.examples) < MIN_STARS:
            continue
        examples = look.seeing.examples * factor + centre
        # Binning lifts wide stars out of the noise, but not clumps out of a crowd.
        before = _snr_at(unbinned.peaks, examples, factor * look.seeing.fwhm_px / 2)
        is_lifted = np.median(before / _snr_at(look.peaks, look.seeing.examples)) < 1 / LIFT
        if is_lifted and (found := _support(look, width)) > max(GAIN * support, LEAST_SUPPORT):
            support = found
            bins = (factor**2 - 1) / 12 * np.eye(2)  # the variance that binning added
            covariance = at_least(look.seeing.covariance * factor**2 - bins, 1)
            seeing = Seeing(covariance, examples)
    return seeing


def _support(look: _Look, fwhm_px: float | None) -> float:
    """Count the seeing's examples: a faint one for little, and one beyond doubt for three."""
    if not look.seeing or (fwhm_px and not 0.5 < look.seeing.length_px / fwhm_px < 3):
        return 0
    examples = look.seeing.examples
    snr = _snr_at(look.peaks, examples)
    cores = measure_cores(look.image, examples)
    beyond_doubt = cores.is_resolved & (snr > 2 * MIN_SNR)
    return float(cores.spills @ np.minimum(snr / MIN_SNR, 1) ** 4 + 2 * beyond_doubt.sum())


def _snr_at(peaks: Peaks, xy: Array, reach: float = np.inf) -> Array:
    """Return the significance of the nearest peaks, or 0 where none is within ``reach``."""
    return np.append(peaks.snr, 0)[KDTree(peaks.xy).query(xy, distance_upper_bound=reach)[1]]


def _binned(image: Image) -> Image:
    """Average the usable pixels 2 x 2."""
    height, width = np.array(image.data.shape) // 2 * 2
    corners = np.array([image.data[y:height:2, x:width:2] for y in (0, 1) for x in (0, 1)])
    count = (~np.isnan(corners)).sum(0, dtype=np.float32)
    return Image(image.name, np.nansum(corners, 0) / np.where(count > 1, count, np.nan))
