"""Measuring the noise in the residual: that of the sky, its correlation, and that of the stars.

The sky's noise is measured at the finest scale, where even unresolved stars leave little trace.
"""

from dataclasses import replace
from math import ceil

import numpy as np
from scipy import ndimage

from .._detection.cutouts import cut, resized
from .._detection.mesh import cell_levels, enlarge, sparse_sample
from .._numerics.arrays import REAL, TINY, Array
from .._numerics.robust import MAD_TO_SIGMA, MIDDLE_TO_SIGMA
from .correlation import curvature, flux_scatter, is_smooth, near_correlation
from .fit import NO_IMAGE, Fit
from .noise import LEAST_MODEL_ERROR, ONES
from .star_list import StarList

CELL_PX = 64  # squares of this side give the noise to 5%
MOST_LEVERAGE = 0.7  # a pixel that the fit follows more closely says little about its noise
# A stated photon variance stands if the measured one is within these factors of it. A PSF that was
# learnt from the same stars has taken some of their noise.
PLAUSIBLE = (0.3, 1.6)
BIN_PIXELS = 30  # give a variance to about 40%


def restart_noise(fit: Fit, sources: Array) -> None:
    """Measure the sky's noise afresh, and its correlation. ``sources`` is the frame less sky."""
    renderer = fit.renderer
    star = resized(renderer.typical, renderer.core_half)
    fit.noise = replace(fit.noise, is_smooth=False)
    _scale_noise(fit, ONES)
    if not fit.exposure.is_noise_given:
        fit.weigh_by(1, 0, 0, 0)
        lag, correlation = near_correlation(fit.residual, fit.weights, renderer.typical)
        fit.noise = replace(fit.noise, lag=lag, correlation=correlation)
    refit_sky_noise(fit)
    fit.weigh_by(1, 0, 0, 0)
    if is_smooth(sources, fit.weights, fit.noise.correlation, star):
        # Noise is no wider than a star, since whatever smoothed it has widened the stars too.
        fit.noise = replace(fit.noise, lag=ceil(renderer.fwhm))
        refit_sky_noise(fit)
        fit.weigh_by(1, fit.noise.per_count, fit.noise.model_error**2, 0)
        below, _ = flux_scatter(sources, fit.weights, star)
        # More scatter than any such noise can give is the sky's own, and no part of a star's noise.
        correlation = float(np.clip(below**2, 1, renderer.area))
        fit.noise = replace(fit.noise, correlation=correlation, is_smooth=True)
        _scale_noise(fit, fit.noise.factors * max(below**2 / correlation, 1))
    fit.weigh()


def refit_sky_noise(fit: Fit) -> None:
    """Scale the variance that is expected of the sky to the residual."""
    noise = replace(fit.noise, sky=NO_IMAGE)  # so that the old variance can be let go
    factors = noise.factors
    if noise.is_smooth:  # that is seen better with each star that is subtracted
        return restart_noise(fit, fit.residual)
    if not fit.exposure.is_noise_given:
        step = 3 if min(fit.shape) > CELL_PX else 1
        fit.weigh_by(1, noise.per_count, noise.model_error**2, 0)
        differences = np.abs(curvature(fit.residual, fit.weights, noise.lag, step))
        if (differences > 0).any():
            cells = MIDDLE_TO_SIGMA * cell_levels(differences, CELL_PX / step)
            factors = enlarge(factors, cells.shape) * cells.clip(0.3) ** 2
            factors = ndimage.median_filter(factors, 3, mode="mirror").clip(1e-2)
    _scale_noise(fit, factors)
    fit.weigh()


def _scale_noise(fit: Fit, factors: Array) -> None:
    """Set the sky's variance to a multiple of what the error map, or else the gain, foretells."""
    exposure = fit.exposure
    fit.noise = replace(fit.noise, sky=NO_IMAGE)  # so that two are never held
    if exposure.variance is None:
        expected = 1 + (REAL(fit.noise.sky_per_count) * fit.sky.mesh).clip(-0.7)
        variance = enlarge(expected * enlarge(factors, expected.shape), fit.shape)
    else:
        variance = enlarge(factors, fit.shape)
        variance *= exposure.variance
    if exposure.artefacts.trails:
        variance += exposure.artefacts.error**2
    sample = sparse_sample(variance, max(fit.shape) // 8)
    level = cell_levels(np.where(exposure.is_usable[sample], variance[sample], np.nan), 8)
    with np.errstate(divide="ignore"):
        variance /= exposure.is_usable
    fit.noise = replace(fit.noise, sky=variance, level=np.nan_to_num(level), factors=factors)


def refit_star_noise(fit: Fit, stars: StarList) -> None:
    """Learn the photon noise and the model's error from the cores of clean stars.

    A stated gain is kept unless the stars plainly refute it.
    """
    if not len(stars):
        return
    renderer, noise = fit.renderer, fit.noise
    half = renderer.core_half + (renderer.half > renderer.core_half)
    sky = cut(noise.sky, stars.pixels, half)
    level = cut(fit.light, stars.pixels, half).clip(0).astype(float)
    usable = np.isfinite(sky) & (sky > 0)
    variance = np.where(usable, noise.variance(level, sky), np.inf)
    design = renderer.jacobians(stars, half) / np.sqrt(variance)[:, None]
    design = design.reshape(len(stars), 3, -1)
    leverage = (design * (np.linalg.pinv(design @ design.swapaxes(1, 2)) @ design)).sum(1)
    leverage = leverage.reshape(sky.shape)
    # A PSF follows the noise of the few stars that outweigh the rest, one for each component.
    shares = stars.flux[:, None, None] ** 2 / variance
    leverage += len(renderer.psf.components) * shares / (shares.sum(0) + TINY)
    usable &= (leverage < MOST_LEVERAGE) & (level**2 > sky)
    spread = np.sqrt(variance * (1 - noise.correlation**0.5 * leverage).clip(0.2))
    scaled = (cut(fit.residual, stars.pixels, half) / spread)[usable]
    level, sky, variance = level[usable], sky[usable], variance[usable]

    octaves = np.log2(level).astype(int)
    rows = []
    for octave in np.unique(octaves):
        here = octaves == octave
        if here.sum() >= BIN_PIXELS:
            measured = (MAD_TO_SIGMA * np.median(np.abs(scaled[here]))) ** 2 * np.median(
                variance[here]
            )
            error = measured * np.hypot(2.5 / np.sqrt(here.sum()), 0.05) + 1e-12
            middle = np.median(level[here])
            # Smooth noise has more variance than the differences of near pixels show.
            row = middle, middle**2, noise.is_smooth
            rows.append(np.array([*row, measured - np.median(sky[here])]) / error)
    if not rows:
        return
    from scipy import optimize  # slow to import, and a build does without it

    terms, excess = np.hsplit(np.array(rows), [3])
    norms = np.linalg.norm(terms, axis=0) + TINY
    found, misfit = optimize.nnls(terms / norms, excess[:, 0])
    per_count, squared, _ = found / norms
    # Resampling moves photon noise between pixels, and then no gain describes one of them.
    if (stated := fit.exposure.per_count) is not None and noise.correlation == 1:
        left = excess[:, 0] - stated * terms[:, 0]
        kept = max(0.0, left @ terms[:, 1] / norms[1] ** 2)
        is_near = PLAUSIBLE[0] * stated <= per_count <= PLAUSIBLE[1] * stated
        if is_near or np.sum((left - kept * terms[:, 1]) ** 2) < misfit**2 + 25:
            per_count, squared = stated, kept
    model_error = max(float(np.sqrt(squared)), LEAST_MODEL_ERROR)
    if noise.correlation == 1:
        noise = replace(noise, sky_per_count=float(per_count))
    fit.noise = replace(noise, per_count=float(per_count), model_error=model_error)
    fit.weigh()
