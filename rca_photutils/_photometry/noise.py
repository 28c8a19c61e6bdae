"""The variance of a frame's pixels."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import REAL, Array

LEAST_MODEL_ERROR = 0.005  # about the best pixel error that the builder reaches
ONES = np.ones((1, 1), REAL)


@dataclass(frozen=True)
class Noise:
    """The variance of a pixel is ``sky + per_count * light + (model_error * light)**2``."""

    sky: Array  # of every pixel; infinite where it is unusable
    level: Array  # its typical value, on a mesh
    factors: Array  # by which it exceeds what was expected, on a mesh
    per_count: float  # the inverse of the gain
    sky_per_count: float  # the same for the light of a nebula, if the stars can tell it
    model_error: float = 0.03
    correlation: float = 1.0  # a flux's variance over what independent pixels would give
    lag: int = 1  # pixels this far apart are independent
    is_smooth: bool = False  # so that the correlation of near pixels is not all of it

    def variance(self, light: Array, sky: Array, model_error: float | None = None) -> Array:
        """Return the variance of pixels that have this starlight, and this variance without it."""
        share = self.model_error if model_error is None else model_error
        light = np.abs(light)
        return sky + light * (REAL(self.per_count) + REAL(share**2) * light)
