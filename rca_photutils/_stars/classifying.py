"""Which of the measurable sources are no stars, or are stars that are too bright or too faint."""

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy.spatial import KDTree

from .._base.limits import MIN_STARS, SURE_STARS
from .._detection.cosmic_rays import measure_cores
from .._detection.shapes import Shapes, moment_noise
from .._detection.sources import Detections
from .._numerics.arrays import TINY, Array
from .._numerics.robust import GOOD_SNR, PRESENT_SIGMA, RARE_SIGMA
from .locus import Locus, fit_locus
from .others import Sources
from .search import JUDGES, best_locus, is_of_stars

SATURATED = "saturated or non-linear"
EXTENDED = "extended or blended"
HEADROOM = 0.9  # detectors bend before they clip
SWELLING = 0.03  # in the size moment: more than the brighter-fatter effect gives
SHARP_PX = 5  # wider sources are no cosmic rays
ROUGH = 0.3  # the share by which the user's width may be off
STRONG_SNR = 60  # a galaxy that then passes for a star is within 3% of its width
LEAST_GROWTH = 0.003  # in the size moment: colour, which follows the flux, may give as much
LEAST_AS_SMALL = 1 / 8  # of the fainter sources; measured: a fifth among compact galaxies
PURITY = 0.85  # faint stars are taken while their probability averages this


def classify(found: Detections, shapes: Shapes, offsets: Array, trusted: bool) -> Array:
    """Return why each source is left out, or "". If all are ``trusted``, only saturation counts.

    ``offsets`` lead from the image to the detector.
    """
    seeing, told_px = found.seeing, found.fwhm_px
    ceiling = found.saturation - found.image.level
    reasons = np.where(shapes.peak >= ceiling, SATURATED, "").astype(object)
    examples = KDTree(seeing.examples).query(shapes.xy)[0] < max(1.5, seeing.fwhm_px / 2)
    cores = measure_cores(found.image, shapes.xy)
    widths = shapes.fwhm_px(seeing.window)
    snr = shapes.depth / found.peaks.correlation
    if not trusted and examples.any():
        reasons[cores.unlike(examples) & (widths < SHARP_PX)] = "too sharp"
    rows = np.argsort(-shapes.flux, kind="stable")
    rows = rows[reasons[rows] == ""]
    if not len(rows):
        return reasons
    if not trusted:
        rest = rows[JUDGES:]
        reasons[rest[snr[rest] < _least_snr(snr[rows[: JUDGES // 5]])]] = "faint"
        rows = rows[reasons[rows] == ""]
    shapes = shapes[rows]
    errors = moment_noise(found.image, seeing.window) * shapes.moment_errors
    errors = np.hypot(errors, shapes.masked[:, None] / 3)  # masked pixels were only guessed
    xy = shapes.xy + offsets[rows]
    sources = Sources(xy, shapes.flux, shapes.moments, errors, cores.is_resolved[rows])
    if trusted:
        limit = _flux_limit(shapes, fit_locus(sources, np.ones(len(rows))), ceiling)
        reasons[rows[shapes.flux > limit]] = SATURATED
        return reasons

    def plausible(locus: Locus) -> tuple[bool, bool]:
        judged = rows[: len(locus.members)]
        width = np.average(widths[judged], weights=locus.probability + TINY)
        are_rays = width < SHARP_PX and cores.are_wingless(judged[locus.members])
        return not told_px or abs(width / told_px - 1) < ROUGH, not are_rays

    locus = best_locus(sources, examples[rows], plausible, _known_size(found))
    too_bright = shapes.flux > _flux_limit(shapes, locus, ceiling)
    is_larger = shapes.moments[:, 0] > locus.expected[:, 0]
    reasons[rows] = np.where(is_larger | locus.members, EXTENDED, "too sharp")
    reasons[rows[too_bright & (is_larger | locus.members)]] = SATURATED
    stars = locus.members & ~too_bright
    if not is_of_stars(sources, locus, too_bright):  # then only a known width can vouch for them
        widest = (told_px or 0) * (1 + 2 * (found.fwhm_scatter or ROUGH))
        stars &= (widths[rows] < widest) & (snr[rows] > STRONG_SNR * bool(found.fwhm_scatter))
    needed = 0 if found.fwhm_scatter else MIN_STARS
    is_faint = _are_faint(snr[rows[stars]], locus.probability[stars], needed)
    kept = np.flatnonzero(stars)[~is_faint]
    # No locus fits beside a seam, so a star that is far off counts for less.
    misfit = (shapes.moments - locus.expected)[:, 0] / PRESENT_SIGMA
    variance = errors[:, 0] ** 2 + locus.scatter[0] ** 2 + misfit**2
    count = _of_one_size(locus.excess[kept], variance[kept])
    reasons[rows[stars]] = "faint"
    reasons[rows[kept[:count]]] = ""
    return reasons


def _known_size(found: Detections) -> tuple[float, float] | None:
    """Return the size moment of the stars on other chips, and its scatter from chip to chip."""
    if not (found.fwhm_px and found.fwhm_scatter):
        return None
    variance = (found.fwhm_px * gaussian_fwhm_to_sigma) ** 2
    return 2 * variance / (variance + np.linalg.det(found.seeing.window) ** 0.5), found.fwhm_scatter


def _are_faint(snr: Array, probability: Array, needed: int) -> Array:
    """Return which stars, brightest first, are too faint. A cut by size would bias the PSF."""
    pure = max(int(np.argmax(np.r_[0, np.cumsum(probability - PURITY)])), needed)
    is_doubtful = (np.arange(len(snr)) >= pure) & (snr < min(STRONG_SNR, snr.max(initial=0) / 2))
    return is_doubtful | (snr < _least_snr(snr[:SURE_STARS]))


def _of_one_size(excess: Array, variance: Array) -> int:
    """Return how many of these stars, brightest first, show no growth towards the faint end.

    Compact galaxies that each pass for a star within their errors still raise the mean size.
    """
    weights, sums = np.cumsum([1 / variance, excess / variance], 1)
    count = len(excess)
    while count > SURE_STARS:
        bright, last = np.arange(SURE_STARS - 1, count - 1), count - 1
        size = sums[bright] / weights[bright]
        faint = weights[last] - weights[bright]
        growth = (sums[last] - sums[bright]) / faint - size
        sigmas = (growth - LEAST_GROWTH) / np.sqrt(1 / weights[bright] + 1 / faint)
        best = sigmas.argmax()
        # If no faint source is as small as the bright ones, the detector is the cause.
        are_mixed = np.mean(excess[SURE_STARS + best : count] < size[best]) > LEAST_AS_SMALL
        if sigmas[best] < RARE_SIGMA or not are_mixed:
            break
        count = SURE_STARS + int(best)
    return count


def _least_snr(best: Array) -> float:
    """Faint stars are worth their risk only if they are not far below the few best."""
    return min(GOOD_SNR, best.min(initial=np.inf) / 3)


def _flux_limit(shapes: Shapes, locus: Locus, ceiling: float) -> float:
    """Return the flux above which stars may be saturated, or swell as on a plate.

    The limit is on flux: one on the peak would pass a star for being wide or between pixels.
    """
    stars = shapes[locus.members]
    if not len(stars):
        return np.inf
    is_clear = stars.snr >= np.median(stars.snr)
    limit = HEADROOM * ceiling / np.percentile((stars.peak / stars.flux)[is_clear], 95)
    is_linear = locus.swelling < np.median(locus.swelling[locus.members]) + SWELLING
    return min(limit, shapes.flux[is_linear].max())
