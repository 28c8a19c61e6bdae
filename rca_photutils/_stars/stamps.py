"""Stamps: their size, and the neighbours in them."""

import numpy as np
from scipy import ndimage

from .._base import limits
from .._detection.cutouts import border_median
from .._detection.seeing import Seeing
from .._detection.shapes import Shapes
from .._detection.sky import SkySubtracted
from .._numerics.arrays import Array
from .._numerics.profiles import ring_numbers
from .._numerics.robust import RARE_SIGMA, median

TEMPLATE_STARS = 40  # the brightest, whose median shows the wings
FAINTEST_WING = 1e-4  # of the peak
MOST_FWHMS = 4  # the widest radius is the greater of these two; the wings go on from there
MOST_PX = 12
NEIGHBOUR_CONTRAST = 3.0  # over the star's own light, which may vary that much in the wings
_PLANAR = np.zeros((3, 3, 3), bool)
_PLANAR[1] = True


def template(image: SkySubtracted, shapes: Shapes, half: int) -> Array:
    """Return the median of the brightest stars, each divided by its flux."""
    bright = shapes[np.argsort(-shapes.snr)[: min(TEMPLATE_STARS, max(5, len(shapes) // 2))]]
    stamps = image.light(bright.xy, half)
    return np.nan_to_num(median((stamps.T - border_median(stamps)) / bright.flux)).T


def least_half(fwhm_px: float) -> int:
    """Return the half side that holds a star's core and a rim of sky."""
    return round(fwhm_px) + 4


def choose_half(image: SkySubtracted, shapes: Shapes, seeing: Seeing) -> int:
    """Return the stamp's half side: out to where the stars' wings sink into the noise."""
    widest = limits.MAX_STAMP_SIZE // 2
    least = min(least_half(seeing.length_px), widest)
    most = int(np.clip(max(MOST_PX, MOST_FWHMS * seeing.fwhm_px), least, widest))
    star = template(image, shapes, most + max(3, most // 3))
    radius = ring_numbers(star.shape)
    pixel_noise = np.std(star[radius > most + 1])
    for half in range(least, most):
        ring = star[radius == half]
        if ring.mean() < max(FAINTEST_WING * star.max(), 3 * pixel_noise / np.sqrt(ring.size)):
            return half
    return most


def neighbours(stamps: Array, noise: Array, star: Array, flux: Array, seeing: Seeing) -> Array:
    """Return the pixels of each stamp where another source rivals ``flux`` times ``star``."""
    sigma = max(0.8, seeing.fwhm_px / 4)
    light = np.nan_to_num((stamps.T - border_median(stamps)).T)
    blur = ndimage.gaussian_filter1d(np.eye(len(star)), sigma, axis=0)  # products are quicker
    light = blur @ light @ blur.T
    own = blur @ star.clip(0) @ blur.T * flux[:, None, None]
    noise = noise[:, None, None] / (2 * np.sqrt(np.pi) * sigma)
    excess = light > NEIGHBOUR_CONTRAST * own + RARE_SIGMA / 2 * noise
    # A source has a summit, which a stronger tail or halo of the star itself has not.
    summits = light > NEIGHBOUR_CONTRAST * own + RARE_SIGMA * noise
    rows = summits.any((1, 2))
    summits = summits[rows] & (light[rows] == ndimage.maximum_filter(light[rows], (1, 3, 3)))
    found = ndimage.binary_propagation(summits, _PLANAR, excess[rows])
    others = np.zeros_like(excess)
    others[rows] = ndimage.binary_dilation(found, _PLANAR, max(1, round(sigma)))
    return others
