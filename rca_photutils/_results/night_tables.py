"""A joint fit's tables: the sources, their epochs, and the frames."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from .._base.errors import RCAWarning
from .._calibration.barycentre import time_columns
from .._io.image import Image
from .._io.units import PER_SECOND
from .._joint.flags import CLOUD, OUTLIER
from .._joint.frames import Frame, by_filter
from .._joint.host import OF_THE_HOST
from .._joint.measurements import Measurements
from .._joint.night import Night
from .._joint.sources import source_table
from .._joint.tables import error_models, with_fluxes
from .._numerics.arrays import Array
from .._photometry.measured import Band
from .._photometry.pieces import with_own_pieces
from .._photometry.star_list import StarList
from .._photometry.table import detections
from .rows import reported_rows


@dataclass(frozen=True)
class NightTables:
    """What a night gives, before its rows are named and calibrated."""

    table: Table
    epochs: dict[str, Array]  # columns [frame, row]
    bands: list[Band]


def night_tables(night: Night, listed: StarList | None, threshold: float) -> NightTables:
    """Return the rows to report with their epochs, and each filter's mean of every source."""
    frames, measured = night.frames, night.measured
    fitted = source_table(night.solution, measured, night.fwhm, threshold)
    found = detections(fitted, threshold, night.fwhm)
    errors = error_models(measured, frames)

    def with_curves(table: Table, source: Array) -> tuple[Table, dict[str, Array]]:
        rows = table["row"].data
        own = measured.of_sources(source, rows)
        table, epochs = with_fluxes(table, own, night.solution.blending[rows], frames, errors)
        table.remove_column("row")
        return table, epochs

    name = frames[0].image.name
    own, source = fitted, fitted["row"].data
    if listed is not None and not night.has_templates:
        own, source = with_own_pieces(fitted, listed, night.fwhm)
    table = reported_rows(own, found, listed, threshold, night.fwhm, name)
    if night.has_templates:
        table["flags"][table["flags"] > 0] &= ~OF_THE_HOST
    if listed is None:
        table, epochs = field, field_epochs = with_curves(table, fitted["source"].data)
    else:  # a listed star keeps its own light, even in a swarm
        field, field_epochs = with_curves(found, fitted["source"].data)
        table, epochs = with_curves(table, source)
    return NightTables(table, epochs, _bands(field, field_epochs, frames))


def _bands(field: Table, epochs: dict[str, Array], frames: Sequence[Frame]) -> list[Band]:
    bands = []
    for suffix, numbers in by_filter(frames).items():
        first = frames[numbers[0]]
        stars = field["x", "y", "flags"]
        for column in ("flux", "flux_err", "flux_total"):
            stars[column] = field[column + suffix]
        flux = np.ma.masked_invalid(epochs["flux"][numbers])
        flux[epochs["flags"][numbers] & (OUTLIER | CLOUD) != 0] = np.ma.masked
        stars["scatter"] = flux.std(0, ddof=1).filled(np.nan)
        bands.append(Band(stars, first.image, first.conditions.total, suffix))
    return bands


def frame_table(frames: Sequence[Frame], measured: Measurements) -> Table:
    """Return a row for each frame: its names, its `Conditions`, and its typical scale."""
    table = Table(
        {
            "image": np.array([frame.label for frame in frames]),
            "mjd": np.array([frame.image.mjd or np.nan for frame in frames]),
            "filter": np.array([frame.image.filter or "unknown" for frame in frames]),
            "scale": np.ma.median(np.ma.masked_invalid(measured.scale), 1).filled(np.nan),
        }
    )
    for name in ("fwhm", "sky", "faint_err", "per_count"):
        table[name] = [getattr(frame.conditions, name) for frame in frames]
    table["transparency"] = table["scale"] / [_seconds(frame.image) for frame in frames]
    for numbers in by_filter(frames).values():
        table["transparency"][numbers] /= np.nanmax(table["transparency"][numbers])
    if len(by_filter(frames)) == 1:
        table.remove_column("filter")
    return table


def _seconds(image: Image) -> float:
    """Return the exposure time, or one if it is unknown or the pixels are rates."""
    return 1.0 if PER_SECOND.search((image.unit or "").lower()) else image.seconds or 1.0


def epoch_table(table: Table, frames: Table, columns: dict[str, Array], first: Image) -> Table:
    """Return a row for each source and frame, from ``columns`` that are ``[frame, row]``."""
    untimed = frames["image"][np.isnan(frames["mjd"])]
    are_arrays = frames["image"].dtype.kind == "i"  # which have no header to hold a time
    if len(untimed) and not (are_arrays and len(untimed) == len(frames)):
        warnings.warn(
            f"{len(untimed)} of the {len(frames)} images have no time, the first being "
            f"{untimed[0]}. Their epochs have no mjd, and are in no light curve. Add DATE-OBS or "
            "MJD-OBS to their headers.",
            RCAWarning,
            stacklevel=2,
        )
    columns = columns | time_columns(frames["mjd"].data, table, first)
    names = [name for name in ("image", "mjd", "filter") if name in frames.colnames]
    epochs = {"id": np.repeat(table["id"].data, len(frames))}
    epochs |= {name: np.tile(frames[name].data, len(table)) for name in names}
    epochs |= {name: values.T.ravel() for name, values in columns.items()}
    epochs["fwhm"] = np.tile(frames["fwhm"].data, len(table))
    return Table(epochs, copy=False)
