"""What a frame shows before any PSF is known: its seeing, and the stars that will align it."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy.spatial import KDTree

from .._base.errors import NoStarsError
from .._detection.peaks import detect, smooth_lightly
from .._detection.seeing import FIRST_KERNEL, MIN_SNR, estimate_seeing
from .._detection.shapes import measure
from .._detection.sky import SkySubtracted, sparse_sample
from .._detection.sources import WIDE_PX, Detections, detect_sources
from .._io.image import Image
from .._numerics.arrays import Array
from .._photometry.exposure import Exposure
from .._photometry.sky import cell_medians, enlarge
from .._photometry.star_list import SATURATED, UNLISTED, StarList
from .alignment import Guides

MOST_PEAKS = 400  # ample for a cubic distortion, which has 10 terms, even if half are hot pixels
SEEING_PEAKS = 80  # give the seeing to about 2%,
FEWEST_EXAMPLES = 12  # if this many of them agree
SKY_CELL_PX = 45  # ten times the FWHM of the widest stars that are detected quickly
GUIDE_SIGMA = 6.0
SURE_SIGMA = 10.0  # from here on, its moments tell a star from a hot pixel or a trail
SPIKE_WIDTH = 0.65  # of the stars': a cosmic ray or a hot pixel is narrower
STAR_LIKE = 0.2  # a star's moments are within this of the others', in units of the window
CENTROID_ERROR_FWHMS = 0.02  # that neighbours and the pixels' phase leave, however bright the star


@dataclass(frozen=True)
class FirstLook:
    """One frame's bright sources, in its own pixels and the unit of its `Exposure`."""

    guides: Guides
    stars: StarList  # the guides that are surely stars
    covariance: Array  # of the Gaussian that resembles them
    unit: float


def first_look(image: Image, exposure: Exposure, fwhm_px: float | None) -> FirstLook:
    """Measure the seeing, and the centroids and rough fluxes of the brightest sources."""
    found = _quick_detections(image, exposure, fwhm_px) or detect_sources(image, fwhm_px)
    seeing = found.seeing
    window = seeing.window
    examples = measure(found.image, seeing.examples, window)
    peaks = found.peaks.xy[found.peaks.snr >= min(GUIDE_SIGMA, found.peaks.snr.max(initial=0))]
    sources = measure(found.image, np.r_[seeing.examples[:1], peaks[:MOST_PEAKS]], window)
    is_wide = sources.fwhm_px(window) > SPIKE_WIDTH * np.median(examples.fwhm_px(window))
    sources = sources[is_wide & (sources.snr > GUIDE_SIGMA)]
    if not len(sources):
        raise NoStarsError(f"Found no stars in {image.name} that could align it.")
    sources = sources[np.argsort(-sources.flux, kind="stable")]
    fwhm = max(seeing.fwhm_px, 1.5)  # sharper stars have no better centroids
    # Two peaks of one source lead to the same centroid.
    repeats = KDTree(sources.xy).query_pairs(fwhm / 2, output_type="ndarray")[:, 1]
    sources = sources[np.setdiff1d(np.arange(len(sources)), repeats)]

    # A Gaussian window holds this share of a Gaussian star.
    share = np.sqrt(np.linalg.det(window) / np.linalg.det(window + seeing.covariance))
    stars = StarList.at(sources.xy, sources.flux / share / exposure.unit)
    is_saturated = stars.values_in(exposure.is_saturated)
    stars.row[:] = np.where(is_saturated, SATURATED, UNLISTED)
    error = fwhm * np.hypot(1 / sources.snr, CENTROID_ERROR_FWHMS)
    is_like = np.abs(sources.moments - np.median(examples.moments, 0)).max(1) < STAR_LIKE
    return FirstLook(
        guides=Guides(stars.xy, error, stars.flux, image.data.shape, fwhm, image.wcs),
        stars=stars[is_saturated | (is_like & (sources.snr > SURE_SIGMA))],
        covariance=seeing.covariance,
        unit=exposure.unit,
    )


def _quick_detections(image: Image, exposure: Exposure, fwhm_px: float | None) -> Detections | None:
    """Detect with a rough sky and a sample of the peaks, if the stars are many and not wide."""
    data = np.where(exposure.is_usable | exposure.is_saturated, image.data, np.float32(np.nan))
    data -= enlarge(cell_medians(data, SKY_CELL_PX), data.shape)
    sigma = max(exposure.unit, mad_std(data[sparse_sample(data)], ignore_nan=True))
    noise = np.broadcast_to(np.float32(sigma), data.shape)
    above = SkySubtracted(data, noise, noise, exposure.level)
    smoothed = smooth_lightly(data)
    peaks = detect(above, smoothed, FIRST_KERNEL)
    step = max(1, int(np.sum(peaks.snr > MIN_SNR)) // SEEING_PEAKS)
    sample = replace(peaks, xy=peaks.xy[::step], snr=peaks.snr[::step])
    seeing = estimate_seeing(above, smoothed, sample, fwhm_px)
    if seeing is None or len(seeing.examples) < FEWEST_EXAMPLES or seeing.length_px > WIDE_PX:
        return None
    return Detections(image.name, above, peaks, seeing, fwhm_px)
