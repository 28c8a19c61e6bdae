"""Cosmic rays and hot pixels, told from stars by the PSF.

Along each direction, the two pixels beside any pixel of a star hold at least some share of it. The
same then holds for any sum of stars, galaxies and sky. A pixel that is sharper was not imaged.
"""

import numpy as np
from scipy.spatial import KDTree

from .._detection.artefacts import COSMIC_RAY
from .._detection.cutouts import cut
from .._detection.strips import per_pixel
from .._numerics.arrays import Array
from .._numerics.harmonics import linked
from .._numerics.robust import PEAK_SIGMA, PRESENT_SIGMA
from .fit import Fit
from .rendering import Renderer
from .star_list import StarList

STEPS = np.array([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)])  # (y, x) to the pixels beside
LOWEST_SIGMA = 2.0  # how far below their mean the lowest of 25 pixels is expected
GROWN_SIGMA = 2.0  # a hit's neighbours above this are its spill
CORE = 0.3  # of the peak: the PSF is known well enough above this
NARROWER = 0.7  # a star may be this many times the PSF's width, and still be no hit


def mask_cosmic_rays(fit: Fit) -> None:
    """Mask the pixels that are too sharp for the PSF."""

    def light_around(pixels: Array, half: int) -> Array:
        light = cut(fit.residual, pixels, half) + cut(fit.light, pixels, half)
        return np.where(cut(fit.exposure.is_usable, pixels, half), light, np.nan)

    def excess(residual: Array, light: Array, variance: Array) -> Array:
        return residual + light - PEAK_SIGMA * np.sqrt(variance)

    y, x = np.nonzero(per_pixel(excess, fit.residual, fit.light, fit.noise.sky) > 0)
    around = light_around(np.c_[x, y], 2)
    shares = _least_shares(fit.renderer)
    sky = fit.noise.sky[y, x][:, None]
    # Near bright light the first sky is too high, and the shares hold only above the true one.
    lowest = np.fmin.reduce(around.reshape(len(y), 25), 1)[:, None]
    floor = np.minimum(lowest + LOWEST_SIGMA * np.sqrt(sky), 0)
    height = around[:, 2, 2, None] - floor
    beside = _beside(around) - floor
    per_count = fit.noise.per_count
    variance = shares**2 * (sky + per_count * height) + (sky + per_count * np.abs(beside)) / 2
    is_sharp = (shares * height - beside > PRESENT_SIGMA * np.sqrt(variance)).any(1)

    hits = np.c_[x, y][is_sharp]
    is_spill = light_around(hits, 1) > GROWN_SIGMA * np.sqrt(cut(fit.noise.sky, hits, 1))
    hit, dy, dx = np.nonzero(is_spill)
    pairs = KDTree(hits).query_pairs(2, p=np.inf, output_type="ndarray")
    count = len(np.unique(linked(pairs, len(hits)))) if len(hits) else 0
    fit.mask((hits[hit, 1] + dy - 1, hits[hit, 0] + dx - 1), COSMIC_RAY, "cosmic ray", count)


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
