"""A PSF tabulated at places within a pixel, from which stars are drawn by interpolation."""

from dataclasses import dataclass

import numpy as np

from .._base.compiled import compiled
from .._field.psf_field import PSFField
from .._field.wings import WING_ORDER
from .._numerics.arrays import REAL, Array
from .._numerics.sampling import lanczos

STEPS_PER_FWHM = 32  # linear interpolation then errs by under 0.1% of the peak
MOST_STEPS = 20  # across a pixel, since the pixel's own response is smooth at that scale


@dataclass(frozen=True)
class PhaseTable:
    """The components on whole pixels, for a star at each step across its pixel.

    Pixels are in order of square rings, so a small stamp is the start of a large one.
    """

    values: Array  # [step in y, step in x, component, pixel]
    offsets: Array  # [pixel, (y, x)], from the star's own

    @classmethod
    def of(cls, field: PSFField, half: int, fwhm: float) -> "PhaseTable":
        """Tabulate squares of this half side."""
        steps = min(int(np.ceil(STEPS_PER_FWHM / fwhm)), MOST_STEPS)
        axis = np.arange(-half, half + 1)
        offsets = (axis - np.linspace(-0.5, 0.5, steps + 1)[:, None]).ravel() * field.oversampling
        rows, columns = (
            (lanczos(offsets, size, field.lanczos_order) * (np.abs(offsets) <= size / 2)[:, None])
            for size in field.components.shape[1:]
        )
        values = rows.astype(REAL) @ field.components.astype(REAL) @ columns.T.astype(REAL)
        values = values.reshape(-1, steps + 1, len(axis), steps + 1, len(axis))
        values = values.transpose(1, 3, 0, 2, 4).reshape(steps + 1, steps + 1, len(values), -1)
        pixels = np.indices((len(axis),) * 2).reshape(2, -1).T - half
        order = np.argsort(np.abs(pixels).max(1), kind="stable")
        return cls(values.take(order, 3), pixels[order])

    def add_to(self, stamps: Array, phases: Array, coefficients: Array) -> None:
        """Add stars of unit flux, at ``phases`` from the middle, to ``[star, term, y, x]``.

        With three terms, the second and third are the derivatives by the star's x and y.
        """
        _add_cores(stamps, self.values, self.offsets, phases, coefficients)


@compiled
def _add_cores(
    stamps: Array, table: Array, offsets: Array, phases: Array, coefficients: Array
) -> None:
    steps, half = len(table) - 1, stamps.shape[2] // 2
    count = min(stamps.shape[2] ** 2, len(offsets))
    corners = np.empty((4, count), REAL)
    for star in range(len(stamps)):
        x, y = (phases[star, 0] + 0.5) * steps, (phases[star, 1] + 0.5) * steps
        i, j = min(int(x), steps - 1), min(int(y), steps - 1)
        for corner in range(4):
            for p in range(count):
                corners[corner, p] = 0
            for k in range(table.shape[2]):
                weight, values = coefficients[star, k], table[j + corner // 2, i + corner % 2, k]
                for p in range(count):
                    corners[corner, p] += weight * values[p]
        u, v = REAL(x - i), REAL(y - j)
        for p in range(count):
            row, column = np.uint64(half + offsets[p, 0]), np.uint64(half + offsets[p, 1])
            below, above = corners[1, p] - corners[0, p], corners[3, p] - corners[2, p]
            low, high = corners[0, p] + u * below, corners[2, p] + u * above
            stamps[star, 0, row, column] += low + v * (high - low)
            if stamps.shape[1] > 1:
                stamps[star, 1, row, column] += REAL(steps) * (below + v * (above - below))
                stamps[star, 2, row, column] += REAL(steps) * (high - low)


def shifted_copies(image: Array, phases: Array) -> Array:
    """Return an image moved by each of the ``phases``, less `WING_ORDER` pixels at each edge."""
    taps = lanczos(-phases, 2 * WING_ORDER + 1, WING_ORDER).astype(REAL)
    side = len(image) - 2 * WING_ORDER
    copies = np.zeros((len(phases), side, side), REAL)
    _filter(copies, np.ascontiguousarray(image, REAL), taps)
    return copies


@compiled
def _filter(copies: Array, image: Array, taps: Array) -> None:
    line = np.empty(len(image), REAL)
    for star in range(len(copies)):
        for y in range(copies.shape[1]):
            for x in range(len(line)):
                line[x] = 0
            for t in range(taps.shape[2]):
                weight, source = taps[star, 1, t], image[y + t]
                for x in range(len(line)):
                    line[x] += weight * source[x]
            row = copies[star, y]
            for t in range(taps.shape[2]):
                weight, source = taps[star, 0, t], line[t:]
                for x in range(len(row)):
                    row[x] += weight * source[x]


@compiled
def interpolate(grid: Array, sides: Array, places: Array) -> Array:
    """Interpolate ``[node, value]`` linearly, at places on a grid of nodes with these sides."""
    result = np.zeros((len(places), grid.shape[1]), REAL)
    for row in range(len(places)):
        for corner in range(2 ** len(sides)):
            node, weight = 0, 1.0
            for axis in range(len(sides)):
                index = min(int(places[row, axis]), sides[axis] - 2) + (corner >> axis & 1)
                node = node * sides[axis] + index
                weight *= 1 - abs(places[row, axis] - index)
            for k in range(grid.shape[1]):
                result[row, k] += weight * grid[node, k]
    return result
