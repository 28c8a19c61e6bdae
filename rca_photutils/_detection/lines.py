"""Telling a line that belongs to the detector or to a satellite from a star's spike."""

import numpy as np
from scipy import ndimage

from .._numerics.arrays import Array
from .._numerics.robust import PRESENT_SIGMA
from .averages import medians
from .mesh import tiles

SEGMENT_PX = 32  # of a line: its median is blind to the stars on it
LEAST_SEGMENTS = 4  # in a row, each of them significant: noise gives that once in 10**11
EVEN = 3.0  # a spike fades as 1 / r**2, which is more than this factor within that length


def segment_medians(lines: Array, length: int = SEGMENT_PX) -> Array:
    """Return the medians ``[segment, line]`` of pieces of the columns. NaN if half are NaN."""
    starts, length = tiles(len(lines), max(1, len(lines) // length), min(length, len(lines)))
    return np.array([medians(lines[y : y + length].T, (length + 1) / 2) for y in starts])


def extent(sigmas: Array, length: int) -> slice | None:
    """Return where a line of this length in pixels is, given its segments' significance.

    That is the longest run of significant segments, with one more at each end. A run that is short
    or uneven is no line.
    """
    is_on = np.pad(sigmas > PRESENT_SIGMA, 1)
    is_on[1:-1] |= is_on[:-2] & is_on[2:]  # a bright star may hide one segment
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(is_on[1:-1])[0])]
    run = max(
        runs, key=lambda run: (run.stop - run.start, np.nansum(sigmas[run])), default=slice(0, 0)
    )
    if run.stop - run.start < LEAST_SEGMENTS:
        return None
    middle, high = np.nanpercentile(sigmas[run], [40, 85])
    if high > EVEN * middle:
        return None
    before, after = (
        max(0, n - 1) * length // len(sigmas) for n in (run.start, len(sigmas) - run.stop)
    )
    return slice(before, length - after)
