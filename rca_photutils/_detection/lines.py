"""Telling a line that belongs to the detector or to a satellite from a star's spike."""

import numpy as np
from scipy import ndimage

from .._numerics.arrays import Array
from .._numerics.robust import PRESENT_SIGMA, median

SEGMENT_PX = 32  # of a line: its median is blind to the stars on it
LEAST_SEGMENTS = 4  # in a row, each of them significant: noise gives that once in 10**11
EVEN = 3.0  # a spike fades as 1 / r**2, which is more than this factor within that length


def segment_medians(lines: Array, length: int = SEGMENT_PX) -> Array:
    """Return the medians ``[segment, line]`` of pieces of the columns. NaN if half are NaN."""
    count = max(1, len(lines) // length)
    length = min(length, len(lines))
    starts = np.linspace(0, len(lines) - length, count).astype(int)
    return median(np.stack([lines[start : start + length].T for start in starts]), (length + 1) / 2)


def extent(sigmas: Array, length: int) -> slice | None:
    """Return where a line of this length in pixels is, given its segments' significance.

    That is the longest run of significant segments, with one more at each end. A run that is short
    or uneven is no line.
    """
    is_on = np.pad(sigmas > PRESENT_SIGMA, 1)
    is_on[1:-1] |= is_on[:-2] & is_on[2:]  # a bright star may hide one segment
    runs = ndimage.find_objects(ndimage.label(is_on[1:-1])[0])
    (run,) = max(runs, key=lambda run: run[0].stop - run[0].start, default=(slice(0, 0),))
    if run.stop - run.start < LEAST_SEGMENTS:
        return None
    middle, high = np.nanpercentile(sigmas[run], [40, 85])
    if high > EVEN * middle:
        return None
    step = length / len(sigmas)
    return slice(max(0, int((run.start - 1) * step)), round((run.stop + 1) * step))
