"""What the detector adds along its columns. For rows, hand in the transposed image.

The images here have had their sky subtracted, and are in units of their noise.
"""

import numpy as np
from scipy import ndimage

from .._numerics.arrays import REAL, Array
from .._numerics.robust import MEDIAN_NOISE, PRESENT_SIGMA
from .averages import medians
from .lines import LEAST_SEGMENTS, SEGMENT_PX, extent, segment_medians
from .mesh import every
from .saturation import patches

NEIGHBOURS = 2  # on each side; their median is blind to two bad columns side by side
BLEEDING = 2.0  # a saturated core is rounder than this
BLEED_MARGIN_PX = 2  # of a bleed trail into the pixels beside it, by diffusion or resampling
PARTS = 4  # of a column, which must agree on its offset
SAMPLES = 128  # in each part: the offset is then good to 6% of the noise
POOLED = 9  # columns that are judged together
AGREEMENT = 20.0  # a ratio of variances; on frames with no offsets it was seen to reach 12
LEAST_OFFSET = 0.1  # sigma; less changes no flux by a third of its error
STEP_REACH = 145  # columns: the sky's boxes smear a step over three of their sides


def bleed_trails(is_saturated: Array) -> list[tuple[slice, ...]]:
    """Return a box around each saturated patch that runs along a column or a row."""
    boxes = []
    for box, patch in patches(is_saturated):
        if max(patch.shape) > BLEEDING * (min(patch.shape) + 1):
            boxes.append(
                tuple(
                    slice(max(0, s.start - BLEED_MARGIN_PX), s.stop + BLEED_MARGIN_PX) for s in box
                )
            )
    return boxes


def bad_columns(image: Array) -> list[tuple[slice, int]]:
    """Return the rows and the column of each stretch that is unlike the columns beside it."""
    levels = segment_medians(image)
    if len(levels) < LEAST_SEGMENTS:
        return []
    filled = np.nan_to_num(levels)
    jumps = np.abs(np.diff(filled, axis=1))
    # In a crowd the levels scatter by more than the noise.
    scatter = np.maximum(np.sqrt(2) * jumps.mean(1), MEDIAN_NOISE / np.sqrt(SEGMENT_PX))
    is_jump = np.pad(jumps > PRESENT_SIGMA * scatter[:, None], [(0, 0), (1, 1)])
    padded = np.pad(filled, [(0, 0), (3 * NEIGHBOURS,) * 2], "reflect")
    found = []
    for column in np.flatnonzero((is_jump[:, 1:] | is_jump[:, :-1]).sum(0) >= LEAST_SEGMENTS):
        near = padded[:, column : column + 6 * NEIGHBOURS + 1]
        excess = levels[:, column] - medians(near[:, 2 * NEIGHBOURS : -2 * NEIGHBOURS])
        # A trail along a column is as wide as a star, so its neighbours have much of it too.
        is_wide = 2 * np.abs(excess) < np.abs(levels[:, column] - medians(near))
        sigmas = np.where(is_wide, 0, excess / scatter)
        for signed in (sigmas, -sigmas):
            if (signed > PRESENT_SIGMA).sum() >= LEAST_SEGMENTS and (
                rows := extent(signed, len(image))
            ):
                found.append((rows, int(column)))
    return found


def column_offsets(image: Array) -> Array:
    """Return the offset of each column: banding, or a step between amplifiers. Zero if none.

    Light from the sky passes through the PSF, and is in one part of a column. An offset changes
    from one column to the next, and is the same in all its parts. A column of stars also has a
    wider spread than the next, and an offset does not.
    """
    sample = image[every(len(image) // (PARTS * SAMPLES) | 1, len(image))]
    if min(sample.shape) < PARTS * SEGMENT_PX:
        return np.zeros(image.shape[1], REAL)
    levels = segment_medians(sample, len(sample) // PARTS)
    jumps = np.diff(levels, 2)
    count = np.isfinite(jumps).sum(0).clip(2)
    jumps[:, count < PARTS - 1] = np.nan
    mean = np.nansum(jumps, 0) / count
    chance = np.nansum((jumps - mean) ** 2, 0) / (count - 1) / count
    shared = _pooled(mean**2)
    is_offset = shared > np.maximum(AGREEMENT * _pooled(chance), LEAST_OFFSET**2)
    offsets = medians(levels.T)
    if is_offset.any():
        widths = 2 * medians(np.abs(sample - offsets).T)
        is_offset &= shared > _pooled(np.diff(widths, 2) ** 2)
    return ndimage.maximum_filter1d(is_offset, STEP_REACH) * np.nan_to_num(offsets)


def _pooled(power: Array) -> Array:
    return ndimage.uniform_filter1d(np.pad(np.nan_to_num(power), 1), POOLED)
