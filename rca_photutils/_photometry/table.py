"""A finished fit as a table, in the image's unit."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from . import flags, steps
from .errors import Errors, measure_errors
from .extended import linked, sources_of
from .fit import Fit, is_in_glare
from .quality import Quality, measure_quality

LEAST_PIXELS = 6  # usable, for three parameters
WIDER = 0.1  # a source that is surely this much wider than the PSF is extended
POOR_CHI2 = 5.0  # per pixel: far beyond chance, even on the smallest fitted square
# A clear star has this significance, and this share of the light at its place. Both were tuned on
# simulated frames with galaxies and nebulae.
CLEAR_SIGMA = 5.5
CLEAR_LIGHT = 0.75
ON_ARTEFACTS = 0.02  # of a star's signal; less leaves its flux right
INNER_COLUMNS = ("significance", "source", "random_err", "sharpness_err")


def star_table(fit: Fit) -> Table:
    """Return a row for each of the fit's stars.

    The `INNER_COLUMNS` are for the caller. ``source`` is the brightest star of each one's swarm,
    and ``random_err`` the part of ``flux_err`` that differs from one exposure to the next.
    """
    stars, unit = fit.stars, fit.exposure.unit
    quality = measure_quality(fit, stars)
    errors = measure_errors(fit, quality)
    source = sources_of(stars, quality, fit.renderer.fwhm)
    group = linked(errors.pairs, len(stars))
    table = Table(
        {
            "x": stars.xy[:, 0],
            "y": stars.xy[:, 1],
            "flux": stars.flux * unit,
            "x_err": errors.xy[:, 0],
            "y_err": errors.xy[:, 1],
            "flux_err": errors.flux * unit,
            "qfit": quality.qfit,
            "group_size": np.bincount(group)[group],
            "flags": star_flags(fit, quality, errors, np.bincount(source)[source] > 1),
            "flux_total": stars.flux * unit * fit.renderer.total,
            "sky": stars.values_in(fit.sky).astype(float) * unit + fit.exposure.level,
            "chi2": quality.chi2,
            "sharpness": quality.sharpness,
            "own_light": np.nan_to_num(quality.own_light),
            "significance": _significance(fit, errors),
            "source": source,
            "random_err": errors.random_flux * unit,
            "sharpness_err": quality.sharpness_err,
        }
    )
    unfitted = (quality.pixels < LEAST_PIXELS) & ~quality.is_saturated
    for name in table.colnames:
        if table[name].dtype.kind == "f" and name not in ("x", "y", "sky"):
            table[name][unfitted] = np.nan
    table["flags"][unfitted] = flags.UNFITTED
    table["group_size"][unfitted] = 0
    return table


def _significance(fit: Fit, errors: Errors) -> Array:
    """Return each star's significance: low in glare, and infinite for one that saturates."""
    stars = fit.stars
    is_clipped = stars.values_in(fit.exposure.is_saturated) & (stars.flux > 0)
    in_glare = errors.glare / np.abs(stars.flux).clip(1e-30) * errors.significance
    return np.where(is_clipped, np.inf, errors.significance / np.hypot(1, in_glare))


def star_flags(fit: Fit, quality: Quality, errors: Errors, in_swarm: Array) -> Array:
    """Return the bits of `flags` for each of the fit's stars."""
    stars, renderer = fit.stars, fit.renderer
    moved = np.abs(stars.xy - stars.listed_xy).max(1)
    is_repeated = np.zeros(len(stars), bool)
    listed = np.flatnonzero(stars.is_listed)
    close = KDTree(stars.xy[listed]).query_pairs(
        steps.CLOSEST_FWHMS * renderer.fwhm, output_type="ndarray"
    )
    is_repeated[listed[close]] = True
    is_wide = -quality.sharpness > WIDER + 3 * quality.sharpness_err
    is_strange = quality.chi2 > POOR_CHI2
    is_strange |= quality.sharpness > WIDER + 3 * quality.sharpness_err
    is_beyond = (stars.xy < -0.5) | (stars.xy > np.add(fit.sky.shape[::-1], -0.5))
    conditions = {
        flags.INCOMPLETE: np.logical_not(quality.is_whole),
        flags.OFF_IMAGE: is_beyond.any(1),
        flags.NOT_POSITIVE: stars.flux <= 0,
        flags.UNCONVERGED: ~errors.is_converged,
        flags.AT_BOUND: stars.is_listed & (moved > 0.999 * steps.bound(renderer.fwhm)),
        flags.SATURATED: quality.is_saturated,
        flags.REPEATED: is_repeated,
        flags.EXTENDED: in_swarm | is_wide,
        flags.POOR_FIT: is_strange,
        flags.ARTEFACT: quality.on_artefacts > ON_ARTEFACTS,
        flags.GLARE: is_in_glare(fit) & (stars.flux > 0),
    }
    return np.array(list(conditions)) @ np.array(list(conditions.values()))


def detections(table: Table, threshold: float, fwhm: float) -> Table:
    """Return a row for each source on the image that reaches ``threshold``, brightest first."""
    table = merge_swarms(table, fwhm)
    keep = table["significance"] >= threshold
    table = table[keep & ((table["flags"] & flags.OFF_IMAGE) == 0)]
    # The significance has the noise alone, and the flux's error a cautious share of the sky too.
    snr = np.abs(table["flux"]) / np.asarray(table["flux_err"]).clip(1e-30)
    sigmas = np.sqrt(table["significance"] * snr)
    # Stars can tile any light, so one that is only a part of the light around it needs more.
    clearance = sigmas * np.minimum(table["own_light"] / CLEAR_LIGHT, 1) ** 1.5
    is_whole = table["flags"] & flags.EXTENDED == 0
    table["flags"][is_whole & (clearance < CLEAR_SIGMA)] |= flags.DOUBTFUL
    return table[np.argsort(-table["flux"], kind="stable")]


def merge_swarms(table: Table, fwhm: float) -> Table:
    """Give each swarm's brightest member the light, the centre and the width of all of it."""
    table = table.copy()
    source = np.asarray(table["source"])
    leaders = np.flatnonzero(np.bincount(source, minlength=len(table)) > 1)

    def total(values: Array) -> Array:
        return np.bincount(source, np.nan_to_num(values, posinf=np.inf), len(table))[leaders]

    flux = np.asarray(table["flux"]).clip(1e-30)
    spread = 0.0
    for axis in "xy":
        centre = total(flux * table[axis]) / total(flux)
        spread += (total(flux * table[axis] ** 2) / total(flux) - centre**2).clip(0) / 2
        table[axis][leaders] = centre
    table["sharpness"][leaders] = 1 - np.sqrt(1 + spread * 8 * np.log(2) / fwhm**2)
    table["own_light"][leaders] = flux[leaders] / total(flux)
    is_saturated = total((table["flags"].clip(0) & flags.SATURATED) > 0) > 0
    table["flags"][leaders[is_saturated]] |= flags.SATURATED
    for name in ("flux", "flux_total"):
        table[name][leaders] = total(table[name])
    for name in ("flux_err", "significance"):
        table[name][leaders] = np.sqrt(total(table[name] ** 2))
    return table[source == np.arange(len(table))]
