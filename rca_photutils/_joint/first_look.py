"""What a frame shows before any PSF is known: its seeing, and the stars that will align it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import NoStarsError
from .._detection.shapes import measure
from .._detection.sources import detect_sources
from .._io.image import Image
from .._numerics.arrays import Array
from .._photometry.exposure import Exposure
from .._photometry.star_list import SATURATED, UNLISTED, StarList
from .alignment import Guides

MOST_PEAKS = 400  # ample for a cubic distortion, which has 10 terms, even if half are hot pixels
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
    found = detect_sources(image, fwhm_px)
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
