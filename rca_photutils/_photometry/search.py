"""Looking for more stars in the residual, with a filter matched to the PSF."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .._base.threads import in_parallel
from .._detection.cutouts import cut, resized
from .._detection.peaks import Scores, local_maxima, matched_filter
from .._detection.strips import strips
from .._numerics.arrays import Array
from .fit import WING_ERROR, Fit
from .star_list import StarList

DENSITY_CELL_FWHMS = 12  # nine such cells hold about 25 stars where crowding begins to matter
# The search goes deeper than the table, since stars too faint to report bias their neighbours.
SPARSE_SIGMA = 3.7  # these two were tuned on simulated open and crowded fields
CROWDED_SIGMA = 2.7
SPARSE = 0.04  # stars per noise-equivalent area, below which blends are rare
APART_FWHMS = 0.4  # a nearer peak is only the error of the source that is there


@dataclass(frozen=True)
class Grid:
    """The pixels on which sources are listed, and how a star looks on them."""

    shape: tuple[int, ...]
    fwhm: float
    area: float  # noise-equivalent, in pixels
    threshold: float  # sigma, of the faintest source that the user wants

    def crowding(self, stars: StarList, values: Array | None = None) -> Array:
        """Return the number of sources per noise-equivalent area, or else the sum of their values.

        It is on a mesh.
        """
        cells = [max(1, round(length / (DENSITY_CELL_FWHMS * self.fwhm))) for length in self.shape]
        limits = [(-0.5, length - 0.5) for length in self.shape]
        counts = np.histogram2d(stars.xy[:, 1], stars.xy[:, 0], cells, limits, weights=values)[0]
        return ndimage.uniform_filter(counts, 3) * self.area * counts.size / np.prod(self.shape)

    def least_significance(self, stars: StarList, known: StarList) -> Array:
        """Return what these stars must reach. Among many ``known`` ones, a peak is likelier one."""
        crowded = stars.values_on(self.crowding(known), self.shape)
        odds = -np.log(crowded.clip(1e-9) / 0.4)
        least = np.sqrt(CROWDED_SIGMA**2 + 1.5 * odds.clip(0))
        return least.clip(max=min(SPARSE_SIGMA, self.threshold))

    def peaks(self, scores: Scores, sigma: float = 0.0) -> tuple[StarList, Array]:
        """Return the peaks that may be stars, of at least ``sigma``, and their significance."""
        significance = scores.significance
        lowest = max(sigma, min(CROWDED_SIGMA, self.threshold))
        pixels = local_maxima(significance, lowest, max(1, round(self.fwhm / 2)))
        near = cut(significance, pixels, 1)
        before, top, after = np.stack([near[:, 1], near[:, :, 1]]).T
        shifts = (0.5 * (after - before) / (2 * top - before - after).clip(1e-9)).clip(-0.49, 0.49)
        at = pixels[:, 1], pixels[:, 0]
        return StarList.at(pixels + shifts, scores.gradient[at] / scores.information[at]), top[:, 0]

    def new_among(self, peaks: StarList, significance: Array, known: StarList) -> StarList:
        """Return the peaks that are worth their price, and are apart from the known sources."""
        peaks = peaks[significance > self.least_significance(peaks, known)]
        return peaks[KDTree(known.xy).query(peaks.xy)[0] > APART_FWHMS * self.fwhm]


def grid_of(fit: Fit, threshold: float) -> Grid:
    """Return a frame's own grid."""
    return Grid(fit.shape, fit.renderer.fwhm, fit.renderer.area, threshold)


def weigh_for_search(fit: Fit, model_error: float) -> Array:
    """Allow for errors of the PSF, so that they do not pass for stars. Return the filter."""
    fit.weigh(model_error, max(1.0, WING_ERROR / fit.wing_error))
    return resized(fit.renderer.typical, fit.renderer.core_half)


def search(fit: Fit, grid: Grid, model_error: float, sigma: float = 0.0) -> StarList:
    """Return the new stars that a frame's residual shows."""
    star = weigh_for_search(fit, model_error)
    margin = len(star) // 2 + round(grid.fwhm / 2) + 1

    def in_strip(rows: slice) -> tuple[StarList, Array]:
        wider = slice(max(0, rows.start - margin), rows.stop + margin)
        peaks, sigmas = grid.peaks(
            matched_filter(fit.residual[wider], fit.weights[wider], star), sigma
        )
        peaks = peaks.shifted(np.array([0, wider.start]))
        is_own = (peaks.pixels[:, 1] >= rows.start) & (peaks.pixels[:, 1] < rows.stop)
        return peaks[is_own], sigmas[is_own]

    peaks, sigmas = zip(*in_parallel(in_strip, strips(fit.shape, 16 * margin)), strict=True)
    fit.weigh()
    found = grid.new_among(StarList.joined(peaks), np.concatenate(sigmas), fit.stars)
    return found[~is_in_saturated_core(found, fit)]


def is_in_saturated_core(stars: StarList, fit: Fit) -> Array:
    """Return which sources lie in the middle of a saturated patch, which has room for one."""
    discs = fit.exposure.saturated_discs
    distance, nearest = KDTree(discs[:, :2]).query(stars.xy)
    return distance <= np.append(discs[:, 2], 0)[nearest]
