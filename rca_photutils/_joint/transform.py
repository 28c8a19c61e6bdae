"""From the pixels of the star list to those of one frame, and back."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.arrays import Array
from .trends import fit_trend, polynomial_terms

DEGREE = 3  # of the distortion: a lens's barrel distortion is cubic
ITERATIONS = 6  # of an inversion or a reweighting, each of which gains a digit or so
REACH = 1.4  # of the matched stars' extent: beyond it, a cubic would fold stars onto the frame


@dataclass(frozen=True)
class Transform:
    """A shift, rotation, flip and change of scale, and then a polynomial distortion."""

    matrix: Array
    offset: Array
    distortion: Array | None = None  # [term, (x, y)]
    centre: Array | float = 0.0  # of the stars that the distortion was fitted to
    extent: Array | float = 1.0

    @property
    def magnification(self) -> float:
        """The frame's pixels in one of the list's."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    def to_frame(self, xy: Array) -> Array:
        """Return where the list's positions lie on the frame."""
        xy = xy @ self.matrix.T + self.offset
        return xy + self._shifts(xy)

    def to_list(self, xy: Array) -> Array:
        """Return where the frame's positions lie in the list."""
        undistorted = xy
        for _ in range(ITERATIONS):
            undistorted = xy - self._shifts(undistorted)
        return (undistorted - self.offset) @ np.linalg.inv(self.matrix).T

    def terms(self, undistorted: Array) -> list[Array]:
        """Return the distortion's monomials at these places on the frame."""
        scaled = (undistorted - self.centre) / self.extent
        return polynomial_terms(scaled.clip(-REACH, REACH), DEGREE)

    def _shifts(self, xy: Array) -> Array | float:
        return 0.0 if self.distortion is None else np.hstack(self.terms(xy)) @ self.distortion


IDENTITY = Transform(np.eye(2), np.zeros(2))


def fit_transform(listed: Array, seen: Array, errors: Array, rough: Transform) -> Transform:
    """Improve a transform, so that it takes ``listed`` positions to where they were ``seen``."""
    if len(listed) == 1:
        return replace(rough, offset=rough.offset + (seen - rough.to_frame(listed))[0])
    rigid = fit_rigid(listed, seen, errors, flipped=np.linalg.det(rough.matrix) < 0)
    xy = rigid.to_frame(listed)
    rigid = replace(rigid, centre=(xy.min(0) + xy.max(0)) / 2, extent=np.ptp(xy, axis=0) / 2 + 1)
    shifts = fit_trend(rigid.terms(xy), (seen - xy) @ (1, 1j), errors).coefficients
    return replace(rigid, distortion=np.c_[shifts.real, shifts.imag])


def fit_rigid(listed: Array, seen: Array, errors: Array, flipped: bool) -> Transform:
    """Fit a transform without distortion, giving little weight to the pairs that disagree."""
    flip = np.diag([1.0, -1.0 if flipped else 1.0])
    ours = listed @ flip @ (1, 1j)
    theirs = seen @ (1, 1j)
    weights = errors**-2.0
    for _ in range(ITERATIONS):
        root = np.sqrt(weights)
        (turn, shift), *_ = np.linalg.lstsq(np.c_[ours * root, root], theirs * root, None)
        misses = np.abs(turn * ours + shift - theirs) / errors
        weights = errors**-2.0 / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2)
    matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) @ flip
    return Transform(matrix, np.array([shift.real, shift.imag]))
