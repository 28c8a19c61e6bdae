"""Many images' fit from start to finish: each alone, then aligned, then with one star list."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from astropy.table import Table
from tqdm import tqdm

from .._base.errors import RCAError, RCAWarning
from .._base.workers import start_workers
from .._io.chips import Chip
from .._io.image import Image
from .._io.placing import place
from .._joint.catalogue import make_catalogue
from .._joint.flags import ONE_IMAGE
from .._joint.frames import Frame, place_frames
from .._joint.store import Store
from .._photometry.star_list import StarList
from .._results.measured import Band, Measured
from .._results.rows import add_names, carry_columns
from .image_fit import FitOptions
from .inputs import Inputs
from .joint_frames import Alter, ModelOf, Reader, fit_each
from .photometry import listed_stars

FEWEST_FOR_PROCESSES = 8  # images: with fewer, starting processes costs more than it saves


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
    workers: int | None = 1,
    scheduler: str | None = None,
    progress_bar: bool = False,
    alter: Alter | None = None,
) -> Joint:
    """Measure one list of stars in all the images, each with the PSF that ``model_of`` gives."""
    reader = Reader(inputs, options.gain, alter)
    with (
        tqdm(desc="Fitting", unit=" frames", disable=not progress_bar) as bar,
        _store(len(inputs.images), workers, scheduler, bar.update) as store,
    ):
        alone = fit_each(reader, model_of, options, store)
        placed = place_frames(alone.frames, alone.looks)
        reasons = alone.reasons | placed.reasons
        for reason in reasons.values():
            warnings.warn(f"{reason} It is left out.", RCAWarning, stacklevel=2)
        chip, image = reader.read_first(placed.frames[0].index)
        listed = _listed(chip, image, inputs, options)
        found = make_catalogue(store, placed.frames, alone.looks, listed, options.threshold)
    add_names(found.table, replace(chip, in_mosaic=False), image, alone=True)
    if listed is not None and chip.catalog is not None:
        carry_columns(found.table, chip.catalog[listed.row])
    table = found.table
    lone = ((table["flags"] > 0) & (table["flags"] & ONE_IMAGE > 0)).sum()
    measured = replace(
        Measured.of(chip, image, found.fit, table, table, keep_images=True),
        bands=_bands(table, placed.frames),
        epochs=found.epochs,
        left_out=tuple(reasons),
        note=f"{len(placed.frames)} images aligned on {image.name}, {len(reasons)} left "
        f"out\n  {len(table)} sources, of which {lone} show in one image only",
    )
    return Joint(measured, placed.frames)


def _bands(stars: Table, frames: list[Frame]) -> list[Band]:
    bands: list[Band] = []
    for name in dict.fromkeys(frame.filter for frame in frames):
        first = next(frame for frame in frames if frame.filter == name)
        suffix = f"_{name or 'unknown'}" if bands else ""
        own = stars["x", "y", "flags"]
        for column in ("flux", "flux_err", "flux_total"):
            own[column] = stars[column + suffix]
        bands.append(Band(own, first.image, first.total, suffix))
    return bands


def _listed(chip: Chip, image: Image, inputs: Inputs, options: FitOptions) -> StarList | None:
    if chip.catalog is None:
        return None
    return listed_stars(chip, place(chip, image), None, inputs, options.fixed)


@contextmanager
def _store(
    count: int, workers: int | None, scheduler: str | None, progress: Callable[[], object]
) -> Iterator[Store]:
    """Start the workers, and make the folder in which the frames wait."""
    if not count:
        raise RCAError("There are no images. Give at least one.")
    if workers is None and (count < FEWEST_FOR_PROCESSES or not find_spec("distributed")):
        workers = 1
    with (
        start_workers(workers, scheduler, n_tasks=count) as started,
        TemporaryDirectory(prefix="rca-joint-") as folder,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Sending large graph")
        yield Store(Path(folder), started, progress)
