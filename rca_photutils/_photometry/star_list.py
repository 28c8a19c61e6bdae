"""The stars that are being fitted."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array, Rows

UNLISTED = -1
SATURATED = -2  # unlisted, and started from a patch of saturated pixels


@dataclass(frozen=True)
class StarList(Rows):
    """One row per star."""

    xy: Array
    flux: Array
    row: Array  # in the user's catalogue, or else as above. Only UNLISTED stars are dropped.
    listed_xy: Array  # where it was listed, or first seen
    is_fixed: Array  # whether it stays there
    color: Array  # NaN if unknown

    @classmethod
    def at(cls, xy: Array, flux: Array | float = 0.0) -> "StarList":
        """Return unlisted, free stars."""
        count = len(xy)
        xy = np.array(xy, float).reshape(count, 2)
        return cls(
            xy=xy,
            flux=np.zeros(count) + flux,
            row=np.full(count, UNLISTED),
            listed_xy=xy,
            is_fixed=np.zeros(count, bool),
            color=np.full(count, np.nan),
        )

    @property
    def pixels(self) -> Array:
        """The whole pixel that holds each star."""
        return np.rint(self.xy).astype(int)

    @property
    def is_listed(self) -> Array:
        """Whether each star came from the user's catalogue."""
        return self.row >= 0

    def values_in(self, image: Array) -> Array:
        """Return the pixel of an image that is nearest to each star."""
        x, y = self.pixels.clip(0, np.subtract(image.shape[::-1], 1)).T
        return image[y, x]

    def brightest(self, count: int) -> "StarList":
        """Return this many stars at most, the brightest first."""
        return self[np.argsort(-self.flux)[:count]]
