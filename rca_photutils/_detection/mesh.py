"""An image's levels on a coarse mesh, and the way back to its pixels."""

from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse

from .._numerics.arrays import REAL, Array
from .._numerics.robust import middle_mean

CELL_SAMPLES = 32  # along a side: a thousand pixels give the level to 3% of the noise


def cell_levels(image: Array, side: float, clips: int = 0) -> Array:
    """Return the `middle_mean` of cells of about this side. Empty cells copy the nearest one."""
    counts = [max(1, round(length / side)) for length in image.shape]
    step = int(side // CELL_SAMPLES) | 1  # an odd step is blind to odd-even column patterns
    rows, columns = (
        np.arange(count)[:, None] * length // count + _centred_range(length // count, step)
        for count, length in zip(counts, image.shape, strict=True)
    )
    cells = image.take(rows.ravel(), 0).take(columns.ravel(), 1)
    cells = cells.reshape(*rows.shape, *columns.shape).swapaxes(1, 2).reshape(*counts, -1)
    fullest = np.count_nonzero(~np.isnan(cells), 2).max()
    levels = middle_mean(cells, fullest / 4, clips)
    nearest = ndimage.distance_transform_edt(
        np.isnan(levels), return_distances=False, return_indices=True
    )
    return levels[tuple(nearest)]


def _centred_range(length: int, step: int) -> Array:
    return np.arange((length - 1) % step // 2, length, step)


def enlarge(mesh: Array, shape: tuple[int, ...], extrapolate: bool = False) -> Array:
    """Interpolate values at the centres of equal cells, linearly, onto the pixels."""
    rows, columns = (_weights(*sides, extrapolate) for sides in zip(mesh.shape, shape, strict=True))
    return rows @ (columns @ mesh.astype(REAL).T).T


@lru_cache
def _weights(count: int, length: int, extrapolate: bool) -> sparse.csr_array:
    place = (np.arange(length) + 0.5) * count / length - 0.5
    place = place if extrapolate else place.clip(0, count - 1)
    low = place.astype(int).clip(0, max(count - 2, 0))
    cells = np.c_[low, low + 1].clip(max=count - 1)
    shares = np.c_[low + 1 - place, place - low].astype(REAL)
    starts = 2 * np.arange(length + 1)
    return sparse.csr_array((shares.ravel(), cells.ravel(), starts), (length, count))
