"""A row for each star of the list, as one image's table has it, but for the mean flux."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._detection.robust import SURE_SIGMA
from .._numerics.arrays import Array
from .._photometry import flags
from .._photometry.quality import Quality
from .._photometry.table import CLEAR_LIGHT, tabulate
from .first_look import SPIKE_SHARPNESS
from .flags import CLOUD
from .frames import typical_fwhm
from .light_curves import lone_detections
from .measurements import Measurements
from .night import KEY_FRAMES, Night

GLARE_FWHMS = 4.0  # as far as a saturated star's errors reached in simulated crowds


def source_table(night: Night, threshold: float) -> Table:
    """Return the columns of `star_table`, and each star's ``row`` in the list."""
    stars, measured = night.stars, night.measured
    fwhm = typical_fwhm(night.frames)
    rows = np.arange(len(stars))
    unset = np.full(len(stars), np.nan)
    quality = Quality(
        **{name: measured.mean(name) for name in ("chi2", "qfit", "own_light", "sharpness")},
        sharpness_err=np.nansum(measured.sharpness_err.astype(float) ** -2, 0).clip(1e-30) ** -0.5,
        is_saturated=measured.has(flags.SATURATED).sum(0) > 0,
        pixels=unset,
        sky_area=unset,
    )
    # The errors of a bright star's wings are alike in every frame, and would add up to faint stars.
    count = np.isfinite(measured.flux).sum(0).clip(KEY_FRAMES)
    share = np.where(quality.own_light < 0.5, np.sqrt(KEY_FRAMES / count), 1)
    table = tabulate(stars, quality, night.errors, _conditions(night, quality, fwhm), fwhm)
    table["significance"] *= share * _is_real(measured, quality, threshold)
    table["flags"][(measured.flags == flags.UNFITTED).all(0)] = flags.UNFITTED
    table["sky"] = measured.sky[np.isfinite(measured.sky).argmax(0), rows].astype(float)
    table["row"] = rows
    return table


def _is_real(measured: Measurements, quality: Quality, threshold: float) -> Array:
    """Return which sources are neither a warm pixel nor a chance peak of a single frame."""
    is_spike = quality.sharpness > np.fmax(SPIKE_SHARPNESS, 3 * quality.sharpness_err)
    is_plain = measured.flux > max(SURE_SIGMA, threshold) * measured.random_err
    is_plain &= ~measured.has(flags.INCOMPLETE | flags.EXTENDED | flags.POOR_FIT | flags.ARTEFACT)
    is_chance = (lone_detections(measured.curves) & ~is_plain).any(0)
    return quality.is_saturated | ~(is_spike | is_chance)


def _conditions(night: Night, quality: Quality, fwhm: float) -> dict[int, Array]:
    """Return which stars have each flag in most of the frames."""
    stars, measured = night.stars, night.measured
    count = (measured.flags != flags.UNFITTED).sum(0)
    bits = {*flags.MEANINGS, CLOUD} - {flags.UNFITTED, flags.OFF_IMAGE, flags.NOT_POSITIVE}
    conditions = {bit: 2 * measured.has(bit).sum(0) > count for bit in bits}
    # A saturated star's own flux is a guess in each frame, and its errors pass to its neighbours.
    is_near = KDTree(stars.xy[quality.is_saturated]).query(stars.xy)[0] < GLARE_FWHMS * fwhm
    conditions[flags.GLARE] |= is_near & (quality.own_light < CLEAR_LIGHT) & ~quality.is_saturated
    return conditions
