"""The mean fluxes and the light curves, one filter at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from .._numerics.arrays import Array
from .._photometry import flags
from .._photometry.errors import FLUX_ERROR
from . import light_curves
from .alignment import is_on
from .flags import CLOUD, ONE_IMAGE, OUTLIER
from .frames import Frame, by_filter
from .light_curves import Curves, ErrorModel
from .measurements import Measurements
from .scaling import UNCLEAN

UNSOUND = flags.EXTENDED | flags.GLARE
SHOWN_SIGMA = 3.0
STEADY_CHI2 = 2.0  # per degree of freedom: a steady star may reach this by chance
COMMON_PSF_ERROR = 0.5  # the share of a PSF's error that is taken to be the same in every frame
FEWEST_FOR_VARIABILITY = 5  # sound epochs, or most of a shorter night's


@dataclass(frozen=True)
class FilterCurves:
    """The light curves in one filter, on the scale of its first frame."""

    numbers: list[int]  # of its frames, in order of time
    curves: Curves
    is_lone: Array
    is_outlier: Array
    columns: dict[str, Array]


def error_models(measured: Measurements, frames: Sequence[Frame]) -> dict[str, ErrorModel]:
    """Return how far each filter's stars scatter beyond the pixels' noise, by its suffix."""
    models = {}
    for suffix, numbers in by_filter(frames).items():
        own = measured.of_frames(numbers)
        curves = Curves(own.flux.astype(float), own.random_err.astype(float))
        floor = _flux_error([frames[number] for number in numbers])
        models[suffix] = ErrorModel.of(curves.without(own.has(UNCLEAN | CLOUD)), floor)
    return models


def _flux_error(frames: Sequence[Frame]) -> float:
    return FLUX_ERROR * float(np.median([frame.conditions.model_error for frame in frames]))


def with_fluxes(
    table: Table,
    measured: Measurements,
    blending: Array,
    frames: Sequence[Frame],
    errors: dict[str, ErrorModel],
) -> tuple[Table, dict[str, Array]]:
    """Return the table with its mean fluxes, and the epochs' columns ``[frame, row]``."""
    table = table.copy()
    xy = np.array([frame.to_frame(np.c_[table["x"], table["y"]]) for frame in frames])
    # A saturated or cut-off star changes with the seeing and the pointing, and so does a galaxy.
    is_sound = np.array([_is_whole(frame, own) for frame, own in zip(frames, xy, strict=True)])
    is_sound &= ~measured.has(flags.SATURATED | CLOUD) & (table["flags"].data & UNSOUND == 0)
    flux, error = np.full((2, *measured.flux.shape), np.nan)
    is_outlier = np.zeros(flux.shape, bool)
    showings = np.zeros(len(table), int)
    for suffix, numbers in by_filter(frames).items():
        band = _filter_curves(measured, is_sound, blending, frames, numbers, errors[suffix])
        flux[band.numbers] = band.curves.flux
        error[band.numbers] = band.curves.error
        is_outlier[band.numbers] = band.is_outlier
        showings += _showings(band)
        for column, values in band.columns.items():
            table[column + suffix] = values
    is_lone = (showings == 1) & (len(frames) > 1)
    table["flags"] |= np.where(is_lone, ONE_IMAGE, OUTLIER * is_outlier.any(0))
    table["flags"] |= flags.NOT_POSITIVE * (table["flux"].data <= 0)
    bits = measured.flags | is_outlier * np.where(is_lone, ONE_IMAGE, OUTLIER)
    return table, {"x": xy[..., 0], "y": xy[..., 1], "flux": flux, "flux_err": error, "flags": bits}


def _is_whole(frame: Frame, xy: Array) -> Array:
    return is_on(xy, frame.look.guides.shape, -frame.conditions.fwhm)


def _filter_curves(
    measured: Measurements,
    is_sound: Array,
    blending: Array,
    frames: Sequence[Frame],
    numbers: list[int],
    errors: ErrorModel,
) -> FilterCurves:
    total = frames[numbers[0]].conditions.total
    numbers = sorted(numbers, key=lambda number: frames[number].image.mjd or np.inf)
    measured = measured.of_frames(numbers)
    curves = errors.applied(Curves(measured.flux.astype(float), measured.random_err.astype(float)))

    is_lone = light_curves.lone_detections(curves)
    is_outlier = is_lone | light_curves.outliers(curves)
    kept = curves.without(is_outlier)
    sound = kept.without(~is_sound[numbers])
    is_enough = sound.count >= min(FEWEST_FOR_VARIABILITY, len(numbers) // 2 + 1)
    # Weights that follow the flux would pull a variable's mean down, so its scatter joins them.
    scatter = kept.mean_error * np.sqrt(kept.count * np.fmax(kept.variability**2 - STEADY_CHI2, 0))
    averaged = Curves(kept.flux, np.hypot(kept.error, scatter))
    # Unresolved stars and a rough sky show in no scatter, and matter less as the list deepens.
    unseen = (measured.flux_err**2 - measured.random_err**2).clip(0)
    unseen = light_curves.weighted_mean(unseen, kept.weights) / kept.count.clip(1)
    common = COMMON_PSF_ERROR * _flux_error([frames[n] for n in numbers]) * averaged.mean
    columns = {
        "flux": averaged.mean,
        "flux_err": np.sqrt((blending * averaged.mean_error) ** 2 + unseen + common**2),
        "flux_total": averaged.mean * total,
        "n_images": kept.count,
        "variability": np.where(is_enough, sound.variability, np.nan),
    }
    return FilterCurves(numbers, curves, is_lone.sum(0) > 0, is_outlier, columns)


def _showings(band: FilterCurves) -> Array:
    """Return 1 for a source that one frame alone shows, 2 if several may, and 0 if none does."""
    curves = band.curves
    is_shown = curves.mean > SHOWN_SIGMA * curves.mean_error
    return np.where(band.is_lone, 1, is_shown * curves.count.clip(max=2))
