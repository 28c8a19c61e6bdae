"""The part of a model that its copies share: the field, and a cache of local PSFs."""

from functools import cached_property, lru_cache, partial
from math import isfinite
from typing import Any

import numpy as np

from .._field.labels import Label
from .._field.local_psf import expansion, pixel_values
from .._field.psf_field import PSFField
from .._field.selecting import selected
from .._field.whole import modelled, reach
from .._field.wings import WING_ORDER
from .._numerics.arrays import Array
from .selection import require_selected
from .shapes import FieldMoments

CHIP_MARGIN = 0.1  # of a chip's side: a galaxy that far outside can still shine on it
GUESS_MARGIN = 1.0  # the same where only the stars tell the chip's size
CACHE_BYTES = 2**25  # for local PSFs: those of about 900 stars at the usual size
RECENT_STARS = 64  # a large group's stars, with the steps of a finite difference
MAX_RECENT_PIXELS = 2**13  # of one evaluation that is kept; in all, at most 20 MB


class Evaluator:
    """Immutable, so copies can share it: photutils copies a model for every source."""

    def __init__(self, field: PSFField) -> None:
        field.components.flags.writeable = False
        if field.wings:
            field.wings.light.flags.writeable = False
        self.field = field
        slots = max(CACHE_BYTES // (24 * field.components[0].size), RECENT_STARS // 2)
        self.modelled = field = modelled(field)
        self._star: Any = partial(_star, field, lru_cache(slots)(partial(expansion, field)))
        # A fitter moves one star of a group at a time, and asks for the others again.
        self._recent_star = lru_cache(RECENT_STARS)(self._star)
        self._chips: dict[Label | None, Evaluator] = {}

    def of_chip(self, chip: Label | None) -> "Evaluator":
        """Select a chip by its label, if there is a choice, and keep it for the next position."""
        if (chips := self.field.labels.chips) and chip not in self._chips:
            index = chips.index(chip)  # type: ignore[arg-type]
            self._chips[chip] = Evaluator(selected(self.field, index, None, None, None))
        return self._chips.get(chip, self)

    @cached_property
    def chip_limits(self) -> tuple[tuple[int, ...], float]:
        """The chip's shape, and how far beyond it a stamp or a profile may be asked for."""
        bounds = self.field.bounds.reshape(2, 2)
        if self.field.placements:
            shape, share = self.field.placements[0].shape, CHIP_MARGIN
        elif np.ptp(bounds, axis=1).any():  # stars keep as far from a chip's end as from its start
            shape, share = tuple(np.abs(bounds).sum(1)[::-1]), GUESS_MARGIN
        else:  # one image, for any position
            shape, share = (1, 1), np.inf
        return shape, share * max(shape) + reach(self.modelled).max()

    @cached_property
    def moments(self) -> FieldMoments:
        """What measures the PSF's shape."""
        return FieldMoments(self.field)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Evaluator":
        return self

    def __reduce__(self) -> tuple[type, tuple[PSFField]]:
        return Evaluator, (self.field,)

    def __call__(self, x: Any, y: Any, x_0: Any, y_0: Any, slopes: bool) -> Array:
        """Stack unit-flux values and, with ``slopes``, their derivatives by ``x_0`` and ``y_0``."""
        require_selected(self.field.labels)
        x, y = np.asarray(x, float), np.asarray(y, float)
        x_0, y_0 = np.asarray(x_0, float), np.asarray(y_0, float)
        if x_0.size == y_0.size == 1 and x.shape == y.shape and x.ndim >= max(x_0.ndim, y_0.ndim):
            star = self._recent_star if x.size <= MAX_RECENT_PIXELS else self._star
            values = star(x.tobytes() + y.tobytes(), x_0.item(), y_0.item(), slopes)
            return values.reshape(len(values), *x.shape)
        centres = np.unique(np.reshape(np.broadcast_arrays(x_0, y_0), (2, -1)), axis=1)
        x, y, x_0, y_0 = np.broadcast_arrays(x, y, x_0, y_0)
        result = np.full((1 + 2 * slopes, *x.shape), np.nan)
        for centre in centres.T.tolist():
            here = (x_0 == centre[0]) & (y_0 == centre[1])
            result[:, here] = self._star(x[here].tobytes() + y[here].tobytes(), *centre, slopes)
        return result


def _star(field: PSFField, expand: Any, xy: bytes, x_0: float, y_0: float, slopes: bool) -> Array:
    """Evaluate one star. The pixels' positions come as bytes, which a cache can look up."""
    pixels = np.frombuffer(xy).reshape(2, -1)
    if not isfinite(x_0 + y_0):
        return np.full((1 + 2 * slopes, pixels.shape[1]), np.nan)
    offsets = pixels - np.array([[x_0], [y_0]])
    x, y = round(x_0, 0), round(y_0, 0)
    planes = expand(x, y)
    image = np.dot((1, x_0 - x, y_0 - y), planes.reshape(3, -1)).reshape(1, *planes.shape[1:])
    planes = np.concatenate([image, planes[1:]]) if slopes else image
    values = pixel_values(planes, field.oversampling, field.lanczos_order, offsets, slopes)
    if field.wings:
        values += pixel_values(field.wings.light[None], 1, WING_ORDER, offsets, slopes)
    return values
