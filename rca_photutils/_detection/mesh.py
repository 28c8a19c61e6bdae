"""Samples, cells and bins of an image, and the way back from a mesh to its pixels.

All are laid out symmetrically about the image's centre, so that they mirror with the image.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .._base.compiled import compiled
from .._numerics.arrays import REAL, Array
from .averages import middle_mean
from .strips import strips

SAMPLED_PX = 64  # a ninth of the pixels of a cell this wide give its level to 5% of the noise


def every(step: int, length: int) -> slice:
    """Return evenly spaced indices. An odd ``step`` can be centred, and takes odd and even ones."""
    first = (length - 1) * (step + 1) // 2 % step
    return slice(first, None, step) if first < length else slice(None)


def sparse_sample(plane: Array, side: int = 300) -> tuple[slice, slice]:
    """Return the index of about ``side`` squared pixels."""
    step = int(np.sqrt(plane.size) / side) | 1
    return every(step, plane.shape[0]), every(step, plane.shape[1])


def even_points(count: int) -> tuple[Array, Array]:
    """Return the two coordinates of points that the golden ratio spreads over the unit square."""
    steps = np.arange(count) + 0.5
    return steps / count, steps * (5**0.5 - 1) / 2 % 1


def octants(points: Array) -> Array:
    """Return the eight mirror images ``[..., octant, point]`` of points x + iy."""
    return np.stack([each * 1j**turn for turn in range(4) for each in (points, points.conj())], -2)


def tiles(length: int, count: int, size: int) -> tuple[Array, int]:
    """Spread ``count`` tiles over a length. Returns their starts, and ``size`` or one more."""
    size += count * (length - size) % 2  # or the middle one could not be centred
    first = np.arange((count + 1) // 2) * (length - size) / max(count - 1, 1)
    first = np.rint(first).astype(int)
    return np.r_[first, length - size - first[: count // 2][::-1]], size


def bin_sums(image: Array, side: int, formula: Callable[[Array], Array]) -> Array:
    """Sum ``formula(pixels)`` in square bins, an even number of them along each axis."""
    rows, columns = (tiles(n, 2 * max(1, round(n / side / 2)), side)[0] for n in image.shape)
    sums = np.zeros((len(rows), image.shape[1]), REAL)
    for offset in range(side):
        sums += formula(image[rows + offset])
    return sums.take(columns + np.arange(side)[:, None], 1).sum(1)


def rescaled(xy: Array, shape: tuple[int, ...], new_shape: tuple[int, ...]) -> Array:
    """Convert positions between two grids of pixels that cover the same area."""
    return (xy + 0.5) * np.divide(new_shape, shape)[::-1] - 0.5


def cell_levels(image: Array, side: float, clips: int = 0, about: Array | None = None) -> Array:
    """Return the `middle_mean` of cells of about this side. Empty cells follow those beside them.

    If ``about`` is a mesh, it is the mean of the pixels' distances from that.
    """
    counts = [max(1, round(length / side)) for length in image.shape]
    (ys, height), (xs, width) = (
        tiles(length, count, length // count)
        for count, length in zip(counts, image.shape, strict=True)
    )
    step = 3 if side >= SAMPLED_PX else 1
    rows, columns = every(step, height), every(step, width)
    windows = sliding_window_view(image, (height, width))[..., rows, columns]
    ys, xs = ys[:, None], xs[None]
    dy, dx = np.arange(height)[rows], np.arange(width)[columns]
    levels, known = np.empty((2, *counts), REAL)
    for some in strips((len(ys), xs.size * dy.size * dx.size)):
        cells = windows[ys[some], xs]
        if about is not None:
            y, x = (corner.reshape(-1, 1) for corner in np.broadcast_arrays(ys[some], xs))
            cells -= interpolate(about, image.shape, y + dy, x + dx, True).reshape(cells.shape)
            np.abs(cells, out=cells)
        cells = cells.reshape(*cells.shape[:2], -1)
        levels[some] = middle_mean(cells, 1, clips)
        known[some] = cells.shape[2] - (np.isnan(cells).sum(2) if np.isnan(cells.max()) else 0)
    levels[known < known.max() / 4] = np.nan
    while (is_empty := np.isnan(levels)).any() and not is_empty.all():
        total, count = (
            ndimage.correlate(each, np.ones((3, 3)), REAL)
            for each in (np.where(is_empty, 0, levels), ~is_empty)
        )
        np.divide(total, count, out=levels, where=is_empty & (count > 0))
    return levels


def enlarge(mesh: Array, shape: tuple[int, ...], extrapolate: bool = False) -> Array:
    """Interpolate values at the centres of equal cells, linearly, onto the pixels."""
    return interpolate(mesh, shape, np.arange(shape[0]), np.arange(shape[1]), extrapolate)[0]


def interpolate(
    mesh: Array, shape: tuple[int, ...], rows: Array, columns: Array, extrapolate: bool = False
) -> Array:
    """Return parts ``[part, y, x]`` of the enlarged mesh, at these rows and columns of each."""
    places = []
    for pixels, count, length in zip((rows, columns), mesh.shape, shape, strict=True):
        place = (np.atleast_2d(pixels) + 0.5) * (count / length) - 0.5
        low = place.astype(int).clip(0, max(count - 2, 0))
        share = (place - low if extrapolate else (place - low).clip(0, 1)) * (count > 1)
        places += [low, share.astype(REAL)]
    parts = np.broadcast_shapes(rows.shape[:-1], columns.shape[:-1], (1,))
    result = np.empty((*parts, rows.shape[-1], columns.shape[-1]), REAL)
    _interpolate(
        np.array(mesh, REAL, order="C"), *places, np.empty((2, result.shape[2]), REAL), result
    )
    return result


@compiled
def _interpolate(
    mesh: Array, rows: Array, dy: Array, columns: Array, dx: Array, lines: Array, result: Array
) -> None:
    for part in range(len(result)):
        down, across = part % len(rows), part % len(columns)  # one may serve all the parts
        for y in range(result.shape[1]):
            if y == 0 or rows[down, y] != rows[down, y - 1]:
                for side in range(2):
                    cells = mesh[min(rows[down, y] + side, len(mesh) - 1)]
                    for x in range(result.shape[2]):
                        left = cells[columns[across, x]]
                        right = cells[min(columns[across, x] + 1, len(cells) - 1)]
                        lines[side, x] = left + dx[across, x] * (right - left)
            share, low, high, row = dy[down, y], lines[0], lines[1], result[part, y]
            for x in range(len(row)):
                row[x] = low[x] + share * (high[x] - low[x])
