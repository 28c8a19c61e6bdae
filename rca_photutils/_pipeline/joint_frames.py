"""Reading the images of a joint fit, and taking a first look at each."""

import hashlib
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base.errors import RCAError, RCAWarning
from .._base.limits import MAX_FRAMES
from .._base.workers import Task
from .._detection.bayer import flatten_bayer
from .._io.chips import Chip
from .._io.files import is_path
from .._io.image import Image
from .._io.inputs import Inputs, each_chip, exposure_labels
from .._joint.first_look import FirstLook, first_look
from .._joint.frames import Frame, by_filter
from .._joint.store import Store, pack
from .._photometry.exposure import prepare
from .._photometry.learning import Learning
from .._photometry.measured import without_pixels
from .._psf.model import RCAPSF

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

    def read_again(self, index: int) -> tuple[Chip, Image]:
        """Read an image whose warnings have been given."""
        with warnings.catch_warnings(action="ignore", category=RCAWarning):
            return self.read(index)

    def read_first(self, index: int) -> tuple[Chip, Image]:
        """Return the image that the others are aligned on, with the catalogue placed on it."""
        catalog = self.inputs.catalog  # whose warnings have not been given
        chip, image = self.read_again(index) if catalog is None else self.read(index, catalog)
        if index and chip.catalog is not None and "skycoord" not in chip.catalog.colnames:
            raise RCAError(
                f"The catalogue is in the pixels of {self.name(0)}, which is left out. Give sky "
                "coordinates, or put first the image that the catalogue is of."
            )
        return chip, image


def check_night(inputs: Inputs) -> None:
    """Refuse, before any work, a night that cannot be fitted."""
    count = len(inputs.images)
    if not count:
        raise RCAError("There are no images. Give at least one.")
    if count > MAX_FRAMES:
        raise RCAError(
            f"There are {count:,} images, and a joint fit takes at most {MAX_FRAMES:,}. Measure "
            "them in groups that share their first image."
        )
    if len(inputs.templates) == count:
        raise RCAError("Every image is a `template`. Add those in which the sources shine.")


def check_templates(frames: Sequence[Frame], templates: Collection[int]) -> None:
    """Refuse a filter whose host no usable template shows."""
    for numbers in by_filter(frames).values() if templates else ():
        if not any(frames[number].index in templates for number in numbers):
            raise RCAError(
                f"No usable `template` is in the filter of {frames[numbers[0]].image.name}. "
                "Add one, or leave out that filter's images."
            )


def look_at_each(
    reader: Reader, model_of: ModelOf, store: Store
) -> tuple[list[Frame], dict[str, str]]:
    """Find each image's bright stars and store its pixels. Also say why any cannot be used."""
    frames = []
    reasons = {}
    names: dict[bytes, str] = {}  # by the digest of the pixels
    waiting: dict[int, Callable[[FirstLook], Frame]] = {}

    def leave_out(index: int, error: Exception) -> None:
        name = reader.name(index)
        reasons[name] = str(error) if name in str(error) else f"{name}: {error}"

    def tasks() -> Iterator[Task]:
        for index in range(len(reader.labels)):
            try:
                chip, image = reader.read(index)
                digest = hashlib.sha256(np.ascontiguousarray(image.data).data).digest()
                if (original := names.setdefault(digest, image.name)) != image.name:
                    raise RCAError(f"{image.name} is a copy of {original}.")
            except MosaicError:
                raise
            except (RCAError, OSError) as error:
                leave_out(index, error)
                continue
            if (psf := model_of(chip)) is not None:
                given = None if isinstance(psf, Learning) else psf
                bare = without_pixels(image)
                waiting[index] = partial(Frame, index, chip.exposure, bare, given_psf=given)
                yield str(index), (image,)

    cautions: dict[str, None] = {}
    for outcome in store.workers.map(_look, tasks(), (reader.inputs.finding.fwhm,)):
        index = int(outcome.name)
        store.progress()
        if outcome.error is not None:
            leave_out(index, outcome.error)
            continue
        look, packed = outcome.value
        frames.append(waiting[index](look))
        store.save(index, packed)
        cautions.update(dict.fromkeys(outcome.warnings))
    if not frames:
        first = next(iter(reasons.values()), "None is of that `chip` and `exposure`.")
        raise RCAError(f"No image can be used. {first}")
    for caution in cautions:
        warnings.warn(caution, RCAWarning, stacklevel=2)
    return sorted(frames, key=lambda frame: frame.index), reasons


def _look(fwhm: float | None, image: Image) -> tuple[FirstLook, bytes]:
    exposure = prepare(image)
    return first_look(image, exposure, fwhm), pack(exposure)
