"""A row for each star of the list, as one image's table has it, but for the mean flux."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from .._numerics.arrays import Array
from .._numerics.robust import SURE_SIGMA
from .._photometry import flags
from .._photometry.quality import Quality
from .._photometry.table import tabulate
from .first_look import SPIKE_SHARPNESS
from .frames import typical_fwhm
from .light_curves import lone_detections
from .measurements import Measurements
from .night import KEY_FRAMES, Night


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
        flux_err=unset,
        sky_area=unset,
    )
    count = (measured.flags != flags.UNFITTED).sum(0)
    bits = {*flags.MEANINGS, flags.CLOUD} - {flags.UNFITTED, flags.OFF_IMAGE, flags.NOT_POSITIVE}
    in_most_frames = {bit: 2 * measured.has(bit).sum(0) > count for bit in bits}
    # The errors of a galaxy's pieces, or of a bright star's wings, are alike in every frame.
    in_few = np.sqrt(KEY_FRAMES / count.clip(KEY_FRAMES))
    errors = replace(night.errors, significance=in_few * night.errors.significance)
    table = tabulate(stars, quality, errors, in_most_frames, fwhm)
    table["significance"] *= np.where(quality.own_light < 0.5, in_few, 1)
    table["significance"] *= _is_real(measured, quality, threshold)
    table["flags"][count == 0] = flags.UNFITTED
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
