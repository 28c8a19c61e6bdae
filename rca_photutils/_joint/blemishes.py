"""Hot pixels, cosmic rays and short trails, found in a frame whose stars are subtracted.

A single image must find these among its stars. Here the residual shows fainter ones, on stars too.
"""

import numpy as np
from scipy import ndimage

from .._detection.artefacts import COSMIC_RAY, TRAIL
from .._detection.cutouts import cut
from .._photometry.fit import Fit
from .._photometry.star_list import StarList

OUTLINE_SIGMA = 2.5  # a blemish is a patch of pixels above this, which 0.6% of the noise is
SPIKE_SIGMA = 4.5  # a spike has this RMS, as three pixels of noise in a million do
TRAIL_WIDTHS = 8  # a trail is this much longer than it, or a star, is wide


def mask_blemishes(fit: Fit) -> None:
    """Mask each patch of the residual that is too sharp, or too long, to be a star."""
    renderer = fit.renderer
    variance = fit.noise.variance(fit.light, fit.noise.sky, 2 * fit.noise.model_error)
    pulls = fit.residual / np.sqrt(variance)
    labels = ndimage.label(pulls > OUTLINE_SIGMA, np.ones((3, 3)))[0]
    y, x = np.nonzero(labels)
    patch, squares = labels[y, x], pulls[y, x].astype(float) ** 2
    area = np.bincount(patch, minlength=1).clip(1)
    chi2 = np.bincount(patch, squares, 1).clip(1e-30)
    centres = np.c_[np.bincount(patch, squares * x, 1), np.bincount(patch, squares * y, 1)]
    centres = centres / chi2[:, None]
    spread = np.bincount(patch, (x - centres[patch, 0]) ** 2 + (y - centres[patch, 1]) ** 2, 1)
    length = np.sqrt(12 * spread / area).clip(1)  # of an even line
    is_trail = length > TRAIL_WIDTHS * np.maximum(area / length, renderer.fwhm)

    # A bright, small patch is a spike unless a new star there would explain half its chi-square.
    is_spike = (chi2 > SPIKE_SIGMA**2 * area) & (area < renderer.area)
    if is_spike.any():
        stars, half = StarList.at(centres[is_spike]), renderer.core_half
        psf = renderer.stamps(stars, half)
        weighted = psf * cut(1 / variance, stars.pixels, half)
        overlap = (weighted * cut(fit.residual, stars.pixels, half)).sum((1, 2))
        is_spike[is_spike] = (
            overlap.clip(0) ** 2 < (weighted * psf).sum((1, 2)) * chi2[is_spike] / 2
        )

    fit.mask((y[is_spike[patch]], x[is_spike[patch]]), COSMIC_RAY, "cosmic ray", is_spike.sum())
    if is_trail.any():  # with its wings
        on_trail = ndimage.maximum_filter(is_trail[labels], 2 * round(renderer.fwhm / 2) + 1)
        fit.mask(np.nonzero(on_trail), TRAIL, "trail", is_trail.sum())
