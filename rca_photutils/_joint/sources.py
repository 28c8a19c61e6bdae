"""A row for each of the shared stars, as one image's table has it, but for the mean flux."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from .._photometry import flags, steps
from .._photometry.extended import linked, sources_of
from .._photometry.quality import Quality
from .._photometry.star_list import StarList
from .._photometry.table import WIDER
from .flags import CLOUD
from .light_curves import Curves, lone_detections
from .measurements import Measurements
from .reference import SPIKE_SHARPNESS, SPIKE_SIGMA
from .scaling import OWN_LIGHT
from .shared_list import Solution

LONE_SIGMA = 10.0  # a source that needs its best frame must be this plain there, or it is noise
GLARE_FWHMS = 4.0  # as far as such errors reached in simulated crowds
UNLIKE_A_STAR = flags.INCOMPLETE | flags.EXTENDED | flags.POOR_FIT


def source_table(
    solution: Solution, measured: Measurements, fwhm: float, threshold: float
) -> Table:
    """Return the columns of `star_table`, and each star's ``row`` in the list."""
    stars = solution.stars
    quality = _mean_quality(measured)
    source = sources_of(stars, quality, fwhm)
    group = linked(solution.pairs, len(stars))
    first_seen = np.isfinite(measured.sky).argmax(0)
    unset = np.full(len(stars), np.nan)
    return Table(
        {
            "x": stars.xy[:, 0],
            "y": stars.xy[:, 1],
            "flux": stars.flux,
            "x_err": solution.xy_error[:, 0],
            "y_err": solution.xy_error[:, 1],
            "flux_err": unset,
            "qfit": quality.qfit,
            "group_size": np.bincount(group)[group],
            "flags": _flags(stars, measured, quality, np.bincount(source)[source] > 1, fwhm),
            "flux_total": unset,
            "sky": measured.sky[first_seen, np.arange(len(stars))].astype(float),
            "chi2": quality.chi2,
            "sharpness": quality.sharpness,
            "own_light": np.nan_to_num(quality.own_light),
            "significance": solution.significance * _is_real(measured, quality, threshold),
            "source": source,
            "random_err": unset,
            "sharpness_err": quality.sharpness_err,
            "row": np.arange(len(stars)),
        }
    )


def _mean_quality(measured: Measurements) -> Quality:
    information = np.nansum(measured.sharpness_err.astype(float) ** -2, 0)
    unused = np.zeros(len(information))
    return Quality(
        pixels=unused,
        is_saturated=measured.has(flags.SATURATED).sum(0) > 0,
        chi2=measured.mean("chi2").astype(float),
        qfit=measured.mean("qfit").astype(float),
        own_light=measured.mean("own_light").astype(float),
        sharpness=measured.mean("sharpness").astype(float),
        sharpness_err=information.clip(1e-30) ** -0.5,
        sky_area=unused,
    )


def _is_real(measured: Measurements, quality: Quality, threshold: float) -> Array:
    """Return which sources are no warm pixel, no glare, and no chance peak of a single frame."""
    is_spike = quality.sharpness > np.fmax(SPIKE_SHARPNESS, SPIKE_SIGMA * quality.sharpness_err)
    count = np.isfinite(measured.significance).sum(0)
    is_glare = 2 * (measured.significance == 0).sum(0) > count
    snr = np.nan_to_num(measured.flux / measured.random_err, nan=-np.inf)
    curves = Curves(measured.flux, measured.random_err)
    is_lone = lone_detections(curves).any(0)
    best = snr.argmax(0), np.arange(snr.shape[1])
    is_plain = (snr[best] > max(LONE_SIGMA, threshold)) & ~measured.has(UNLIKE_A_STAR)[best]
    return ~(is_spike | is_glare | is_lone & ~is_plain) | quality.is_saturated & ~is_glare


def _flags(
    stars: StarList, measured: Measurements, quality: Quality, in_swarm: Array, fwhm: float
) -> Array:
    """Return the flags that most frames give, and those of the position and the mean shape."""
    count = (measured.flags != flags.UNFITTED).sum(0)
    moved = np.abs(stars.xy - stars.listed_xy).max(1)
    bits = {*flags.MEANINGS, CLOUD} - {flags.UNFITTED, flags.OFF_IMAGE, flags.NOT_POSITIVE}
    conditions = {bit: 2 * measured.has(bit).sum(0) > count for bit in bits}
    conditions[flags.AT_BOUND] = stars.is_listed & (moved > 0.999 * steps.bound(fwhm))
    conditions[flags.SATURATED] = quality.is_saturated
    conditions[flags.EXTENDED] = in_swarm | (-quality.sharpness > WIDER + 3 * quality.sharpness_err)
    # A saturated star's own flux is a guess in each frame, and its errors pass to its neighbours.
    is_near = KDTree(stars.xy[quality.is_saturated]).query(stars.xy)[0] < GLARE_FWHMS * fwhm
    conditions[flags.GLARE] |= is_near & (quality.own_light < OWN_LIGHT) & ~quality.is_saturated
    combined = np.array(list(conditions)) @ np.array(list(conditions.values()))
    return np.where(count > 0, combined, flags.UNFITTED)
