"""The mean fluxes and the light curves, one filter at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from .._numerics.arrays import Array
from .._photometry import flags
from .._photometry.errors import FLUX_ERROR
from . import light_curves
from .flags import ONE_IMAGE, OUTLIER
from .flux_scale import flux_scales
from .frames import Frame
from .light_curves import Curves
from .measurements import Measurements

UNCLEAN = flags.SATURATED | flags.EXTENDED | flags.POOR_FIT
SHOWN_SIGMA = 3.0
STEADY_CHI2 = 2.0  # per degree of freedom: a steady star may reach this by chance
COMMON_PSF_ERROR = 0.5  # the share of a PSF's error that is taken to be the same in every frame


@dataclass(frozen=True)
class Band:
    """The light curves in one filter, on the scale of its first frame."""

    numbers: list[int]  # of its frames, in order of time
    curves: Curves
    is_lone: Array
    is_outlier: Array
    columns: dict[str, Array]


def with_fluxes(
    table: Table, measured: Measurements, blending: Array, frames: Sequence[Frame]
) -> tuple[Table, Table]:
    """Return the table with its mean fluxes, and the epochs. ``measured`` has the table's rows."""
    table = table.copy()
    xy = np.array([frame.to_frame(np.c_[table["x"], table["y"]]) for frame in frames])
    flux, error = np.full((2, *measured.flux.shape), np.nan)
    is_outlier = np.zeros(flux.shape, bool)
    showings = np.zeros(len(table), int)
    for name in dict.fromkeys(frame.filter for frame in frames):
        numbers = [number for number, frame in enumerate(frames) if frame.filter == name]
        band = _band(measured, xy, blending, frames, numbers)
        flux[band.numbers] = band.curves.flux
        error[band.numbers] = band.curves.error
        is_outlier[band.numbers] = band.is_outlier
        showings += _showings(band)
        suffix = "" if name == frames[0].filter else f"_{name or 'unknown'}"
        for column, values in band.columns.items():
            table[column + suffix] = values
    is_lone = (showings == 1) & (len(frames) > 1)
    table["flags"] |= np.where(is_lone, ONE_IMAGE, OUTLIER * is_outlier.any(0))
    table["flags"] |= flags.NOT_POSITIVE * (table["flux"].data <= 0)
    bits = measured.flags | is_outlier * np.where(is_lone, ONE_IMAGE, OUTLIER)
    return table, _epochs(table, xy, Curves(flux, error), bits, frames)


def _band(
    measured: Measurements, xy: Array, blending: Array, frames: Sequence[Frame], numbers: list[int]
) -> Band:
    first = frames[numbers[0]]
    is_clean = ~measured.has(UNCLEAN)
    curves = Curves(
        measured.flux[numbers].astype(float), measured.random_err[numbers].astype(float)
    )
    scales = flux_scales(curves, xy[numbers], is_clean[numbers], float(first.psf.fwhm()))
    order = np.argsort([frames[number].mjd or np.inf for number in numbers], kind="stable")
    numbers = [numbers[place] for place in order]
    curves = Curves((curves.flux / scales)[order], (curves.error / scales)[order])
    floor = FLUX_ERROR * float(np.median([frames[number].model_error for number in numbers]))
    curves = light_curves.with_measured_errors(curves, floor, is_clean[numbers])

    is_lone = light_curves.lone_detections(curves)
    is_outlier = is_lone | light_curves.outliers(curves)
    kept = curves.without(is_outlier)
    # Weights that follow the flux would pull a variable's mean down, so its scatter joins them.
    scatter = kept.mean_error * np.sqrt(kept.count * np.fmax(kept.variability**2 - STEADY_CHI2, 0))
    averaged = Curves(kept.flux, np.hypot(kept.error, scatter))
    # Unresolved stars and a rough sky show in no scatter, and matter less as the list deepens.
    unseen = (measured.flux_err[numbers] ** 2 - measured.random_err[numbers] ** 2).clip(0)
    unseen = light_curves.weighted_mean(unseen, kept.weights) / kept.count.clip(1)
    common = COMMON_PSF_ERROR * floor * averaged.mean
    columns = {
        "flux": averaged.mean,
        "flux_err": np.sqrt((blending * averaged.mean_error) ** 2 + unseen + common**2),
        "flux_total": averaged.mean * first.total,
        "n_images": kept.count,
        "variability": kept.variability,
    }
    return Band(numbers, curves, is_lone.sum(0) > 0, is_outlier, columns)


def _showings(band: Band) -> Array:
    """Return 1 for a source that one frame alone shows, 2 if several may, and 0 if none does."""
    curves = band.curves
    is_shown = curves.mean > SHOWN_SIGMA * curves.mean_error
    return np.where(band.is_lone, 1, is_shown * curves.count.clip(max=2))


def _epochs(table: Table, xy: Array, curves: Curves, bits: Array, frames: Sequence[Frame]) -> Table:
    """Return a row for each star and frame, with the position on that frame's own pixels."""
    names = frame_columns(frames, np.tile(np.arange(len(frames)), len(table)))
    return Table(
        {
            "id": np.repeat(table["id"].data, len(frames)),
            **names,
            "x": xy[..., 0].T.ravel(),
            "y": xy[..., 1].T.ravel(),
            "flux": curves.flux.T.ravel(),
            "flux_err": curves.error.T.ravel(),
            "flags": bits.T.ravel(),
        },
        copy=False,
    )


def frame_columns(frames: Sequence[Frame], numbers: Array) -> dict[str, Array]:
    """Return the columns that name these frames."""
    columns = {
        "image": np.array([frame.label for frame in frames]),
        "mjd": np.array([frame.mjd or np.nan for frame in frames]),
    }
    if len({frame.filter for frame in frames}) > 1:
        columns["filter"] = np.array([frame.filter or "unknown" for frame in frames])
    return {name: values[numbers] for name, values in columns.items()}
