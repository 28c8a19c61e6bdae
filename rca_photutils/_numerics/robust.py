"""Levels of significance, and averages along the last axis that ignore NaN and outliers."""

import numpy as np

from .arrays import Array

MAD_TO_SIGMA = 1.4826  # a Gaussian's sigma over the median of its absolute values
MIDDLE_TO_SIGMA = 1.442  # the same over their `middle_mean`
CLIP_SIGMA = 3.0  # this and the next are the defaults of astropy's sigma_clip
CLIP_ROUNDS = 5
MEDIAN_NOISE = 1.25  # of a median, over that of a mean, for Gaussian noise
REJECT_SIGMA = 3.5  # one good star in 2,000 misses a fit by more
# The more often a test is made, the more it asks.
PRESENT_SIGMA = 3.0  # the usual level for one test at a known place
RARE_SIGMA = 4.0  # for a test of every star or frame: chance passes one in 30,000
PEAK_SIGMA = 5.0  # for a search: noise reaches this once in three million pixels
SURE_SIGMA = 10.0  # never noise. A source's shape is then known, and its place to 0.1 FWHM.
GOOD_SNR = 20.0  # below this, compact galaxies pass for stars, and a 1% error is lost in the noise


def median(values: Array, least: float = 1) -> Array:
    """Return the median, or NaN where fewer than ``least`` values are known."""
    known = np.count_nonzero(~np.isnan(values), -1, keepdims=True)
    middle = np.take_along_axis(
        np.sort(values), (known * np.nextafter(0.5, [0, 1])).astype(int), -1
    )
    return np.where(known[..., 0] >= least, middle.mean(-1), np.nan)
