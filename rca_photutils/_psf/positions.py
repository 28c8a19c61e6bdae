"""Users' positions, in pixels or on the sky, checked and sorted by chip."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base.errors import RCAError
from .._field.labels import Label
from .._numerics.arrays import PSF_BATCH, Array, batches
from .._numerics.sampling import is_on
from .._numerics.sphere import directions
from .evaluator import Evaluator
from .selection import require_selected
from .sky import ChipSky, jacobians, ra_dec, sky_of

PROGRESS_DELAY_S = 2.0
MOST_OVERLAP = 0.1  # of a side: how far inside two chips of one camera a position may be


@dataclass(frozen=True)
class OnChip:
    """The positions that lie on one chip."""

    chip: Label | None
    model: Evaluator
    rows: Array  # their indices among all the positions, flattened
    xy: Array
    sky: ChipSky | None = None  # this and the next only for positions on the sky
    ra_dec: Array | None = None

    def jacobians(self, part: slice = slice(None)) -> Array:
        """Return ``[position, 2, 2]`` from pixels to the sky, or one identity for pixels."""
        if self.sky is None or self.ra_dec is None:
            return np.eye(2)[None]
        return jacobians(self.sky.to_sky, self.xy[part], self.ra_dec[part])


@dataclass(frozen=True)
class Positions:
    """Positions by chip. Those on no chip are in none of the ``chips``."""

    shape: tuple[int, ...]
    chips: list[OnChip]

    def measure(self, name: str, function: Callable[[OnChip, slice], Array], *shape: int) -> Array:
        """Return ``[*positions, *shape]`` of a function of runs of a chip's positions, or NaN."""
        values = np.full((prod(self.shape), *shape), np.nan)
        total = sum(len(chip.rows) for chip in self.chips)
        with tqdm(desc=name, total=total, delay=PROGRESS_DELAY_S, disable=total <= 1) as bar:
            for chip in self.chips:
                for part in batches(len(chip.rows), PSF_BATCH):
                    values[chip.rows[part]] = function(chip, part)
                    bar.update(len(chip.rows[part]))
        return values.reshape(self.shape + shape)

    def chip_labels(self) -> Array:
        """Return each position's chip, masked where it has none."""
        labels = np.array(["" if each.chip is None else each.chip for each in self.chips] or [""])
        column: Any = np.ma.array(np.zeros(prod(self.shape), labels.dtype), mask=True)
        for chip, label in zip(self.chips, labels, strict=False):
            column[chip.rows] = label
        return column


def is_sky(x: Any) -> bool:
    """Say whether this is a SkyCoord or a frame with data, without importing astropy's."""
    return hasattr(x, "transform_to")


def pixel_positions(model: Evaluator, x: Any, y: Any) -> Array:
    """Return ``[..., (x, y)]``, by default the middle of the field."""
    if is_sky(x):
        raise RCAError("This takes x and y in pixels. psf.shapes(coordinates) gives them.")
    require_selected(model.field.labels)
    if x is None and y is None:
        x, y = model.field.middle[0]
    if x is None or y is None:
        raise RCAError("Give both x and y, or a SkyCoord in their place.")
    if any(str(getattr(each, "unit", None) or "pix") != "pix" for each in (x, y)):
        raise RCAError("x and y are in pixels. For positions on the sky, give a SkyCoord.")
    try:
        xy = np.empty((*np.broadcast(x, y).shape, 2))
        xy[..., 0], xy[..., 1] = x, y
    except (TypeError, ValueError) as error:
        raise RCAError(f"x and y must be numbers of matching shapes ({error}).") from error
    if not np.isfinite(xy).all() or np.ma.is_masked(x) or np.ma.is_masked(y):
        raise RCAError("A position is NaN, infinite or masked. Leave such positions out.")
    return xy


def locate(model: Evaluator, x: Any, y: Any, anywhere: bool = False) -> Positions:
    """Find each position's chip. With ``anywhere``, pixels far outside it count as on it."""
    if is_sky(x):
        if y is not None:
            raise RCAError("A SkyCoord stands for both x and y. Give the other arguments by name.")
        return _on_sky(model, x)
    xy = pixel_positions(model, x, y)
    flat = xy.reshape(-1, 2)
    rows = np.flatnonzero(anywhere | is_on(flat, *model.chip_limits))
    if xy.ndim == 1 and not len(rows):
        raise RCAError(
            "({:g}, {:g}) is far outside the chip, whose stars span x from {:.0f} to {:.0f} and y "
            "from {:.0f} to {:.0f}. Give a position in the pixels of the model's image.".format(
                *xy, *model.field.bounds
            )
        )
    chip = next((each.chip for each in model.field.placements), None)
    return Positions(xy.shape[:-1], [OnChip(chip, model, rows, flat[rows])])


def locate_one(model: Evaluator, x: Any, y: Any) -> OnChip:
    """As `locate`, for exactly one position."""
    positions = locate(model, x, y)
    if (count := prod(positions.shape)) != 1:
        raise RCAError(f"Got {count} positions. Give one x and one y, or one on the sky.")
    if not any(len(chip.rows) for chip in positions.chips):
        raise RCAError("The position is on no chip of this model.")
    return positions.chips[0]


def _on_sky(model: Evaluator, coordinates: Any) -> Positions:
    placements = [each for each in model.field.placements if each.wcs]
    if not placements:
        raise RCAError(
            "This model has no WCS, so give x and y in pixels. For sky positions, build one from "
            "an image with a FITS WCS."
        )
    require_selected(replace(model.field.labels, chips=()))
    lon_lat = ra_dec(coordinates)
    vectors = directions(lon_lat)
    owner = np.full(len(vectors), -1)
    xy = np.zeros((len(vectors), 2))
    depth = np.zeros(len(vectors))  # from the chip's edge, which decides where chips overlap
    for index, placement in enumerate(placements):
        rows = np.flatnonzero(sky_of(placement).is_near(vectors))
        if len(rows):
            found = sky_of(placement).to_pixels(vectors[rows])
            inside = np.minimum(found + 0.5, np.subtract(placement.shape[::-1], 0.5) - found).min(1)
            if (np.minimum(inside, depth[rows]) > MOST_OVERLAP * min(placement.shape)).any():
                require_selected(model.field.labels)  # these are several images of one field
            is_best = inside >= depth[rows]
            rows = rows[is_best]
            owner[rows], xy[rows], depth[rows] = index, found[is_best], inside[is_best]
    if not coordinates.shape and owner[0] < 0:
        raise RCAError(
            "RA {:.5f}, Dec {:.5f} is on no chip of this model. Among several positions, such a "
            "one gives NaN.".format(*lon_lat[0])
        )
    chips = []
    for index in np.unique(owner[owner >= 0]):
        chip, sky = placements[index].chip, sky_of(placements[index])
        rows = np.flatnonzero(owner == index)
        chips.append(OnChip(chip, model.of_chip(chip), rows, xy[rows], sky, lon_lat[rows]))
    return Positions(coordinates.shape, chips)
