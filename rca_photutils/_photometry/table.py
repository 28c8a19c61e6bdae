"""A finished fit as a table, in the image's unit."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from .._numerics.harmonics import linked
from .._numerics.sampling import is_on
from . import flags, steps
from .bright_stars import is_in_glare
from .errors import Errors, measure_errors
from .fit import Fit
from .groups import WIDER, merged, swarms
from .normal_equations import NormalEquations
from .quality import Quality, measure_quality
from .star_list import StarList

LEAST_PIXELS = 6  # usable, for three parameters
GLARE = 2.0  # a peak below this many times the wings beneath it may be a part of them
POOR_CHI2 = 5.0  # per pixel: far beyond chance, even on the smallest fitted square
# A clear star has this significance, and this share of the light at its place. Both were tuned on
# simulated frames with galaxies and nebulae.
CLEAR_SIGMA = 5.5
CLEAR_LIGHT = 0.75
ON_ARTEFACTS = 0.02  # of a star's signal; less leaves its flux right
INNER_COLUMNS = ("significance", "source", "random_err", "sharpness_err")


def star_table(
    fit: Fit, equations: NormalEquations | None = None, prior: Array | float = 0.0
) -> Table:
    """Return a row for each of the fit's stars, in the image's unit.

    A night has the ``equations`` that gave the fluxes, and a ``prior`` on each, an inverse
    variance, which steadies its neighbours.
    """
    stars = fit.stars
    quality = measure_quality(fit, stars)
    errors = measure_errors(fit, quality, equations or fit.equations(), prior)
    table = tabulate(stars, quality, errors, _conditions(fit, quality, errors), fit.renderer.fwhm)
    table["flux_total"] *= fit.renderer.total
    for name in ("flux", "flux_err", "flux_total", "random_err"):
        table[name] *= fit.exposure.unit
    unfitted = (quality.pixels < LEAST_PIXELS) & ~quality.is_saturated
    for name in table.colnames:
        if table[name].dtype.kind == "f" and name not in ("x", "y"):
            table[name][unfitted] = np.nan
    table["sky"] = (
        stars.values_on(fit.sky.mesh, fit.shape).astype(float) * fit.exposure.unit
        + fit.exposure.level
    )
    table["flags"][unfitted] = flags.UNFITTED
    table["group_size"][unfitted] = 0
    return table


def tabulate(
    stars: StarList, quality: Quality, errors: Errors, conditions: dict[int, Array], fwhm: float
) -> Table:
    """Lay out the columns of one frame or of a night. ``conditions`` say who has each flag.

    The `INNER_COLUMNS` are for the caller. ``source`` is the brightest of each one's swarm,
    and ``random_err`` the part of ``flux_err`` that differs from one exposure to the next.
    """
    group = linked(errors.pairs, len(stars))
    moved = np.abs(stars.xy - stars.listed_xy).max(1)
    swarm = swarms(stars, quality, errors.significance, fwhm)
    is_wide = -quality.sharpness > WIDER + 3 * quality.sharpness_err
    conditions = conditions | {
        flags.AT_BOUND: stars.is_listed & (moved > 0.999 * steps.bound(fwhm)),
        flags.SATURATED: quality.is_saturated,
        flags.EXTENDED: stars.is_galaxy | is_wide | (swarm >= 0),
        flags.DOUBTFUL: stars.is_doubtful & ~stars.is_listed & ~stars.is_galaxy,
    }
    columns = {
        "x": stars.xy[:, 0],
        "y": stars.xy[:, 1],
        "flux": stars.flux,
        "x_err": errors.xy[:, 0],
        "y_err": errors.xy[:, 1],
        "flux_err": errors.flux,
        "qfit": quality.qfit,
        "group_size": np.bincount(group)[group],
        "flags": np.array(list(conditions)) @ np.array(list(conditions.values())),
        "flux_total": stars.flux,
        "sky": np.zeros(len(stars)),
        "chi2": quality.chi2,
        "sharpness": np.where(stars.is_galaxy, 1 - stars.widths(fwhm), quality.sharpness),
        "own_light": np.nan_to_num(quality.own_light),
        "significance": errors.presence,
        "source": np.where(swarm < 0, np.arange(len(stars)), swarm),
        "random_err": errors.random_flux,
        "sharpness_err": quality.sharpness_err,
    }
    return Table(columns)


def _conditions(fit: Fit, quality: Quality, errors: Errors) -> dict[int, Array]:
    """Return which stars have each of the flags that need the frame's pixels."""
    stars = fit.stars
    is_repeated = np.zeros(len(stars), bool)
    listed = np.flatnonzero(stars.is_listed)
    closest = steps.CLOSEST_FWHMS * fit.renderer.fwhm
    is_repeated[listed[KDTree(stars.xy[listed]).query_pairs(closest, output_type="ndarray")]] = True
    is_narrow = (quality.sharpness > WIDER + 3 * quality.sharpness_err) & ~stars.is_galaxy
    return {
        flags.INCOMPLETE: np.logical_not(quality.is_whole),
        flags.OFF_IMAGE: ~is_on(stars.xy, fit.shape),
        flags.NOT_POSITIVE: stars.flux <= 0,
        flags.UNCONVERGED: ~errors.is_converged,
        flags.REPEATED: is_repeated,
        flags.POOR_FIT: is_narrow | (quality.chi2 > POOR_CHI2),
        flags.ARTEFACT: quality.on_artefacts > ON_ARTEFACTS,
        flags.GLARE: is_in_glare(fit, GLARE) & (stars.flux > 0),
    }


def detections(table: Table, threshold: float, fwhm: float) -> Table:
    """Return a row for each source on the image that reaches ``threshold``, brightest first."""
    table = merge_swarms(table, fwhm)
    keep = table["significance"] >= threshold
    table = table[keep & ((table["flags"] & flags.OFF_IMAGE) == 0)]
    # The significance has the noise alone, and the flux's error the sky's and unseen stars' too.
    snr = np.abs(table["flux"]) / np.asarray(table["flux_err"]).clip(1e-30)
    sigmas = np.sqrt(table["significance"] * snr)
    # Stars can tile any light, so one that is only a part of the light around it needs more.
    clearance = sigmas * np.minimum(table["own_light"] / CLEAR_LIGHT, 1) ** 1.5
    clearance /= np.sqrt(np.fmax(table["chi2"] - 1, 1))  # and more still if they tile it badly
    is_whole = table["flags"] & flags.EXTENDED == 0
    table["flags"][is_whole & (clearance < CLEAR_SIGMA)] |= flags.DOUBTFUL
    return table[np.argsort(-table["flux"], kind="stable")]


def merge_swarms(table: Table, fwhm: float) -> Table:
    """Give each swarm's brightest member the light, the centre and the width of all of it."""
    table, source = table.copy(), table["source"].data
    rows = np.flatnonzero(np.bincount(source, minlength=len(table)) > 1)
    parts = StarList.at(np.c_[table["x"], table["y"]], np.nan_to_num(table["flux"].data))
    whole = merged(parts, source)[rows]
    table["x"][rows], table["y"][rows] = whole.xy.T
    table["sharpness"][rows] = 1 - whole.widths(fwhm)
    for name, power in (("flux", 1), ("flux_total", 1), ("flux_err", 2), ("significance", 2)):
        sums = np.bincount(source, np.nan_to_num(table[name] ** power, posinf=np.inf))
        table[name][rows] = sums[rows] ** (1 / power)
    return table[source == np.arange(len(table))]
