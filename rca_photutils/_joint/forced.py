"""Each star's flux in one frame: a linear solve, at the positions that the list gives."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from .._photometry import steps
from .._photometry.fit import Fit
from .._photometry.noise import LEAST_MODEL_ERROR
from .._photometry.normal_equations import normal_equations, solve
from .._photometry.star_list import StarList
from .._photometry.table import star_table
from .alignment import is_on
from .epoch import placed
from .evidence import Evidence, evidence_of, linearised
from .frames import Frame

FAR_SHARE = 0.25  # the weights follow the flux, so one that changes by this share,
FAR_SIGMA = 10.0  # and by this many errors, is solved for again


def measure_frame(fit: Fit, frame: Frame, stars: StarList) -> tuple[tuple[Evidence, Table], None]:
    """Return a frame's evidence, and the table of its stars with each one's ``row`` in the list."""
    rows, fit, evidence = forced_fit(fit, frame, stars)
    table = star_table(fit)
    table["row"] = rows
    return (evidence, table[is_on(fit.stars.xy, fit.sky.shape)]), None


def forced_fit(fit: Fit, frame: Frame, stars: StarList) -> tuple[Array, Fit, Evidence]:
    """Return the rows of the stars that light a frame, their fit, and its evidence."""
    noise = fit.noise
    # A PSF's error moves light about a star's core. The more even the weights, the more it cancels.
    even = replace(fit, noise=replace(noise, model_error=LEAST_MODEL_ERROR))
    rows, even = placed(even, frame.placement, stars)
    equations = linearised(even)
    mean = even.stars
    change = solve(steps.damped(equations, mean.flux, mean.is_fixed, fit.renderer.fwhm))[:, 0]
    even = even.with_stars(replace(mean, flux=mean.flux + change))
    is_far = np.abs(change) > FAR_SHARE * mean.flux
    is_far &= change**2 * equations.diagonal[:, 0, 0] > FAR_SIGMA**2
    if is_far.any():
        even = _solved_again(even, is_far)
    return rows, replace(even, noise=noise), evidence_of(even, equations, frame, stars, rows)


def _solved_again(fit: Fit, is_far: Array) -> Fit:
    """Solve for these stars and their close neighbours alone, now that their weights are right."""
    stars, renderer = fit.stars, fit.renderer
    rows = np.flatnonzero(KDTree(stars.xy[is_far]).query(stars.xy)[0] < 2 * renderer.core_half)
    some = stars[rows]
    equations = normal_equations(renderer, some, fit.residual, fit.weights)
    flux = stars.flux.copy()
    flux[rows] += solve(steps.damped(equations, some.flux, some.is_fixed, renderer.fwhm))[:, 0]
    return fit.with_stars(replace(stars, flux=flux))
