"""From the pixels of the star list to those of one frame, and back."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array
from .trends import fit_trend, polynomial_terms

DEGREE = 3  # of the distortion that is added to a rotation
INVERSIONS = 6
REWEIGHTINGS = 4
REACH = 1.4  # of the matched stars' extent: beyond it, a cubic would fold stars onto the frame


@dataclass(frozen=True)
class Distortion:
    """A small shift that is a polynomial in x and y."""

    centre: Array
    extent: Array
    coefficients: Array  # [term, (x, y)]

    @classmethod
    def fit(cls, xy: Array, shifts: Array, errors: Array) -> "Distortion":
        """Fit the shifts of stars at ``xy``."""
        centre = (xy.min(0) + xy.max(0)) / 2
        extent = np.ptp(xy, axis=0) / 2 + 1
        terms = polynomial_terms((xy - centre) / extent, DEGREE)
        return cls(centre, extent, fit_trend(terms, shifts, errors).coefficients)

    def __call__(self, xy: Array) -> Array:
        """Return the shifts."""
        scaled = ((xy - self.centre) / self.extent).clip(-REACH, REACH)
        return np.hstack(polynomial_terms(scaled, DEGREE)) @ self.coefficients


@dataclass(frozen=True)
class Transform:
    """A shift, rotation, flip and change of scale, and then a distortion."""

    matrix: Array
    offset: Array
    distortion: Distortion | None = None  # as a function of the undistorted place on the frame

    @classmethod
    def shift(cls, offset: Array | float = 0.0) -> "Transform":
        """Return a transform that only adds ``offset``."""
        return cls(np.eye(2), np.zeros(2) + offset)

    @property
    def magnification(self) -> float:
        """The frame's pixels in one of the list's."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    @property
    def is_flipped(self) -> bool:
        """Whether the frame is a mirror image of the list."""
        return bool(np.linalg.det(self.matrix) < 0)

    def to_frame(self, xy: Array) -> Array:
        """Return where the list's positions lie on the frame."""
        xy = xy @ self.matrix.T + self.offset
        return xy + self._distortion(xy)

    def to_list(self, xy: Array) -> Array:
        """Return where the frame's positions lie in the list."""
        undistorted = xy
        for _ in range(INVERSIONS):
            undistorted = xy - self._distortion(undistorted)
        return (undistorted - self.offset) @ np.linalg.inv(self.matrix).T

    def with_origin(self, origin: Array) -> "Transform":
        """Return the transform of a list whose positions are counted from ``origin``."""
        return replace(self, offset=self.offset + self.matrix @ origin)

    def _distortion(self, xy: Array) -> Array | float:
        return 0.0 if self.distortion is None else self.distortion(xy)


def fit_transform(listed: Array, seen: Array, errors: Array, rough: Transform) -> Transform:
    """Improve a transform, so that it takes ``listed`` positions to where they were ``seen``."""
    if len(listed) == 1:
        return replace(rough, offset=rough.offset + (seen - rough.to_frame(listed))[0])
    rigid = fit_rigid(listed, seen, errors, rough.is_flipped)
    placed = rigid.to_frame(listed)
    return replace(rigid, distortion=Distortion.fit(placed, seen - placed, errors))


def fit_rigid(listed: Array, seen: Array, errors: Array, flipped: bool) -> Transform:
    """Fit a transform without distortion, giving little weight to the pairs that disagree."""
    flip = np.diag([1.0, -1.0 if flipped else 1.0])
    ours = listed @ flip @ (1, 1j)
    theirs = seen @ (1, 1j)
    weights = errors**-2.0
    for _ in range(REWEIGHTINGS):
        root = np.sqrt(weights)
        (turn, shift), *_ = np.linalg.lstsq(np.c_[ours * root, root], theirs * root, None)
        misses = np.abs(turn * ours + shift - theirs) / errors
        weights = errors**-2.0 / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2)
    matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) @ flip
    return Transform(matrix, np.array([shift.real, shift.imag]))
