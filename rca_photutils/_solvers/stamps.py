"""What a solver is given, and what it returns."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._field.focal_plane import turned
from .._field.labels import StarLabels
from .._field.psf_field import PSFField
from .._numerics.arrays import Array


@dataclass(frozen=True)
class Stamps:
    """Stars as arrays of single precision, in units where a typical peak is about one."""

    data: Array  # [star, y, x], finite; zero where masked
    weights: Array  # [star, y, x], inverse variance up to an unknown factor; zero where masked
    centres: Array  # [star, (x, y)], first guesses, from the stamp's first pixel
    origins: Array  # [star, (x, y)], the stamp's first pixel on the detector
    unit: float = 1.0  # what the caller's data were divided by
    error_unit: float = 1.0  # and the caller's errors
    # Of the noise. Taken for white, it would pass for the PSF's variation.
    correlation: float = 1.0

    @cached_property
    def usable(self) -> Array:
        """Which pixels have any weight."""
        return self.weights > 1e-20

    def variance(self, stars: Array | slice) -> Array:
        """Return some stars' input variance; one where unusable."""
        return 1 / (self.weights[stars] + ~self.usable[stars])


@dataclass(frozen=True)
class Solution:
    """A PSF field, and what the fit made of each star."""

    field: PSFField
    centres: Array
    flux: Array
    sky: Array
    chi2: Array  # per usable pixel
    dropped: Array  # the reason in words; empty for a star that was used
    converged: bool
    iterations: int
    choices: dict[str, object] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    weight: Array | float = 1.0  # share of its weight that each star kept
    outliers: Array | int = 0  # pixels of each star that were rejected
    pixel_weights: Array | None = None  # [star, y, x], learnt inverse variance times robust weight
    dof: float = 0.0  # effective degrees of freedom of the PSF, without the stars' own
    residual: Array | None = None  # [star, y, x]
    optics: dict[str, Any] | None = None  # an account of the wavefront, which JSON can hold


def turn_stars(labels: StarLabels, back: bool, centres: Array, *cubes: Array) -> Array:
    """Turn square stamps, in place, to the focal plane or back. Return the centres in them."""
    assert labels.plane
    middle = (cubes[0].shape[1] - 1) / 2
    centres = centres.copy()
    for chip in np.unique(labels.chip):
        stars = labels.chip == chip
        turn = labels.plane.turn(chip).T if back else labels.plane.turn(chip)
        centres[stars] = middle + (centres[stars] - middle) @ turn.T
        for cube in cubes:
            cube[stars] = turned(cube[stars], turn)
    return centres
