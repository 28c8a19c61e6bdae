"""What a frame shows before any PSF is known: its seeing, and the stars that will align it."""

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import NoStarsError
from .._detection.shapes import measure
from .._detection.sources import detect_sources
from .._io.image import Image
from .._numerics.robust import SURE_SIGMA
from .._photometry.exposure import Exposure
from .._photometry.measured import without_pixels
from .._photometry.star_list import SATURATED, UNLISTED, StarList
from .frames import Frame

MOST_GUIDES = 400  # ample for a cubic distortion, which has 10 terms, even if half are hot pixels
GUIDE_SIGMA = 6.0  # noise does not reach this in a billion pixels
SPIKE_SHARPNESS = 0.35  # a cosmic ray or a hot pixel is narrower than the stars by this share
STAR_LIKE = 0.2  # a star's moments are within this of the others', in units of the window
CENTROID_ERROR_FWHMS = 0.02  # that neighbours and the pixels' phase leave, however bright the star


def first_look(image: Image, exposure: Exposure, fwhm_px: float | None) -> Frame:
    """Measure the seeing, and the centroids and rough fluxes of the brightest sources."""
    found = detect_sources(image, fwhm_px)
    seeing = found.seeing
    window = seeing.window
    examples = measure(found.image, seeing.examples, window)
    peaks = found.peaks.xy[found.peaks.snr >= GUIDE_SIGMA][:MOST_GUIDES]
    sources = measure(found.image, np.r_[seeing.examples[:1], peaks], window)
    sharpness = 1 - sources.fwhm_px(window) / np.median(examples.fwhm_px(window))
    sources = sources[(sharpness < SPIKE_SHARPNESS) & (sources.snr > GUIDE_SIGMA)]
    if not len(sources):
        raise NoStarsError(f"Found no stars in {image.name} that could align it.")
    sources = sources[np.argsort(-sources.flux, kind="stable")]
    fwhm = max(seeing.fwhm_px, 1.5)  # sharper stars have no better centroids
    # Two peaks of one source lead to the same centroid.
    repeats = KDTree(sources.xy).query_pairs(fwhm / 2, output_type="ndarray")[:, 1]
    sources = sources[np.setdiff1d(np.arange(len(sources)), repeats)]

    # A Gaussian window holds this share of a Gaussian star.
    share = np.sqrt(np.linalg.det(window) / np.linalg.det(window + seeing.covariance))
    guides = StarList.at(sources.xy, sources.flux / share / exposure.unit)
    is_saturated = guides.values_in(exposure.is_saturated)
    guides.row[:] = np.where(is_saturated, SATURATED, UNLISTED)
    is_like = np.abs(sources.moments - np.median(examples.moments, 0)).max(1) < STAR_LIKE
    return Frame(
        image=without_pixels(image),
        shape=image.data.shape,
        unit=exposure.unit,
        guides=guides,
        guide_error=fwhm * np.hypot(1 / sources.snr, CENTROID_ERROR_FWHMS),
        stars=guides[is_saturated | (is_like & (sources.snr > SURE_SIGMA))],
        covariance=seeing.covariance,
        fwhm=fwhm,
    )
