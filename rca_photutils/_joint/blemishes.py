"""Hot pixels, cosmic rays and trails: what is left of a frame when its stars are subtracted."""

import numpy as np
from scipy import ndimage

from .._detection.cutouts import cut
from .._numerics.arrays import Array
from .._photometry.fit import Fit
from .._photometry.star_list import StarList

OUTLINE_SIGMA = 2.5  # a blemish is a patch of pixels above this,
SPIKE_SIGMA = 4.5  # and a spike has this RMS, as three pixels of noise in a million do
STAR_SHARE = 0.5  # of a patch's chi-square: if a new star would explain more, it may be one
TRAIL_WIDTHS = 8  # a patch that is this much longer than it, or a star, is wide is a trail


def without_blemishes(fit: Fit) -> Fit:
    """Mask each patch of the residual that is too sharp, or too long, to be a star."""
    variance = fit.noise.variance(fit.light, fit.noise.sky, 2 * fit.noise.model_error)
    pulls = fit.residual / np.sqrt(variance)
    is_high = pulls > OUTLINE_SIGMA
    labels, count = ndimage.label(is_high, np.ones((3, 3)))
    y, x = np.nonzero(is_high)
    patch = labels[y, x] - 1
    squares = pulls[y, x].astype(float) ** 2

    def total(values: Array | float) -> Array:
        return np.bincount(patch, values * np.ones(len(patch)), count)

    area, chi2 = total(1.0), total(squares)
    centres = np.c_[total(squares * x), total(squares * y)] / chi2[:, None]
    dx, dy = np.array([x, y]) - (np.array([total(x), total(y)]) / area)[:, patch]
    mean = total(dx**2 + dy**2) / area / 2
    excess = np.hypot(total(dx**2 - dy**2), total(2 * dx * dy)) / area / 2
    length, width = np.sqrt(
        12 * np.clip([mean + excess, mean - excess], 0, None)
    )  # of an even rectangle
    fwhm = fit.renderer.fwhm
    is_trail = length > TRAIL_WIDTHS * np.maximum(width, fwhm)
    is_spike = (chi2 > SPIKE_SIGMA**2 * area) & (area < fit.renderer.area)
    is_spike[is_spike] = _star_gain(fit, centres[is_spike], variance) < STAR_SHARE * chi2[is_spike]

    is_hit = np.append(False, is_spike)[labels]
    if is_trail.any():  # with its wings
        is_hit |= ndimage.maximum_filter(
            np.append(False, is_trail)[labels], 2 * round(fwhm / 2) + 1
        )
    return fit.without_pixels(is_hit)


def _star_gain(fit: Fit, xy: Array, variance: Array) -> Array:
    """Return the chi-square that a new star at each place would remove."""
    if not len(xy):
        return np.zeros(0)
    stars, half = StarList.at(xy), fit.renderer.core_half
    psf = fit.renderer.stamps(stars, half)
    weighted = psf * cut(1 / variance, stars.pixels, half)
    overlap = (weighted * cut(fit.residual, stars.pixels, half)).sum((1, 2))
    return overlap.clip(0) ** 2 / (weighted * psf).sum((1, 2))
