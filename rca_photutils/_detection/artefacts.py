"""What is in an image but not in the sky: found, and then subtracted or masked.

To add a kind of artefact:

1. Give it a bit below and an entry in `MEANINGS`. The mask has eight bits, and the report has four
   colours, in `_diagnostics/image_section.py`.
2. Call its finder from `find_artefacts`. One that needs the PSF or the fitted stars belongs in
   `_photometry`, as `cosmic_rays.py` there does.
3. Mark its pixels in `mask`, and add it to `counts`: with no counts, nothing is applied.
4. A bit of its own only flags the stars on it. To remove its light, add that to `subtracted` and
   its uncertainty to `error`. To leave its pixels out of the fit, add the bit to `MASKED`.
5. Name it in `_photometry/flags.py`, docs/photometry.rst and docs/fitting.rst, and add a test to
   tests/photometry/test_artefacts.py.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .._base.threads import in_parallel
from .._io.image import Image
from .._numerics.arrays import REAL, Array
from .detector_pattern import SPILL_PX, bad_columns, bleed_trails, column_offsets
from .sky import sky_level
from .trails import find_trails

# The bits of `Artefacts.mask`, which files of residuals hold too.
BAD_LINE = 1
TRAIL = 2
COSMIC_RAY = 4
MASKED = BAD_LINE | COSMIC_RAY  # the kinds whose pixels are left out of the fit
MEANINGS = {
    BAD_LINE: "bad column or row, or bleeding",
    TRAIL: "trail",
    COSMIC_RAY: "cosmic ray or hot pixel",
}
# What turns each kind of line into columns.
AXES: dict[str, Callable[[Array], Array]] = {"column": np.asarray, "row": np.transpose}
SKY_CELL_PX = 48  # several times the widest trail
TRAIL_ERROR = 0.1  # of its light: about what sampling a trail one pixel wide leaves
MARKED_SIGMA = 0.5  # the level from which a trail is in the mask; its model's noise is a third


@dataclass(frozen=True)
class Artefacts:
    """An image's artefacts. A plain zero stands for an image of zeros."""

    mask: Array | int = 0  # of the bits above
    subtracted: Array | float = 0.0  # trails, banding and steps, in units of the noise
    error: Array | float = 0.0  # the standard deviation of `subtracted`
    counts: Counter[str] = field(default_factory=Counter)

    def removed_from(self, image: Image, noise: float) -> Image:
        """Return the image less what can be subtracted, and NaN where it is masked."""
        if not self.counts:
            return image
        data = np.where(
            self.mask & MASKED, REAL(np.nan), image.data - REAL(noise) * self.subtracted
        )
        return replace(image, data=data)

    def with_pixels(self, pixels: Array, bit: int, name: str, count: int) -> "Artefacts":
        """Record ``count`` artefacts of one kind. It is for the caller to mask their pixels."""
        mask = self.mask | pixels * np.uint8(bit)
        return replace(self, mask=mask, counts=self.counts + Counter({name: int(count)}))

    def __str__(self) -> str:
        """Return, for example, "1 trail, 3 bad columns"."""
        found = (+self.counts).items()
        return ", ".join(f"{count} {name}{'s' * (count > 1)}" for name, count in found)


def find_artefacts(data: Array, is_saturated: Array) -> Artefacts:
    """Find what needs no PSF: bleeding, bad columns and rows, trails, banding and steps.

    ``data`` is in units of the noise, and NaN where it is unusable.
    """
    if np.isnan(data).all():
        return Artefacts()
    image = data - sky_level(data, SKY_CELL_PX)
    mask = np.zeros(image.shape, np.uint8)
    counts: Counter[str] = Counter()
    for box in bleed_trails(is_saturated):
        mask[box][ndimage.binary_dilation(is_saturated[box], iterations=SPILL_PX)] = BAD_LINE
        counts["bleed trail"] += 1
    lines = in_parallel(bad_columns, [turned(image) for turned in AXES.values()])
    for (name, turned), stretches in zip(AXES.items(), lines, strict=True):
        for stretch in stretches:
            turned(mask)[stretch] = BAD_LINE
            counts[f"bad {name}"] += 1
    image[mask > 0] = np.nan

    # Bands would be the strongest lines, but a lone one may be a trail along the axis.
    bands = _offsets(image, counts, least_share=0.5)
    image -= bands
    light: Array | float = 0.0
    for trail in find_trails(image):
        mask[trail > MARKED_SIGMA] |= TRAIL
        light = light + trail
        counts["trail"] += 1
    subtracted = bands + light + _offsets(image - light, counts, least_share=0)
    return Artefacts(mask, subtracted, TRAIL_ERROR * light, counts) if counts else Artefacts()


def _offsets(image: Array, counts: Counter[str], least_share: float) -> Array | float:
    """Return and count the offsets of columns, and of rows, if over this share has them."""
    total: Array | float = 0.0
    for name, turned in AXES.items():
        offsets = column_offsets(turned(image))
        if np.mean(offsets != 0) > least_share:
            total = total + turned(offsets[None].astype(REAL))
            counts.setdefault(f"offset {name}", int(np.count_nonzero(offsets)))
    return total
