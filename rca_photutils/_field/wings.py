"""The light of a PSF beyond its stamps, and how it joins the core."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array

WING_ORDER = 3  # of the Lanczos kernel that moves the wings by a part of a pixel
JOIN_START = 0.7  # of `Wings.join_px`: the fade spans two pixels or more of an ordinary stamp


@dataclass(frozen=True, eq=False)
class Wings:
    """The whole PSF is ``light`` plus the core, which fades out towards ``join_px``."""

    light: Array  # [y, x] of odd side, one sample to a pixel, for a core of unit flux
    join_px: float
    scatter: float  # the share by which one star's wings differ from these
    total_error: float  # of the whole PSF's flux, as a share of it

    @property
    def radius_px(self) -> int:
        """How far the wings reach."""
        return len(self.light) // 2


def core_share(radius: Array, join_px: float) -> Array:
    """Return the core's part in the whole PSF: one near the centre, and zero from the join on."""
    inside = ((1 - radius / join_px) / (1 - JOIN_START)).clip(0, 1)
    return np.sin(np.pi / 2 * inside) ** 2
