"""The holes that saturation leaves in bright stars."""

import numpy as np
from scipy import ndimage

from .._detection.saturation import LEAST_CLIPPED_SIGMA
from .._numerics.arrays import Array
from .tiles import cut

BLANK_RIM = 0.02  # of the brightest pixel: the rim of a blank core, even if the mask was grown
TOUCHING = np.ones((3, 3))


def widest_disc(patch: Array, box: tuple[slice, ...]) -> tuple[float, float, float]:
    """Return x, y and the radius of the widest disc in the pixels that are true in a ``box``.

    That is the star's core, even if a trail bleeds from it, or if it is a ring out of focus.
    """
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(np.pad(patch, 1)))[1:-1, 1:-1]
    y, x = np.nonzero(depth > depth.max() - 1)
    return box[1].start + x.mean(), box[0].start + y.mean(), depth.max()


def saturated_discs(is_saturated: Array) -> Array:
    """Return x, y, the radius of the widest disc and the area, for each saturated patch."""
    if not is_saturated.any():
        return np.zeros((0, 4))
    labels = ndimage.label(is_saturated, TOUCHING)[0]
    patches = [(labels[box] == k, box) for k, box in enumerate(ndimage.find_objects(labels), 1)]
    return np.array([(*widest_disc(patch, box), patch.sum()) for patch, box in patches])


def blank_cores(data: Array) -> Array:
    """Return the holes at the summits of bright stars, where a pipeline blanked saturated pixels.

    ``data`` is in units of the noise, less the sky.
    """
    is_blank = np.isnan(data)
    is_core = np.zeros(data.shape, bool)
    if not is_blank.any():
        return is_core
    is_bright = data > max(LEAST_CLIPPED_SIGMA, BLANK_RIM * float(np.nanmax(data)))
    beside_bright = is_blank[:, 1:] & is_bright[:, :-1]
    if not beside_bright.any():
        return is_core
    labels = ndimage.label(is_blank, TOUCHING)[0]
    boxes = ndimage.find_objects(labels)
    for label in np.unique(labels[:, 1:][beside_bright]):
        box = boxes[label - 1]
        patch = labels[box] == label
        if _is_summit(data, *widest_disc(patch, box)):
            is_core[box] |= patch
    return is_core


def _is_summit(data: Array, x: float, y: float, radius: float) -> bool:
    """Whether bright light surrounds a disc on all sides, and falls away from it."""
    half = min(int(3 * radius), max(data.shape))
    pixel = np.rint([[x, y]]).astype(int)
    light = cut(data, pixel, half, np.nan)[0]
    axis = np.arange(-half, half + 1)
    offsets = np.add.outer(1j * axis, axis) + complex(*pixel[0]) - complex(x, y)
    is_near = np.abs(offsets) <= 2 * radius
    quadrant = np.floor(np.angle(offsets) / (np.pi / 2)) % 4
    parts = [is_near & (quadrant == side) for side in range(4)] + [~is_near]
    parts = [light[part & np.isfinite(light)] for part in parts]
    if not all(part.size for part in parts):
        return False
    *near, far = (part.mean() for part in parts)
    return bool(min(near) > max(far, LEAST_CLIPPED_SIGMA))
