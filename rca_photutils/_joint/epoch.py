"""The shared stars in one frame: their fluxes there, at the positions that the list gives."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from .._numerics.arrays import Array
from .._photometry.errors import measure_errors
from .._photometry.fit import Fit, refit_sky, refit_stars
from .._photometry.noise import LEAST_MODEL_ERROR
from .._photometry.normal_equations import WIDE_FIT
from .._photometry.quality import measure_quality
from .._photometry.star_list import StarList
from .._photometry.table import star_table
from .alignment import Placement, is_on


def placed(frame: Fit, placement: Placement, stars: StarList) -> tuple[Array, Fit]:
    """Return the rows of the stars that light a frame, and its fit with them fixed in place."""
    xy = placement.transform.to_frame(stars.xy)
    flux = stars.flux * placement.scale
    renderer = frame.renderer
    # A bright star that has drifted off the frame still lights its edge.
    reach = np.minimum(renderer.reach(flux, WIDE_FIT), renderer.half)
    margin = np.where(reach > renderer.core_half, reach - 1, 0.5 + renderer.fwhm / 2)
    rows = np.flatnonzero(is_on(xy, frame.sky.shape, margin))
    local = replace(
        stars[rows],
        xy=xy[rows],
        listed_xy=xy[rows],
        flux=flux[rows],
        is_fixed=np.ones(len(rows), bool),
    )
    return rows, frame.with_stars(local)


def fit_epoch(frame: Fit, placement: Placement, stars: StarList) -> tuple[Array, Fit]:
    """Fit each star's flux to this frame alone."""
    rows, fit = placed(frame, placement, stars)
    # A PSF's error moves light about a star's core. The more even the weights, the more it cancels.
    noise = fit.noise
    fit = replace(fit, noise=replace(noise, model_error=LEAST_MODEL_ERROR))
    fit = refit_stars(refit_sky(refit_stars(fit)))
    return rows, replace(fit, noise=noise)


def measure_epoch(frame: Fit, placement: Placement, stars: StarList) -> Table:
    """Return `measured` for the stars on this frame, with each one's ``row`` in the list."""
    rows, fit = fit_epoch(frame, placement, stars)
    table = measured(fit)
    table["row"] = rows
    return table[is_on(fit.stars.xy, fit.sky.shape)]


def measured(fit: Fit) -> Table:
    """Return the fit's table, with the errors of the sharpness and of the pixels' noise alone."""
    table = star_table(fit)
    quality = measure_quality(fit, fit.stars)
    table["sharpness_err"] = quality.sharpness_err
    table["random_err"] = measure_errors(fit, quality).random_flux * fit.exposure.unit
    return table
