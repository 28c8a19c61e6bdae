"""A row for each star of the list, as one image's table has it, but for the mean flux."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from .._photometry import flags, steps
from .._photometry.extended import linked, sources_of
from .._photometry.quality import Quality
from .._photometry.table import WIDER
from .first_look import SPIKE_SHARPNESS, SURE_SIGMA
from .flags import CLOUD
from .flux_scale import OWN_LIGHT
from .frames import typical_fwhm
from .light_curves import lone_detections
from .measurements import Measurements
from .night import KEY_FRAMES, Night

GLARE_FWHMS = 4.0  # as far as a saturated star's errors reached in simulated crowds


def source_table(night: Night, threshold: float) -> Table:
    """Return the columns of `star_table`, and each star's ``row`` in the list."""
    stars, measured = night.stars, night.measured
    rows = np.arange(len(stars))
    unset = np.full(len(stars), np.nan)
    quality = Quality(
        **{name: measured.mean(name) for name in ("chi2", "qfit", "own_light", "sharpness")},
        sharpness_err=np.nansum(measured.sharpness_err.astype(float) ** -2, 0).clip(1e-30) ** -0.5,
        is_saturated=measured.has(flags.SATURATED).sum(0) > 0,
        pixels=unset,
        sky_area=unset,
    )
    source = sources_of(stars, quality, typical_fwhm(night.frames))
    group = linked(night.pairs, len(stars))
    return Table(
        {
            "x": stars.xy[:, 0],
            "y": stars.xy[:, 1],
            "flux": stars.flux,
            "x_err": night.xy_error[:, 0],
            "y_err": night.xy_error[:, 1],
            "flux_err": unset,
            "qfit": quality.qfit,
            "group_size": np.bincount(group)[group],
            "flags": _flags(night, quality, in_swarm=np.bincount(source)[source] > 1),
            "flux_total": unset,
            "sky": measured.sky[np.isfinite(measured.sky).argmax(0), rows].astype(float),
            "chi2": quality.chi2,
            "sharpness": quality.sharpness,
            "own_light": np.nan_to_num(quality.own_light),
            "significance": _significance(night, quality) * _is_real(measured, quality, threshold),
            "source": source,
            "random_err": unset,
            "sharpness_err": quality.sharpness_err,
            "row": rows,
        }
    )


def _significance(night: Night, quality: Quality) -> Array:
    """Return each star's significance, which a long night cannot raise under others' light.

    The errors of a bright star's wings are alike in every frame, and would add up to faint stars.
    """
    count = np.isfinite(night.measured.flux).sum(0).clip(KEY_FRAMES)
    return night.significance * np.where(quality.own_light < 0.5, np.sqrt(KEY_FRAMES / count), 1)


def _is_real(measured: Measurements, quality: Quality, threshold: float) -> Array:
    """Return which sources are neither a warm pixel nor a chance peak of a single frame."""
    is_spike = quality.sharpness > np.fmax(SPIKE_SHARPNESS, 3 * quality.sharpness_err)
    is_plain = measured.flux > max(SURE_SIGMA, threshold) * measured.random_err
    is_plain &= ~measured.has(flags.INCOMPLETE | flags.EXTENDED | flags.POOR_FIT | flags.ARTEFACT)
    is_chance = (lone_detections(measured.curves) & ~is_plain).any(0)
    return quality.is_saturated | ~(is_spike | is_chance)


def _flags(night: Night, quality: Quality, in_swarm: Array) -> Array:
    """Return the flags that most frames give, and those of the position and the mean shape."""
    stars, measured, fwhm = night.stars, night.measured, typical_fwhm(night.frames)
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
