"""Which of the measurable sources are no stars, or are stars that are too bright or too faint."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import warn
from .._base.limits import SURE_STARS
from .._detection.cosmic_rays import measure_cores
from .._detection.seeing import Seeing
from .._detection.shapes import Shapes
from .._detection.sources import Detections
from .._numerics.arrays import Array
from .._numerics.robust import GOOD_SNR
from .galaxies import stars_below
from .locus import Locus, flux_limit, stellar_locus

LOOSE_LOCUS = 0.12  # real stars agree several times better
SHARP_PX = 5  # wider stars are told from cosmic rays by their size alone
SATURATED = "saturated or non-linear"


@dataclass(frozen=True)
class Classified:
    """Why each source is left out, or an empty string, and the shape of those that are not."""

    reasons: Array
    seeing: Seeing


def classify(found: Detections, shapes: Shapes, offsets: Array, trusted: bool) -> Classified:
    """Mark the saturated sources and, unless all are ``trusted`` to be stars, the others.

    ``offsets`` lead from the image to the detector.
    """
    seeing = found.seeing
    correlation = found.peaks.correlation
    reasons = np.full(len(shapes), "", object)
    examples = KDTree(seeing.examples).query(shapes.xy)[0] < max(1.5, seeing.fwhm_px / 2)
    cores = measure_cores(found.image, shapes.xy)
    if not trusted and examples.any() and seeing.length_px < SHARP_PX:
        reasons[cores.unlike(examples)] = "too sharp"
    rows = np.flatnonzero(reasons == "")
    if not len(rows):
        return Classified(reasons, seeing)
    usable = replace(shapes, xy=shapes.xy + offsets)[rows]
    seeds = examples[rows] if examples[rows].any() else np.ones(len(rows), bool)
    locus = stellar_locus(usable, seeds, correlation)
    if not trusted and (below := stars_below(locus, usable, cores.is_resolved[rows])):
        widths = usable.fwhm_px(seeing.window)
        ratio = np.median(widths[below.members]) / np.median(widths[seeds])
        smaller = Seeing(seeing.covariance * ratio**2, shapes.xy[rows[below.members]])
        if not found.fwhm_px or _is_nearer(smaller, seeing, found.fwhm_px):
            locus = below
            seeing = smaller

    ceiling = found.saturation - found.image.level
    saturated = (usable.flux > flux_limit(usable, locus, ceiling)) | (usable.peak >= ceiling)
    if not trusted:
        reasons[rows] = _off_locus(locus, usable.depth / correlation, saturated)
        _warn_if_loose(locus, found.name)
    reasons[rows[saturated & (locus.members | (locus.swelling > 0))]] = SATURATED
    return Classified(reasons, seeing)


def _is_nearer(smaller: Seeing, first: Seeing, fwhm_px: float) -> bool:
    """Whether the user's rough width allows the smaller sources to be the stars."""
    return smaller.fwhm_px > min(0.7 * fwhm_px, fwhm_px**2 / first.fwhm_px)


def _off_locus(locus: Locus, snr: Array, saturated: Array) -> Array:
    # Fainter stars are worth their risk only if they are not far below the few best.
    best = np.sort(snr[locus.members & ~saturated])[-SURE_STARS:]
    faint = snr < min(GOOD_SNR, best.min(initial=np.inf) / 3)
    unlike = np.where(locus.swelling > 0, "extended or blended", "too sharp")
    return np.where(locus.members, np.where(faint, "faint", ""), unlike)


def _warn_if_loose(locus: Locus, name: str) -> None:
    if locus.scatter[0] > LOOSE_LOCUS and locus.members.sum() > SURE_STARS:
        warn(
            f"The sources chosen in {name} differ much in size, so they may not be stars. Look at "
            "them in a report, or give a `catalog`."
        )
