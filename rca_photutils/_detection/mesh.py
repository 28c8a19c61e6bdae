"""An image's medians on a coarse mesh, and the way back to its pixels."""

import numpy as np
from scipy import ndimage

from .._numerics.arrays import REAL, Array


def cell_medians(image: Array, side: int) -> Array:
    """Return the medians of cells of about this side. An empty cell takes the nearest one's."""
    counts = [max(1, round(length / side)) for length in image.shape]
    rows, columns = (
        (np.arange(count) * length / count).astype(int)[:, None] + np.arange(length // count)
        for count, length in zip(counts, image.shape, strict=True)
    )
    stride = max(1, side // 24) | 1  # an odd one is blind to odd-even column patterns
    cells = image[rows[:, None, ::stride, None], columns[None, :, None, ::stride]]
    cells = np.sort(cells.reshape(*counts, -1))
    known = (~np.isnan(cells)).sum(2, keepdims=True)
    medians = np.take_along_axis(cells, known // 2 - (known == 0), 2)[..., 0]
    is_empty = known[..., 0] < min(cells.shape[2] / 4, known.max())
    nearest = ndimage.distance_transform_edt(is_empty, return_distances=False, return_indices=True)
    return medians[tuple(nearest)]


def enlarge(mesh: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate values at the centres of equal cells, linearly, onto the pixels."""
    for axis in (1, 0):
        count = mesh.shape[axis]
        place = ((np.arange(shape[axis]) + 0.5) * count / shape[axis] - 0.5).clip(0, count - 1)
        low = place.astype(int)
        share = np.expand_dims(place - low, 1 - axis).astype(REAL)
        below = mesh.take(low, axis).astype(REAL, copy=False)
        mesh = np.diff(mesh, axis=axis, append=mesh.take([-1], axis)).astype(REAL).take(low, axis)
        mesh *= share
        mesh += below
    return mesh
