"""Cosmic rays and hot pixels, told from stars by the PSF.

Along each direction, the two pixels beside any pixel of a star hold at least some share of it. The
same then holds for any sum of stars, galaxies and sky. A pixel that is sharper was not imaged.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._detection.artefacts import COSMIC_RAY
from .._detection.cutouts import cut
from .._detection.saturation import TOUCHING
from .._numerics.arrays import REAL, Array
from .._numerics.robust import PEAK_SIGMA, PRESENT_SIGMA
from .fit import Fit
from .rendering import Renderer
from .star_list import StarList

STEPS = np.array([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)])  # (y, x) to the pixels beside
LOWEST_SIGMA = 2.0  # how far below their mean the lowest of 25 pixels is expected
GROWN_SIGMA = 2.0  # a hit's neighbours above this are its spill
CORE = 0.3  # of the peak: the PSF is known well enough above this
NARROWER = 0.7  # a star may be this many times the PSF's width, and still be no hit


def without_cosmic_rays(fit: Fit) -> Fit:
    """Mask the pixels that are too sharp for the PSF."""
    exposure = fit.exposure
    light = np.where(exposure.is_usable, exposure.data - fit.sky, REAL(np.nan))
    sigmas = light / np.sqrt(fit.noise.sky)
    y, x = np.nonzero(sigmas > PEAK_SIGMA)
    around = cut(light, np.c_[x, y], 2, np.nan)
    shares = _least_shares(fit.renderer)
    sky = fit.noise.sky[y, x][:, None]
    # Near bright light the first sky is too high, and the shares hold only above the true one.
    lowest = np.fmin.reduce(around.reshape(len(y), 25), 1)[:, None]
    floor = np.minimum(lowest + LOWEST_SIGMA * np.sqrt(sky), 0)
    height = light[y, x][:, None] - floor
    beside = _beside(around) - floor
    per_count = fit.noise.per_count
    variance = shares**2 * (sky + per_count * height) + (sky + per_count * np.abs(beside)) / 2
    is_sharp = (shares * height - beside > PRESENT_SIGMA * np.sqrt(variance)).any(1)
    if not is_sharp.any():
        return fit

    is_hit = np.zeros(light.shape, bool)
    is_hit[y[is_sharp], x[is_sharp]] = True
    is_hit = ndimage.binary_dilation(is_hit, TOUCHING, mask=sigmas > GROWN_SIGMA)
    count = ndimage.label(is_hit, TOUCHING)[1]
    artefacts = exposure.artefacts.with_pixels(is_hit, COSMIC_RAY, "cosmic ray", count)
    return replace(fit, exposure=replace(exposure, artefacts=artefacts)).without_pixels(is_hit)


def _least_shares(renderer: Renderer) -> Array:
    """Return, for each step, the least share of a star's pixel that the two beside it hold."""
    places = np.indices((3, 3)).reshape(2, -1).T * (np.array(renderer.shape[::-1]) // 2)
    half = renderer.core_half + 2
    stamps = renderer.stamps(StarList.at(places), half)
    shares = np.full(len(STEPS), np.inf)
    for stamp in stamps:
        y, x = np.add(np.nonzero(stamp[2:-2, 2:-2] >= CORE * stamp.max()), 2)
        ratios = _beside(cut(stamp, np.c_[x, y], 2)) / stamp[y, x][:, None]
        shares = np.minimum(shares, ratios.min(0, initial=1))
    return NARROWER * shares.clip(0) ** (1 / NARROWER**2)  # as for a Gaussian core


def _beside(stamps: Array) -> Array:
    """Return the mean ``[stamp, step]`` of the two pixels about the middle of 5 x 5 stamps."""
    dy, dx = STEPS.T
    return (stamps[:, 2 + dy, 2 + dx] + stamps[:, 2 - dy, 2 - dx]) / 2
