"""A joint fit's tables: the sources, their epochs, and the frames."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from .._base.errors import warn
from .._calibration.barycentre import time_columns
from .._io.chips import Chip
from .._io.image import Image
from .._joint.frames import by_filter, typical_fwhm
from .._joint.means import with_fluxes
from .._joint.night import Night
from .._joint.sources import source_table
from .._numerics.arrays import Array
from .._numerics.robust import median
from .._photometry.flags import CLOUD, OF_THE_HOST, ONE_IMAGE, OUTLIER
from .._photometry.measured import Band, Measured
from .._photometry.star_list import StarList
from .._photometry.table import detections
from .rows import add_names, carry_columns, reported_rows


def tabulate_night(
    night: Night, chip: Chip, image: Image, listed: StarList | None, threshold: float
) -> Measured:
    """Make the tables, and name their rows as those of the first ``image`` alone would be."""
    fwhm = typical_fwhm(night.frames)
    fitted = source_table(night, threshold)
    found = detections(fitted, threshold, fwhm)
    # Every source of the field calibrates, listed or not.
    field, field_epochs = with_fluxes(found, night, source := fitted["source"].data)
    table = reported_rows(fitted, found, listed, threshold, fwhm, image.name)
    if night.has_templates:
        table["flags"][table["flags"] > 0] &= ~OF_THE_HOST
    table, epochs = with_fluxes(table, night, source)
    add_names(table, replace(chip, in_mosaic=False), image, alone=True)
    if listed is not None and chip.catalog is not None:
        carry_columns(table, chip.catalog[listed.row])

    frames = _frame_table(night)
    lone = np.count_nonzero(table["flags"].clip(0) & ONE_IMAGE)
    notes = [
        f"{len(frames)} images aligned on {image.name}, {len(night.left_out)} left out",
        f"{len(table)} source{'s' * (len(table) > 1)}, {lone} seen in one image only",
    ]
    return replace(
        Measured.of(chip, image, night.first, table, table, keep_images=True),
        bands=_bands(field, field_epochs, night),
        epochs=_epoch_table(table, frames, epochs, [frame.image for frame in night.frames]),
        frames=frames,
        left_out=night.left_out,
        note="\n  ".join([*notes, *night.notes]),
    )


def _bands(field: Table, epochs: dict[str, Array], night: Night) -> list[Band]:
    bands = []
    for suffix, numbers in by_filter(night.frames).items():
        first = night.frames[numbers[0]]
        stars = field["x", "y", "flags"]
        for column in ("flux", "flux_err", "flux_total"):
            stars[column] = field[column + suffix]
        flux = np.ma.masked_invalid(epochs["flux"][numbers])
        flux[epochs["flags"][numbers] & (OUTLIER | CLOUD) != 0] = np.ma.masked
        stars["scatter"] = flux.std(0, ddof=1).filled(np.nan)
        bands.append(Band(stars, first.image, first.total, suffix))
    return bands


def _frame_table(night: Night) -> Table:
    """Return a row for each frame: its names, its seeing, sky and noise, and its typical scale."""
    frames = night.frames
    table = Table(
        {
            "image": np.array([frame.label for frame in frames]),
            "mjd": np.array([frame.image.mjd or np.nan for frame in frames]),
            "filter": np.array([frame.image.filter or "unknown" for frame in frames]),
            "scale": median(night.measured.scale),
        }
    )
    for name in ("fwhm", "sky", "faint_err", "per_count"):
        table[name] = [getattr(frame, name) for frame in frames]
    table["transparency"] = table["scale"] / np.nan_to_num([one.seconds for one in frames], nan=1)
    for numbers in by_filter(frames).values():
        table["transparency"][numbers] /= np.nanmax(table["transparency"][numbers])
    if len(by_filter(frames)) == 1:
        table.remove_column("filter")
    return table


def _epoch_table(
    table: Table, frames: Table, columns: dict[str, Array], images: list[Image]
) -> Table:
    """Return a row for each source and frame, from ``columns`` that are ``[frame, row]``."""
    untimed = frames["image"][np.isnan(frames["mjd"])]
    are_arrays = frames["image"].dtype.kind == "i"  # which have no header to hold a time
    if len(untimed) and not (are_arrays and len(untimed) == len(frames)):
        warn(
            f"{len(untimed)} of the {len(frames)} images have no time, the first being "
            f"{untimed[0]}. Their epochs have no mjd, and are in no light curve. Add DATE-OBS or "
            "MJD-OBS to their headers."
        )
    columns = columns | time_columns(images, table)
    names = [name for name in ("image", "mjd", "filter") if name in frames.colnames]
    epochs = {"id": np.repeat(table["id"].data, len(frames))}
    epochs |= {name: np.tile(frames[name].data, len(table)) for name in names}
    epochs |= {name: values.T.ravel() for name, values in columns.items()}
    epochs["fwhm"] = np.tile(frames["fwhm"].data, len(table))
    return Table(epochs, copy=False)
