"""Reading a night's images one at a time, so that a bad one does not stop the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._base.errors import NoStarsError, RCAError, quietly
from .._base.limits import MAX_FRAMES
from .._detection.bayer import flatten_bayer
from .._io.chips import Chip
from .._io.files import is_path
from .._io.image import Image
from .._io.inputs import Inputs, each_chip, exposure_labels
from .._io.placing import Listed, place
from .._numerics.sampling import is_on
from .frames import Frame, covering_grid

Alter = Callable[[int, Image], Image]  # adds artificial stars to the image of that index


class MosaicError(RCAError):
    """A fault of the whole request, and not of one image."""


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


class Reader:
    """Reads the user's images by their index."""

    def __init__(self, inputs: Inputs, gain: float | None, alter: Alter | None) -> None:
        self.inputs = inputs
        self.gain = gain
        self.alter = alter
        self.labels = exposure_labels(inputs.images)  # for tables, and the names for messages
        self.names = [str(x) if is_path(x) else f"image {k}" for k, x in enumerate(inputs.images)]

    def read(self, index: int, catalog: object = None) -> tuple[Chip, Image]:
        """Return an image and its names."""
        chips = each_chip(replace(self.inputs, images=[self.inputs.images[index]], catalog=catalog))
        chip = replace(next(chips), name=self.names[index], exposure=self.labels[index])
        if not chip.is_alone:
            raise MosaicError(
                f"{chip.name} has several chips, and `joint` takes one from each image. Choose it "
                "with `ext`."
            )
        image = flatten_bayer(chip.read(self.inputs.finding.saturation, self.gain))
        return chip, self.alter(index, image) if self.alter else image

    def read_again(self, frame: Frame) -> tuple[Chip, Image]:
        """Read an image whose warnings have been given."""
        with quietly():
            return self.read(frame.index)

    def read_first(self, frames: Sequence[Frame]) -> tuple[Chip, Image, Listed | None]:
        """Read the first frame, and place on its pixels the listed rows that any frame holds."""
        first = frames[0]
        if self.inputs.catalog is None:
            return *self.read_again(first), None
        chip, image = self.read(first.index, self.inputs.catalog)
        if first.index and "skycoord" not in chip.catalog.colnames:  # type: ignore[union-attr]
            raise RCAError(
                f"The catalogue is in the pixels of {self.names[0]}, which is left out. Give sky "
                "coordinates, or put first the image that the catalogue is of."
            )
        placed = place(chip, image, margin=max(np.subtract(covering_grid(frames)[1], first.shape)))
        is_seen = np.any([is_on(one.transform.to_frame(placed.xy), one.shape) for one in frames], 0)
        if not is_seen.any():
            raise NoStarsError("The catalogue misses every image. Check that it is of this field.")
        return chip, image, replace(placed, xy=placed.xy[is_seen], rows=placed.rows[is_seen])
