"""The uncertainty of each star's flux and position."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array
from .._numerics.robust import PRESENT_SIGMA
from . import steps
from .fit import Fit
from .normal_equations import NormalEquations, marginal_blocks
from .quality import Quality
from .search import grid_of
from .star_list import StarList

NEIGHBOURS = 6  # as many as can touch a star
CHI2_SIGMAS = 2.0  # a chi-square this far above one is more than chance
# These were measured on simulated crowded fields.
BARELY_FOUND = 8.0  # sigma
PACKED = 0.65  # such stars per noise-equivalent area: a fit finds no more, however many there are
HIDDEN_NOISE = 2.6  # at one of them per area, fainter stars add this share of a flux's variance,
HIDDEN_LIGHT = 0.13  # and this share of the square of their flux
FLUX_ERROR = 0.002  # the drift of a PSF's flux over the field, beyond its pixels' errors
SKY_ERROR = (0.2, 0.55)  # the sky's error beneath a star, over its local detail,
SKY_ERROR_SNR = (30, 400)  # for stars this far above the sky's noise


@dataclass(frozen=True)
class Errors:
    """One row per star, in the units of the fit."""

    flux: Array
    xy: Array  # NaN for a position that was not fitted
    random_flux: Array  # the part that differs from one exposure to the next
    significance: Array  # of the star as apart from all its neighbours; infinite if it saturates
    presence: Array  # the same from brighter ones alone, or neither half of a split star is sure
    is_converged: Array
    pairs: Array  # [pair, 2], stars whose fitted squares overlap


def statistical_errors(
    equations: NormalEquations,
    stars: StarList,
    fwhm: float,
    scatter: Array | float = 1.0,
    prior: Array | float = 0.0,
) -> Errors:
    """Return what the pixels' noise gives, as neighbours amplify it. ``scatter`` scales it."""
    held = steps.is_held(equations, stars)
    equations = steps.damped(equations, stars.flux, held, fwhm, prior)
    blocks = steps.own_blocks(equations, prior, NEIGHBOURS) / np.reshape(scatter, (-1, 1, 1))
    sigmas = np.sqrt(np.abs(np.einsum("sii->si", np.linalg.inv(blocks))))
    step = np.abs(equations.gradient[:, 0]) / np.sqrt(equations.diagonal[:, 0, 0])
    information = marginal_blocks(equations, NEIGHBOURS, stars.flux)[:, 0, 0] - prior
    return Errors(
        flux=sigmas[:, 0],
        xy=sigmas[:, 1:] / np.where(held, np.nan, np.abs(stars.flux) + 1e-30)[:, None],
        random_flux=sigmas[:, 0],
        significance=stars.flux * np.sqrt(blocks[:, 0, 0].clip(0)),
        presence=stars.flux * np.sqrt((information / scatter).clip(0)),
        is_converged=step < PRESENT_SIGMA,
        pairs=equations.pairs,
    )


def measure_errors(
    fit: Fit, quality: Quality, equations: NormalEquations, prior: Array | float
) -> Errors:
    """Add to the `statistical_errors` what the model leaves out."""
    stars, renderer = fit.stars, fit.renderer
    # What the residual does around a star counts, where that is surely more than the noise.
    scatter = np.maximum(quality.chi2 - CHI2_SIGMAS * np.sqrt(2 / quality.pixels.clip(1)), 1)
    errors = statistical_errors(equations, stars, renderer.fwhm, scatter, prior)
    flux = np.abs(stars.flux)

    hidden = _hidden_stars(fit, errors)
    # The brighter a star, the more of the sky's detail it hides.
    hidden_sky = np.interp(flux / fit.faint_error, SKY_ERROR_SNR, SKY_ERROR)
    detail = stars.values_on(fit.sky.roughness(), fit.shape)
    # Detail that is far above the noise is well measured, and less of it is lost.
    sky = hidden_sky * detail / np.hypot(1, detail) ** 0.5 * quality.sky_area
    # A spike that is drawn too bright takes as much from a star's peak.
    glare = np.sqrt(stars.values_in(fit.glare)) / renderer.typical.max()
    variance = errors.flux**2 * hidden + sky**2 + (FLUX_ERROR * flux) ** 2 + glare**2
    is_clipped = stars.values_in(fit.exposure.is_saturated) & (stars.flux > 0)
    return replace(
        errors,
        flux=np.sqrt(variance),
        random_flux=np.hypot(errors.flux, glare),  # wings change with the seeing
        xy=errors.xy * np.sqrt(hidden)[:, None],
        significance=np.where(is_clipped, np.inf, errors.significance),
        presence=np.where(is_clipped, np.inf, errors.presence),
    )


def _hidden_stars(fit: Fit, errors: Errors) -> Array:
    """Return the factor by which stars too faint to find raise the variance of each flux.

    They are in proportion to those that were barely found, in number and in flux.
    """
    stars, grid = fit.stars, grid_of(fit, 0)
    faint = stars[(errors.significance < BARELY_FOUND) & ~stars.is_listed & (stars.flux > 0)]
    found, logs = (
        stars.values_on(grid.crowding(faint, values), fit.shape)
        for values in (None, np.log(faint.flux))
    )
    typical = np.exp(logs / found.clip(1e-6))
    present = found / (1 - found / PACKED).clip(0.2)
    return 1 + HIDDEN_NOISE * found + HIDDEN_LIGHT * present * (typical / errors.flux) ** 2
