"""What is in an image but not in the sky: found, and then subtracted or masked."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from .._io.image import Image
from .._numerics.arrays import Array
from .detector_pattern import bad_columns, column_offsets
from .sky import sky_box_px, subtract_sky
from .trails import find_trails

# The bits of `Artefacts.mask`, which files of residuals hold too.
BAD_LINE = 1
TRAIL = 2
COSMIC_RAY = 4
MEANINGS = {
    BAD_LINE: "bad column or row",
    TRAIL: "trail",
    COSMIC_RAY: "cosmic ray or hot pixel",
}
TRAIL_ERROR = 0.1  # of its light: about what sampling a trail one pixel wide leaves
MARKED_SIGMA = 0.5  # the level from which a trail is in the mask; its model's noise is a third


@dataclass(frozen=True)
class Artefacts:
    """An image's artefacts. A plain zero stands for an image of zeros."""

    mask: Array | int = 0  # of the bits above
    subtracted: Array | float = 0.0  # trails, banding and steps, in the image's unit
    error: Array | float = 0.0  # of that
    counts: Counter[str] = field(default_factory=Counter)

    def removed_from(self, image: Image) -> Image:
        """Return the image less what can be subtracted, and NaN on its bad lines."""
        if not self.counts:
            return image
        data = np.where(self.mask & BAD_LINE, np.float32(np.nan), image.data - self.subtracted)
        return replace(image, data=data)

    def with_pixels(self, pixels: Array, bit: int, name: str, count: int) -> "Artefacts":
        """Add ``count`` artefacts of one kind."""
        mask = self.mask | pixels * np.uint8(bit)
        return replace(self, mask=mask, counts=self.counts + Counter({name: count}))

    def __str__(self) -> str:
        """Return, for example, "1 trail, 3 bad columns"."""
        found = (+self.counts).items()
        return ", ".join(f"{count} {name}{'s' * (count > 1)}" for name, count in found)


def find_artefacts(image: Image) -> Artefacts:
    """Find what needs no PSF: bad columns and rows, banding, steps between amplifiers, trails."""
    above_sky = subtract_sky(image, sky_box_px(image, None))
    noise = above_sky.noise
    sigmas = above_sky.data / noise
    mask = np.zeros(sigmas.shape, np.uint8)
    counts: Counter[str] = Counter()
    subtracted: Array | float = 0.0
    error: Array | float = 0.0
    for name, turned in {"column": np.asarray, "row": np.transpose}.items():
        for stretch in bad_columns(turned(sigmas)):
            turned(mask)[stretch] = BAD_LINE
            turned(sigmas)[stretch] = np.nan
            counts[f"bad {name}"] += 1
        if (offsets := column_offsets(turned(sigmas))).any():
            offsets = turned(offsets[None]).astype(np.float32)
            sigmas -= offsets
            subtracted = subtracted + offsets * noise
            counts[f"offset {name}"] = int(np.count_nonzero(offsets))
    for trail in find_trails(sigmas):
        mask[trail > MARKED_SIGMA] |= TRAIL
        subtracted = subtracted + trail * noise
        error = error + TRAIL_ERROR * np.abs(trail) * noise
        counts["trail"] += 1
    return Artefacts(mask, subtracted, error, counts) if counts else Artefacts()
