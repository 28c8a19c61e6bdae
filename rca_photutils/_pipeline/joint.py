"""A night from start to finish: one frame is fitted from nothing, and teaches the others."""

import warnings
from dataclasses import dataclass, replace

from astropy.table import Table
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .._base.errors import RCAWarning
from .._io.chips import Chip
from .._io.image import Image
from .._io.inputs import Inputs
from .._io.placing import place
from .._joint.flags import ONE_IMAGE
from .._joint.frames import Frame, place_frames
from .._joint.host import without_hosts
from .._joint.night import Night, fit_night
from .._joint.scaling import on_one_scale
from .._joint.store import open_store
from .._photometry.image_fit import FitOptions
from .._photometry.learning import Learning
from .._photometry.measured import Measured
from .._photometry.star_list import StarList
from .._results.night_tables import epoch_table, frame_table, night_tables
from .._results.rows import add_names, carry_columns
from .joint_frames import Alter, ModelOf, Reader, check_templates, look_at_each
from .joint_reference import fit_reference
from .photometry import listed_stars


@dataclass(frozen=True)
class Joint:
    """The photometry, and the frames that it is of."""

    measured: Measured
    frames: list[Frame]


def measure_jointly(
    inputs: Inputs,
    model_of: ModelOf,
    options: FitOptions,
    *,
    learning: Learning,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress_bar: bool = False,
    alter: Alter | None = None,
) -> Joint:
    """Measure one list of stars in all the images, each with the PSF that ``model_of`` gives."""
    reader = Reader(inputs, options.gain, alter)
    with (
        open_store(len(inputs.images), workers, scheduler) as store,
        tqdm(desc="Fitting", unit=" frames", disable=not progress_bar) as bar,
        threadpool_limits(1, "blas"),  # the products are small
    ):
        store = replace(store, progress=bar.update)
        frames, unread = look_at_each(reader, model_of, store)
        frames, unplaced = place_frames(frames)
        left_out = unread | unplaced
        for reason in left_out.values():
            warnings.warn(f"{reason} It is left out.", RCAWarning, stacklevel=2)
        check_templates(frames, inputs.templates)
        chip, image = reader.read_first(frames[0].index)
        listed = None
        if chip.catalog is not None:
            listed = listed_stars(chip, place(chip, image), None, inputs, options.fixed)
        reference, stars = fit_reference(reader, store, frames, learning, options)
        night = fit_night(store, frames, reference, stars, listed, options.threshold)
        measured, notes = on_one_scale(
            night.measured, night.frames, night.solution.stars, bool(inputs.templates)
        )
        night = replace(night, measured=measured)
        if inputs.templates:
            night = without_hosts(store, night, inputs.templates)
    result = _tabulated(night, chip, image, listed, options.threshold)
    note = _summary(result.table, len(frames), image.name, len(left_out), notes)
    return Joint(replace(result, left_out=tuple(left_out), note=note), night.frames)


def _tabulated(
    night: Night, chip: Chip, image: Image, listed: StarList | None, threshold: float
) -> Measured:
    """Make the tables, and name their rows as those of the first image alone would be."""
    tables = night_tables(night, listed, threshold)
    table = tables.table
    add_names(table, replace(chip, in_mosaic=False), image, alone=True)
    if listed is not None and chip.catalog is not None:
        carry_columns(table, chip.catalog[listed.row])
    frames = frame_table(night.frames, night.measured)
    return replace(
        Measured.of(chip, image, night.first, table, table, keep_images=True),
        bands=tables.bands,
        epochs=epoch_table(table, frames, tables.epochs, image),
        frames=frames,
    )


def _summary(table: Table, used: int, first: str, left_out: int, notes: list[str]) -> str:
    lone = ((table["flags"] > 0) & (table["flags"] & ONE_IMAGE > 0)).sum()
    lines = [
        f"{used} images aligned on {first}, {left_out} left out",
        f"{len(table)} sources, of which {lone} show in one image only",
    ]
    return "\n  ".join(lines + notes)
