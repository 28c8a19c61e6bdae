"""Which pixels are saturated, whatever the header says."""

import numpy as np
from scipy import ndimage

from .._base.limits import SURE_STARS
from .._io.image import Image
from .._numerics.arrays import Array
from .cutouts import cut

PLATEAU = 0.93  # of the highest level: a flat field of 2% RMS scatters clipped pixels this far
PILE_UP = 4.0  # clipped pixels lie this much denser than those below them, far beyond chance
FLAT_TOP = 0.7  # pixels above 0.7 of the peak, over those from 0.3 to 0.7: 0.42 for a Gaussian
LEAST_CLIPPED_SIGMA = 30.0  # no useful image saturates nearer to its sky than this
BLANK_RIM = 0.02  # of the brightest pixel: the rim of a blank core, even if the mask was grown
TOUCHING = np.ones((3, 3))


def saturation_level(image: Image, sky: float, noise: float) -> float:
    """Return the value from which pixels are saturated: as stated, or as they show, or infinity."""
    stated = np.inf if image.saturation is None else image.saturation
    return min(stated, _clipping_level(image.data, sky, noise))


def _clipping_level(data: Array, sky: float, noise: float) -> float:
    """Return the level at which pixels pile up, or infinity."""
    least = LEAST_CLIPPED_SIGMA * noise
    bright = np.sort(data[data > sky + least / 2]).astype(float) - sky
    if len(bright) < 3 or bright[-3] < least:
        return np.inf
    if bright[-3] == bright[-1]:
        counts = np.unique(bright, return_counts=True)[1]
        if len(counts) > 1 and counts[-2] >= counts[-1]:  # copies of one star, with no noise
            return np.inf
        if counts[-1] > (bright >= PLATEAU * bright[-1]).sum() / 2:
            return sky + float(bright[-1]) * 0.999
    # A star's core has about as many pixels in each factor of brightness.
    top = bright[-3]
    piled = (bright >= PLATEAU * top).sum()
    below = ((bright > 0.4 * top) & (bright < 0.8 * top)).sum() * np.log(PLATEAU) / np.log(0.5)
    if piled < PILE_UP * below + 6:
        return np.inf
    # Equal stars share a peak too, but each in one pixel.
    count = len(patches(data >= sky + PLATEAU * top))
    if piled <= 2 * count or _is_defocused(data, sky, least / 2, top):
        return np.inf
    return sky + float(PLATEAU**2 * top)


def _is_defocused(data: Array, sky: float, least: float, top: float) -> bool:
    """Whether the next fainter sources have tops about as flat as those that reach ``top``."""
    is_lit = data > sky + least
    source, light = ndimage.label(is_lit)[0][is_lit], data[is_lit].astype(float) - sky
    peaks = np.zeros(source.max() + 1)
    np.maximum.at(peaks, source, light)
    shares = light / peaks[source]

    def flatness(sources: Array) -> float:
        flank, summit = np.histogram(shares[np.isin(source, sources)], [0.3, 0.7, 1])[0]
        return (summit - len(sources)) / (flank + 1)

    brightest, fainter = np.split(np.argsort(-peaks), [np.count_nonzero(peaks > 0.8 * top)])
    fainter = fainter[peaks[fainter] > least / 0.3][:SURE_STARS]
    return flatness(fainter) > max(FLAT_TOP, flatness(brightest) / 1.4)


def patches(mask: Array) -> list[tuple[tuple[slice, ...], Array]]:
    """Return the box of each connected part of a mask, and which pixels of the box it holds."""
    # Runs of empty rows or columns shrink to one, which spares most of the labelling.
    rows, columns = (np.flatnonzero(used | np.roll(used, 1)) for used in (mask.any(1), mask.any(0)))
    if not len(rows):
        return []
    labels = ndimage.label(mask[rows][:, columns], TOUCHING)[0]
    return [
        (
            np.s_[rows[y.start] : rows[y.stop - 1] + 1, columns[x.start] : columns[x.stop - 1] + 1],
            labels[y, x] == label,
        )
        for label, (y, x) in enumerate(ndimage.find_objects(labels), 1)
    ]


def saturated_discs(is_saturated: Array) -> Array:
    """Return x, y, the radius of the widest disc and the area, for each saturated patch."""
    discs = [(*_widest_disc(patch, box), patch.sum()) for box, patch in patches(is_saturated)]
    found = np.reshape(discs, (-1, 4))
    # Many centres lie just between two pixels. They are to round towards the image's middle.
    found[:, :2] -= 1e-6 * np.sign(found[:, :2] - np.subtract(is_saturated.shape[::-1], 1) / 2)
    return found


def blank_cores(data: Array, sky: float = 0.0, noise: float = 1.0) -> Array:
    """Return the cores of bright stars, where a pipeline blanked the saturated pixels."""
    is_core = np.zeros(data.shape, bool)
    if not np.isnan(data.max()):
        return is_core
    least = LEAST_CLIPPED_SIGMA * noise
    bright = sky + max(least, BLANK_RIM * (float(np.fmax.reduce(data, None)) - sky))
    y, x = np.divmod(np.flatnonzero(data > bright), data.shape[1])
    peak, side = np.nonzero(np.isnan(cut(data, np.c_[x, y], 1)).reshape(-1, 9)[:, 1::2])
    y, x = y[peak] + (2 * side + 1) // 3 - 1, x[peak] + (2 * side + 1) % 3 - 1
    if not len(x):
        return is_core
    labels = ndimage.label(np.isnan(data), TOUCHING)[0]
    boxes = ndimage.find_objects(labels)
    for label in np.unique(labels[y, x]):
        box = boxes[label - 1]
        patch = labels[box] == label
        if _is_summit(data, *_widest_disc(patch, box), sky + least):
            is_core[box] |= patch
    return is_core


def _is_summit(data: Array, x: float, y: float, radius: float, least: float) -> bool:
    """Whether light above ``least`` surrounds a disc on all sides, and falls away from it."""
    dy, dx = np.arange(len(data)) - y, np.arange(data.shape[1]) - x
    is_row, is_column = np.abs(dy) < 3 * radius + 0.01, np.abs(dx) < 3 * radius + 0.01
    light, dy, dx = data[is_row][:, is_column], dy[is_row, None].round(6), dx[is_column].round(6)
    is_near = np.hypot(dx, dy) < 2 * radius + 0.01
    parts = [is_near & (a * dx >= 0) & (b * dy >= 0) for a in (1, -1) for b in (1, -1)]
    parts = [light[part & np.isfinite(light)] for part in (*parts, ~is_near)]
    if not all(part.size for part in parts):
        return False
    *near, far = (part.mean() for part in parts)
    return bool(min(near) > max(far, least))


def _widest_disc(patch: Array, box: tuple[slice, ...]) -> tuple[float, float, float]:
    """Return x, y and the radius of the widest disc in the pixels that are true in a ``box``.

    That is the star's core, even if a trail bleeds from it, or if it is a ring out of focus.
    """
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(np.pad(patch, 1)))[1:-1, 1:-1]
    y, x = np.nonzero(depth > depth.max() - 1)
    return box[1].start + x.mean(), box[0].start + y.mean(), depth.max()
