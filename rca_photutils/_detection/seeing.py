"""A first estimate of the stars' shape, with no assumption about their size or profile.

Each bright source is outlined at a third of its peak, which holds a whole trail or doughnut.
Stars are the sources whose outlines agree with one another.
"""

from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage
from scipy.spatial.distance import cdist

from .._base.limits import MAX_STAMP_SIZE
from .._numerics.arrays import Array
from .cosmic_rays import SURE_STARS, measure_cores
from .peaks import Peaks
from .sky import SkySubtracted

FIRST_KERNEL = np.eye(2)  # one pixel of smoothing hides the pixel phase of the sharpest stars
SMOOTHING_VARIANCE = 1.2  # what that adds to an outline: its top is flatter than a Gaussian's
LEVEL = 1 / 3
# The variance of the part of a Gaussian that stands above LEVEL, over that of the whole.
_T = -np.log(LEVEL)
SHRINKAGE = (1 - LEVEL * (1 + _T + _T**2 / 2)) / (1 - LEVEL * (1 + _T))
SAMPLE = 400  # sources outlined
MIN_SNR = 12.0  # puts the outline at four times the noise
DYNAMIC_RANGE = 1e3  # far below the brightest sources, peaks are often their rings and spikes
OUTSHONE = 10.0  # likewise beside a source this much brighter
AGREEMENT = 0.035  # in the logarithm of the width along any axis
WINGLESS_WEIGHT = 0.3  # at best, for a source that could be a cosmic ray
_CROSS = ndimage.generate_binary_structure(2, 1)


@dataclass(frozen=True)
class Seeing:
    """The Gaussian that resembles the stars' core."""

    covariance: Array  # in (x, y)
    examples: Array  # [star, (x, y)], sources that have this shape

    @property
    def fwhm_px(self) -> float:
        """The geometric mean of the two axes."""
        return float(gaussian_sigma_to_fwhm * np.linalg.det(self.covariance) ** 0.25)

    @property
    def length_px(self) -> float:
        """The full width at half maximum along the longer axis."""
        return float(gaussian_sigma_to_fwhm * np.linalg.eigvalsh(self.covariance)[1] ** 0.5)

    @property
    def window(self) -> Array:
        """The covariance of a weight for moments: the stars' own, but never undersampled."""
        return at_least(self.covariance, 1.0)


def estimate_seeing(
    image: SkySubtracted, smoothed: Array, peaks: Peaks, fwhm_px: float | None = None
) -> Seeing | None:
    """Find the commonest compact shape, near ``fwhm_px`` if it is given."""
    if not len(peaks.snr):
        return None
    bright = peaks.snr[:5][-1]
    usable = peaks.snr >= max(min(MIN_SNR, bright), bright / DYNAMIC_RANGE)
    rows = np.flatnonzero(usable)
    cores = measure_cores(image, peaks.xy[rows])
    # The more sources fail to spill, the likelier it is that the other sharp ones are cosmic rays.
    spills = cores.spills | (fwhm_px is not None and fwhm_px < 1)
    wingless = WINGLESS_WEIGHT * (spills[~cores.has_wings].sum() + 1) ** 2
    wingless /= ((~cores.has_wings).sum() + 1) ** 2
    weights = np.zeros(len(usable))
    weights[rows] = np.where(cores.has_wings, 1, wingless) * np.log(peaks.snr[rows] + 1)
    rows = rows[spills]
    if len(rows) > SAMPLE:  # mostly bright ones, but not only: those may all be saturated
        rows = rows[np.unique((np.linspace(0, 1, SAMPLE) ** 2 * (len(rows) - 1)).astype(int))]
    outlines = {row: found for row in rows if (found := _outline(smoothed, *peaks.xy[row]))}
    if not outlines:
        return None
    centres, covariances = map(np.array, zip(*outlines.values(), strict=True))
    covariances = at_least(covariances, 0.5)
    weights, cores = weights[list(outlines)], measure_cores(image, peaks.xy[list(outlines)])
    members = _commonest(covariances, weights, fwhm_px)
    if cores.are_wingless(members) and cores.has_wings.sum() >= SURE_STARS:
        members = _commonest(covariances, weights * cores.has_wings, fwhm_px)
    if (sure := members & cores.has_wings).sum() >= SURE_STARS:
        members = sure
    covariance = np.median(covariances[members], 0) - SMOOTHING_VARIANCE * np.eye(2)
    return Seeing(at_least(covariance, 1 / 12), centres[members])  # 1/12: the pixel's own


def _outline(smoothed: Array, x: int, y: int) -> tuple[Array, Array] | None:
    """Return the centre and covariance of a source, or None if the peak is part of another."""
    peak = smoothed[y, x]
    height, width = smoothed.shape
    half = 8
    while half <= MAX_STAMP_SIZE // 2 + 1:
        left = max(0, x - half)
        bottom = max(0, y - half)
        window = smoothed[bottom : y + half + 1, left : x + half + 1]
        labels = ndimage.label(window > LEVEL * peak, _CROSS)[0]
        rows, columns = np.nonzero(labels == labels[y - bottom, x - left])
        heights = window[rows, columns].astype(float)
        if heights.max() > peak or window.max() > OUTSHONE * peak:
            return None
        points = np.array([columns + (left - x), rows + (bottom - y)])  # from the peak
        x_min, y_min = points.min(1).tolist()
        x_max, y_max = points.max(1).tolist()
        if min(x + x_min, y + y_min, width - 1 - x - x_max, height - 1 - y - y_max) == 0:
            return None
        if max(-x_min, -y_min, x_max, y_max) < half:
            if len(heights) < 4:
                return None
            weights = np.maximum(heights / peak - LEVEL, 1e-9)
            weights /= weights.sum()
            centre = points @ weights
            covariance = (points * weights) @ points.T - np.outer(centre, centre)
            return np.add(centre, (x, y)), covariance / SHRINKAGE
        half *= 2
    return None


def _commonest(covariances: Array, weights: Array, fwhm_px: float | None) -> Array:
    """Return which sources belong to the cluster of shapes that is most like stars."""
    (xx, xy), (_, yy) = covariances.transpose(1, 2, 0)
    area = np.sqrt(xx * yy - xy**2)
    shapes = np.c_[np.log(area), (xx - yy) / (xx + yy), 2 * xy / (xx + yy)] / (2 * AGREEMENT)
    closeness = np.exp(-cdist(shapes, shapes, "sqeuclidean") / 2)
    density = closeness @ weights
    widths = gaussian_sigma_to_fwhm * np.sqrt(np.maximum(area - SMOOTHING_VARIANCE, 1 / 12))
    if fwhm_px is not None:
        density /= 1 + (np.log(widths / fwhm_px) / 0.25) ** 8
    # Nothing on the sky is smaller than a star: start from the smallest well-filled cluster.
    best = np.where(density > density.max() / 3, area, np.inf).argmin()
    for _ in range(3):
        best = (density * (closeness[best] > 0.3)).argmax()
    return closeness[best] > 0.3


def at_least(covariance: Array, variance: float) -> Array:
    """Widen covariances to this variance along any axis that is narrower."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, variance)[..., None, :]) @ vectors.swapaxes(-1, -2)
