"""Reading the images of a joint fit, and fitting each on its own."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .._base.errors import RCAError, RCAWarning
from .._base.workers import Task
from .._detection.bayer import flatten_bayer
from .._io.chips import Chip
from .._io.files import is_path
from .._io.image import Image
from .._joint.first_look import FirstLook, first_look
from .._joint.frames import Frame
from .._joint.store import Store, pack
from .._psf.model import RCAPSF
from .._results.measured import without_pixels
from .image_fit import FitOptions, Learning, fit_image
from .inputs import Inputs, each_chip, exposure_labels

ModelOf = Callable[[Chip], "RCAPSF | Learning | None"]  # None skips the chip
Alter = Callable[[int, Image], Image]  # changes the image of that index before it is fitted


class MosaicError(RCAError):
    """A fault of the whole request, and not of one image."""


@dataclass(frozen=True)
class Reader:
    """Reads one image at a time, so that a bad one does not stop the others."""

    inputs: Inputs
    gain: float | None
    alter: Alter | None

    @cached_property
    def labels(self) -> list[Any]:
        """What the tables call each image."""
        return exposure_labels(self.inputs.images)

    def name(self, index: int) -> str:
        """Return what messages call an image."""
        image = self.inputs.images[index]
        return str(image) if is_path(image) else f"image {index}"

    def read(self, index: int, catalog: Any = None) -> tuple[Chip, Image]:
        """Return an image and its names."""
        read: list[tuple[Chip, Image]] = []
        for chip in each_chip(
            replace(self.inputs, images=[self.inputs.images[index]], catalog=catalog)
        ):
            if read:
                raise MosaicError(
                    f"{self.name(index)} has several chips, and `joint` takes one from each "
                    "image. Choose it with `ext`."
                )
            chip = replace(chip, name=self.name(index), exposure=self.labels[index])
            image = flatten_bayer(chip.read(self.inputs.finding.saturation, self.gain))
            read.append(
                (replace(chip, load=tuple), self.alter(index, image) if self.alter else image)
            )
        return read[0]

    def read_first(self, index: int) -> tuple[Chip, Image]:
        """Return the image that the others are aligned on, with the catalogue placed on it."""
        with warnings.catch_warnings(action="ignore", category=RCAWarning):  # given already
            chip, image = self.read(index, self.inputs.catalog)
        if index and chip.catalog is not None and "skycoord" not in chip.catalog.colnames:
            raise RCAError(
                f"The catalogue is in the pixels of {self.name(0)}, which is left out. Give sky "
                "coordinates, or put first the image that the catalogue is of."
            )
        return chip, image


@dataclass(frozen=True)
class Alone:
    """The images that could be fitted, and why each other one could not."""

    frames: list[Frame] = field(default_factory=list)
    looks: dict[int, FirstLook] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)


def fit_each(reader: Reader, model_of: ModelOf, options: FitOptions, store: Store) -> Alone:
    """Fit each image with its own PSF, sky and stars, and put it in the store."""
    alone = Alone()

    def leave_out(index: int, error: Exception) -> None:
        name = reader.name(index)
        alone.reasons[name] = str(error) if name in str(error) else f"{name}: {error}"

    def tasks() -> Iterator[Task]:
        for index in range(len(reader.labels)):
            try:
                chip, image = reader.read(index)
            except MosaicError:
                raise
            except (RCAError, OSError) as error:
                leave_out(index, error)
                continue
            if (psf := model_of(chip)) is not None:
                yield str(index), (index, chip.exposure, image, psf)

    cautions: dict[str, None] = {}
    for outcome in store.workers.map(_fit_one, tasks(), (options,)):
        index = int(outcome.name)
        store.progress()
        if outcome.error is not None:
            leave_out(index, outcome.error)
            continue
        frame, alone.looks[index], packed = outcome.value
        alone.frames.append(frame)
        store.save(index, packed)
        cautions.update(dict.fromkeys(outcome.warnings))
    if not alone.frames:
        first = next(iter(alone.reasons.values()), "None is of that `chip` and `exposure`.")
        raise RCAError(f"No image can be used. {first}")
    for caution in cautions:
        warnings.warn(caution, RCAWarning, stacklevel=2)
    alone.frames.sort(key=lambda frame: frame.index)
    return alone


def _fit_one(
    options: FitOptions, index: int, label: Any, image: Image, psf: "RCAPSF | Learning"
) -> tuple[Frame, FirstLook, bytes]:
    fit = fit_image(image, psf, None, options)
    if not len(fit.stars):
        raise RCAError(f"Found no sources in {image.name}.")
    look, fit = first_look(fit, image.wcs, options.threshold)
    per_count = fit.noise.per_count * fit.exposure.unit
    frame = Frame(
        index=index,
        name=image.name,
        label=label,
        mjd=image.mjd,
        filter=image.filter,
        image=without_pixels(image),
        seconds=image.seconds,
        psf=fit.renderer.psf,
        gain=1 / per_count if per_count else image.gain,
        unit=fit.exposure.unit,
        total=fit.renderer.total,
        model_error=fit.noise.model_error,
    )
    return frame, look, pack(fit)
