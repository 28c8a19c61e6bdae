"""Where the chips of a mosaic lie, and which way they are turned."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class FocalPlane:
    """Each chip's linear map from its own pixels to those of the first chip that has stars."""

    origins: Array  # [chip, (x, y)], of its pixel (0, 0)
    matrices: Array  # [chip, 2, 2]

    def place(self, chip: Array | int, xy: Array) -> Array:
        """Return the places ``[position, (x, y)]`` on the plane."""
        return self.origins[chip] + (self.matrices[chip] @ xy[..., None])[..., 0]

    def turn(self, chip: int) -> Array:
        """Return the quarter turn or mirror that is nearest to a chip's matrix.

        These move whole pixels onto whole pixels. What is left of an odd angle is the chip's own.
        """
        matrix = self.matrices[chip]
        is_upright = abs(matrix[0, 0] * matrix[1, 1]) >= abs(matrix[0, 1] * matrix[1, 0])
        return np.sign(matrix).astype(int) * np.eye(2, dtype=int)[:: 1 if is_upright else -1]

    def select(self, *chips: int) -> "FocalPlane":
        """Keep some of the chips."""
        return FocalPlane(self.origins[list(chips)], self.matrices[list(chips)])


def turned(images: Array, turn: Array) -> Array:
    """Move the light of ``[..., y, x]`` at each offset from the middle to ``turn @ offset``."""
    x_step, y_step = turn.sum(1)
    images = images if turn[0, 0] else images.swapaxes(-1, -2)
    return np.ascontiguousarray(images[..., ::y_step, ::x_step])
