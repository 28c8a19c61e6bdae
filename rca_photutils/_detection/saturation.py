"""The level at which an image's pixels are clipped, whatever its header says."""

import numpy as np
from scipy import ndimage

from .._numerics.arrays import Array

PLATEAU = 0.93  # of the highest level: flat-fielding scatters clipped pixels this far
PILE_UP = 4.0  # how much denser than the levels below them clipped pixels lie
LEAST_CLIPPED_SIGMA = 30.0


def clipping_level(data: Array, sky: float = 0.0, noise: float = 1.0) -> float:
    """Return the level at which pixels pile up, or infinity."""
    least = LEAST_CLIPPED_SIGMA * noise
    bright = np.sort(data[data > sky + least / 2]) - sky
    if len(bright) < 3 or bright[-3] < least:
        return np.inf
    if bright[-3] == bright[-1]:
        counts = np.unique(bright, return_counts=True)[1]
        if len(counts) > 1 and counts[-2] >= counts[-1]:  # copies of one star, with no noise
            return np.inf
        if counts[-1] > (bright >= PLATEAU * bright[-1]).sum() / 2:
            return sky + float(bright[-1]) * 0.999
    # A star's core has about as many pixels in each factor of brightness.
    top = bright[-3]
    piled = (bright >= PLATEAU * top).sum()
    below = ((bright > 0.4 * top) & (bright < 0.8 * top)).sum() * np.log(PLATEAU) / np.log(0.5)
    if piled < PILE_UP * below + 6:
        return np.inf
    # Equal stars share a peak too, but each in one pixel.
    count = ndimage.label(data >= sky + PLATEAU * top)[1]
    return sky + float(PLATEAU**2 * top) if piled > 2 * count else np.inf
