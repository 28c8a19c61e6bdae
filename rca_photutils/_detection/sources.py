"""From an image to its sources: remove the sky, find the peaks, estimate the seeing."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import NoStarsError, RCAError
from .._base.limits import MIN_STARS, SURE_STARS
from .._base.threads import in_parallel
from .._io.image import Image
from .._numerics.arrays import REAL, Array
from .._numerics.robust import MAD_TO_SIGMA, PEAK_SIGMA
from .averages import medians
from .cosmic_rays import measure_cores, spikes
from .mesh import bin_sums, rescaled, sparse_sample
from .peaks import all_maxima, matched_filter, merge_ties
from .saturation import saturation_level
from .seeing import MIN_SNR, Peaks, Seeing, at_least, estimate_seeing
from .sky import SkySubtracted, subtract_sky
from .strips import strips

SKY_CELL_FWHMS = 10  # stars lift a smaller cell
WIDE_PX = 4.5  # twice the first kernel's width: wider stars are found better with their own
LARGE_IMAGE_PIXELS = 2**21  # from here on, larger cells are sampled to save time
# Wide, faint stars drown in the noise of single pixels. The image is binned until enough show.
MOST_BINNING = 16  # the widest stamp is then eight pixels
GAIN = 1.5  # in the count of stars, that a coarser image must bring


@dataclass(frozen=True)
class Detections:
    """An image less its sky, its peaks, and the shape of its stars."""

    name: str
    image: SkySubtracted
    peaks: Peaks
    seeing: Seeing
    saturation: float  # sky included
    fwhm_px: float | None = None  # the user's rough value, or that of the stars on other chips
    fwhm_scatter: float | None = None  # the latter's from chip to chip, as a share


def detect_sources(image: Image, fwhm_px: float | None, near: Array | None = None) -> Detections:
    """Detect an image's sources. The seeing is judged ``near`` known stars, if there are any."""
    cell_px = _sky_cell_px(image, fwhm_px)
    flat = subtract_sky(image, cell_px)
    peaks, seeing = _peaks_and_seeing(flat, fwhm_px, near)
    binned = None
    if (count := _count_stars(flat, peaks, seeing, fwhm_px)) < SURE_STARS:
        cleaned = replace(image, data=flat.pixels.copy())
        cleaned.data[spikes(flat)] = np.nan
        if binned := _binned_seeing(cleaned, count, fwhm_px, near):
            image, seeing = cleaned, binned
    if seeing and (binned or SKY_CELL_FWHMS * seeing.fwhm_px >= 1.5 * cell_px):
        flat = subtract_sky(image, max(SKY_CELL_FWHMS * seeing.fwhm_px, cell_px))  # stars lifted it
        if not binned:
            peaks, again = _peaks_and_seeing(flat, fwhm_px, near)
            seeing = again or seeing
    if seeing and (binned or seeing.length_px > WIDE_PX):
        peaks = _peaks(flat, seeing.window)  # one for each trail or doughnut, and fainter stars
    return _detections(image, flat, peaks, seeing, fwhm_px)


def detect_above_sky(image: Image, noise: float, fwhm_px: float | None, near: Array) -> Detections:
    """Detect the sources of an image that has no sky, and one level of noise."""
    flat = SkySubtracted(image.data, np.zeros((1, 1), REAL), np.full((1, 1), noise, REAL))
    return _detections(image, flat, *_peaks_and_seeing(flat, fwhm_px, near), fwhm_px)


def _detections(
    image: Image, flat: SkySubtracted, peaks: Peaks, seeing: Seeing | None, fwhm_px: float | None
) -> Detections:
    if seeing is None:
        what = "only single pixels, blends or cut-off sources" if len(peaks.xy) else "no sources"
        raise NoStarsError(
            f"Found no stars in {image.name}: it shows {what} above the noise. Check that this is "
            "the science image (`ext`), or use a deeper one."
        )
    saturation = saturation_level(image, flat.level, flat.typical_noise)
    return Detections(image.name, flat, peaks, seeing, saturation, fwhm_px)


def _sky_cell_px(image: Image, fwhm_px: float | None) -> float:
    least = 32 if image.data.size < LARGE_IMAGE_PIXELS else 96
    return max(least, SKY_CELL_FWHMS * (fwhm_px or 0))


def _peaks_and_seeing(
    image: SkySubtracted, fwhm_px: float | None, near: Array | None
) -> tuple[Peaks, Seeing | None]:
    peaks = _peaks(image, np.eye(2))  # the kernel that `estimate_seeing` expects
    seeing = None
    if near is not None and len(peaks.xy):
        close = KDTree(near).query(peaks.xy)[0] < 3
        if close.sum() > len(near) / 3:  # a doughnut has no peak at its centre
            listed = Peaks(peaks.xy[close], peaks.snr[close], peaks.correlation)
            seeing = estimate_seeing(image, listed, fwhm_px)
    return peaks, seeing or estimate_seeing(image, peaks, fwhm_px)


def _peaks(image: SkySubtracted, covariance: Array) -> Peaks:
    """Return the peaks that a Gaussian filter of this covariance finds, a strip at a time."""
    half = int(np.ceil(3 * np.sqrt(covariance.max())))
    offsets = np.stack(np.meshgrid(*[np.arange(-half, half + 1)] * 2), -1)
    kernel = np.exp(-((offsets @ np.linalg.inv(covariance)) * offsets).sum(-1) / 2)
    reach = max(1, round(np.sqrt(np.linalg.eigvalsh(covariance)[0])))
    sampled_rows, sampled_columns = sparse_sample(image.pixels)
    ys = np.arange(image.shape[0])[sampled_rows]

    def search(own: slice) -> tuple[Array, ...]:
        top = max(0, own.start - half - reach)
        sigmas = image.in_sigmas(slice(top, own.stop + half + reach))
        significance = matched_filter(sigmas, None, kernel / np.linalg.norm(kernel)).gradient
        xy, is_tied = all_maxima(significance, PEAK_SIGMA, reach)
        is_own = (own.start <= top + xy[:, 1]) & (top + xy[:, 1] < own.stop)
        (x, y), rows = xy[is_own].T, ys[(own.start <= ys) & (ys < own.stop)]
        is_known = ~np.isnan(image.pixels[rows, sampled_columns])
        sample = significance[rows - top, sampled_columns][is_known]
        return np.c_[x, top + y], is_tied[is_own], significance[y, x], sample

    parts = in_parallel(
        search, strips(image.shape, 16 * (half + reach))
    )  # the margins add an eighth
    xy, is_tied, snr, sample = map(np.concatenate, zip(*parts, strict=True))
    # Resampling correlates the noise, and then the filter removes less of it.
    scatter = MAD_TO_SIGMA * medians(np.abs(sample - medians(sample))) if sample.size else 1
    correlation = float(np.clip(scatter, 1, kernel.sum() / np.linalg.norm(kernel)))
    rows = merge_ties(xy, is_tied, image.shape, reach)
    rows = rows[snr[rows] > PEAK_SIGMA * correlation]
    rows = rows[np.argsort(-snr[rows], kind="stable")]
    return Peaks(xy[rows], snr[rows].astype(float) / correlation, correlation)


def _binned_seeing(
    image: Image, count: float, fwhm_px: float | None, near: Array | None
) -> Seeing | None:
    """Return the seeing from a binned image, if that shows far more than this count of stars."""
    best = None
    factor, shape = 1, image.data.shape
    while count < SURE_STARS and factor < MOST_BINNING and min(image.data.shape) >= 32:
        known = bin_sums(image.data, 2, np.isfinite)
        total = bin_sums(image.data, 2, lambda pixels: np.where(np.isnan(pixels), 0, pixels))
        image = Image(image.name, total / np.where(known > 1, known, np.nan))
        factor *= 2
        width = fwhm_px and fwhm_px / factor
        try:
            flat = subtract_sky(image, _sky_cell_px(image, width))
        except RCAError:  # too much of it is masked
            break
        places = None if near is None else rescaled(near, shape, flat.shape)
        peaks, seeing = _peaks_and_seeing(flat, width, places)
        found = _count_stars(flat, peaks, seeing, width)
        if seeing and len(seeing.examples) >= MIN_STARS and found > max(GAIN * count, 1):
            count = found
            bins = (factor**2 - 1) / 12 * np.eye(2)  # the variance that binning added
            covariance = at_least(seeing.covariance * factor**2 - bins, 1)
            best = Seeing(covariance, rescaled(seeing.examples, flat.shape, shape))
    return best


def _count_stars(
    image: SkySubtracted, peaks: Peaks, seeing: Seeing | None, fwhm_px: float | None
) -> float:
    """Count the seeing's examples: a faint one for little, and one beyond doubt for three."""
    if not seeing or (fwhm_px and not 0.5 < seeing.length_px / fwhm_px < 3):
        return 0
    snr = peaks.snr[KDTree(peaks.xy).query(seeing.examples)[1]]
    cores = measure_cores(image, seeing.examples)
    beyond_doubt = cores.is_resolved & (snr > 2 * MIN_SNR)
    return float(cores.is_wide @ np.minimum(snr / MIN_SNR, 1) ** 4 + 2 * beyond_doubt.sum())
