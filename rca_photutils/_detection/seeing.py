"""A first estimate of the stars' shape, with no assumption about their size or profile.

Each bright source is outlined at a third of its peak, which holds a whole trail or doughnut.
Stars are the sources whose outlines agree with one another.
"""

from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage
from scipy.spatial.distance import cdist

from .._base.limits import MAX_STAMP_SIZE, SURE_STARS
from .._numerics.arrays import Array
from .cosmic_rays import measure_cores
from .sky import SkySubtracted

# Smoothing by one pixel hides the pixel phase of the sharpest stars. It adds this to an outline,
SMOOTHING_VARIANCE = 1.2  # whose top is flatter than a Gaussian's
LEVEL = 1 / 3  # of the peak: below the dip in a defocused star
# The variance of the part of a Gaussian that stands above LEVEL, over that of the whole.
_T = -np.log(LEVEL)
SHRINKAGE = (1 - LEVEL * (1 + _T + _T**2 / 2)) / (1 - LEVEL * (1 + _T))
SAMPLE = 400  # sources are outlined, which bounds the time
MIN_SNR = 12.0  # puts the outline at four times the noise
AGREEMENT = 0.035  # in the logarithm of the width along any axis
WINGLESS_WEIGHT = 0.3  # at best, for a source that could be a cosmic ray
_CROSS = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])


@dataclass(frozen=True)
class Peaks:
    """An image's peaks, the most significant first."""

    xy: Array  # [peak, (x, y)], whole pixels
    snr: Array
    correlation: float  # the filtered noise over what independent pixels would give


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
    image: SkySubtracted, peaks: Peaks, fwhm_px: float | None = None
) -> Seeing | None:
    """Find the commonest compact shape, near ``fwhm_px`` if it is given."""
    if not len(peaks.snr):
        return None
    rows = np.flatnonzero(peaks.snr >= min(MIN_SNR, peaks.snr[:SURE_STARS][-1]))
    cores = measure_cores(image, peaks.xy[rows])
    # The more sources are one pixel wide, the likelier the other sharp ones are cosmic rays too.
    is_wide = cores.is_wide | (fwhm_px is not None and fwhm_px < 1)
    wingless = WINGLESS_WEIGHT * (is_wide[~cores.has_wings].sum() + 1) ** 2
    wingless /= ((~cores.has_wings).sum() + 1) ** 2
    weights = np.where(cores.has_wings, 1, wingless) * np.log(peaks.snr[rows] + 1)
    rows, weights, cores = rows[is_wide], weights[is_wide], cores[is_wide]
    if not len(rows):
        return None
    # Mostly bright ones, but not only: those may all be saturated.
    some = np.arange(len(rows))
    if len(rows) > SAMPLE:
        some = np.unique((np.linspace(0, 1, SAMPLE) ** 2 * (len(rows) - 1)).astype(int))
    centres, covariances = _outlines(image, peaks.xy[rows[some]])
    is_outlined = np.isfinite(centres[:, 0])
    if not is_outlined.any():
        return None
    centres, covariances = centres[is_outlined], at_least(covariances[is_outlined], 0.5)
    weights, cores = weights[some[is_outlined]], cores[some[is_outlined]]
    members = _commonest(covariances, weights, fwhm_px)
    if cores.are_wingless(members) and cores.has_wings.sum() >= SURE_STARS:
        members = _commonest(covariances, weights * cores.has_wings, fwhm_px)
    if (sure := members & cores.has_wings).sum() >= SURE_STARS:
        members = sure
    covariance = np.median(covariances[members], 0) - SMOOTHING_VARIANCE * np.eye(2)
    return Seeing(at_least(covariance, 1 / 12), centres[members])  # 1/12: the pixel's own


def _outlines(image: SkySubtracted, xy: Array, half: int = 8) -> tuple[Array, Array]:
    """Return the sources' centres and covariances: NaN for one that is cut off, or part of another.

    Those that fill a stamp of this ``half`` side are tried again on larger ones.
    """
    light = np.nan_to_num(image.light(xy, half + 3))
    blur = ndimage.gaussian_filter1d(np.eye(light.shape[1]), 1, 0, radius=3)[3:-3]
    x, y = xy.T[..., None] + np.arange(-half, half + 1)
    is_off = (y % image.shape[0] != y)[:, :, None] | (x % image.shape[1] != x)[:, None]
    stamps = np.where(is_off, np.nan, blur @ light @ blur.T)
    stamps /= stamps[:, half, half, None, None].copy()
    labels = ndimage.label(stamps > LEVEL, _CROSS)[0]
    is_inside = labels == labels[:, half, half, None, None]
    heights = np.where(is_inside, stamps - LEVEL, 0)
    is_own = heights.max((1, 2)) <= 1 - LEVEL
    is_own &= ~(ndimage.binary_dilation(is_inside, _CROSS) & np.isnan(stamps)).any((1, 2))
    is_own &= is_inside.sum((1, 2)) >= 4
    fits = is_inside.sum((1, 2)) == is_inside[:, 1:-1, 1:-1].sum((1, 2))

    weights = (heights / heights.sum((1, 2), keepdims=True)).reshape(len(xy), -1)
    points = np.indices(stamps.shape[1:])[::-1].reshape(2, -1) - half
    shifts = weights @ points.T
    squares = (weights[:, None] * points) @ points.T
    covariances = (squares - shifts[:, None] * shifts[..., None]) / SHRINKAGE
    centres = np.where((is_own & fits)[:, None], xy + shifts, np.nan)
    if (larger := is_own & ~fits).any() and 2 * half <= MAX_STAMP_SIZE // 2 + 1:
        centres[larger], covariances[larger] = _outlines(image, xy[larger], 2 * half)
    return centres, covariances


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
