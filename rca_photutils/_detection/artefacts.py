"""What is in an image but not in the sky: found, and then subtracted or masked.

To add a kind, give it a bit and an entry in `MEANINGS`, a colour in
`_diagnostics/image_section.py`, a finder in `find_artefacts`, and a count: with no counts, nothing
is applied. A bit only flags the stars on it, unless it is in `MASKED`.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .._base.threads import in_parallel
from .._io.image import Image
from .._numerics.arrays import REAL, Array
from .detector_pattern import BLEED_MARGIN_PX, bad_columns, bleed_trails, column_offsets
from .mesh import cell_levels, enlarge
from .trails import remove_trails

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
    """An image's artefacts. Their light is in units of the noise."""

    mask: Array | int = 0  # of the bits above; a plain zero stands for an image of zeros
    offsets: tuple[Array, ...] = ()  # banding and steps, each of one row or one column
    trails: tuple[tuple[tuple[Array, Array], Array], ...] = ()  # rows and columns, and the light
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def subtracted(self) -> Array | float:
        """The light of the trails, banding and steps, drawn anew as an image, or a plain zero."""
        if not (self.offsets or self.trails):
            return 0.0
        return self.remove_light(np.zeros(np.shape(self.mask), REAL), -1)

    @property
    def error(self) -> Array | float:
        """The standard deviation of `subtracted`, likewise."""
        if not self.trails:
            return 0.0
        return replace(self, offsets=()).remove_light(
            np.zeros(np.shape(self.mask), REAL), -TRAIL_ERROR
        )

    def remove_light(self, data: Array, noise: float = 1.0) -> Array:
        """Subtract the artefacts, in place, from an image that has this noise, and return it."""
        for offsets in self.offsets:
            data -= REAL(noise) * offsets
        for pixels, light in self.trails:
            data[pixels] -= noise * light
        return data

    def removed_from(self, image: Image, noise: float) -> Image:
        """Return the image less what can be subtracted, and NaN where it is masked."""
        if not self.counts:
            return image
        data = np.where(self.mask & MASKED, REAL(np.nan), image.data)
        return replace(image, data=self.remove_light(data, noise))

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
    image = _rounded_sky(data)
    np.subtract(data, image, out=image)
    mask = np.zeros(image.shape, np.uint8)
    counts: Counter[str] = Counter()
    for box in bleed_trails(is_saturated):
        mask[box][ndimage.binary_dilation(is_saturated[box], iterations=BLEED_MARGIN_PX)] = BAD_LINE
        counts["bleed trail"] += 1
    lines = in_parallel(bad_columns, [turned(image) for turned in AXES.values()])
    for (name, turned), stretches in zip(AXES.items(), lines, strict=True):
        for stretch in stretches:
            turned(mask)[stretch] = BAD_LINE
            counts[f"bad {name}"] += 1
    if counts:
        image[mask > 0] = np.nan

    # Bands would be the strongest lines, but a lone one may be a trail along the axis.
    offsets = _offsets(image)
    bands = {name: each for name, each in offsets.items() if np.mean(each != 0) > 0.5}
    for each in bands.values():
        image -= each
    trails = remove_trails(image)
    for (y, x), light in trails:
        mask[y[light > MARKED_SIGMA], x[light > MARKED_SIGMA]] |= TRAIL
        counts["trail"] += 1
    found = [*bands.items(), *(_offsets(image) if bands or trails else offsets).items()]
    for name, each in found:
        counts.setdefault(f"offset {name}", int(np.count_nonzero(each)))
    if not counts:
        return Artefacts()
    return Artefacts(mask, tuple(each for _, each in found), tuple(trails), counts)


def _rounded_sky(data: Array) -> Array:
    """Return a sky without creases. Those beside a step would stay when the step is subtracted."""
    levels = np.pad(cell_levels(data, SKY_CELL_PX), 1, "reflect", reflect_type="odd")
    fine = enlarge(levels, (8 * len(levels), 8 * levels.shape[1]))
    return enlarge(ndimage.uniform_filter(fine, 9)[8:-8, 8:-8], data.shape, extrapolate=True)


def _offsets(image: Array) -> dict[str, Array]:
    """Return the offsets of the columns as one row, and of the rows as one column, if any."""
    offsets = {name: turned(column_offsets(turned(image))[None]) for name, turned in AXES.items()}
    return {name: each for name, each in offsets.items() if each.any()}
