"""The sky's level and noise across an image."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._base.errors import RCAError
from .._io.image import Image
from .._numerics.arrays import Array

SKY_BOX_FWHMS = 10  # stars lift a smaller box
BOX_SAMPLES = 32  # a side: a thousand pixels give the level to 3% of the noise
LEAST_USABLE = 0.1  # the share of a box; an emptier one takes its neighbour's values
CLIP_SIGMA = 3.0
CLIP_ROUNDS = 10
EVEN_NOISE = 0.05  # boxes of one noise differ this much by chance
BLANK_SIDE = 7  # a square of exact zeros this wide does not arise from noise
NOISE_FLOOR = 1e-7  # of the brightest pixel: the rounding of a noise-free image
SMALLEST = 1e-35  # that float32 can still divide by
# An error map further than this from the sky's own scatter is in other units.
TRUSTED_RATIO = 3.0


@dataclass(frozen=True)
class SkySubtracted:
    """An image with its sky removed."""

    data: Array  # NaN where it is unusable
    noise: Array  # the scatter of the sky, confusion included
    error: Array  # the user's map if there is one, or else the noise
    level: float  # the typical sky that was removed

    @property
    def typical_noise(self) -> float:
        """The median scatter of the sky."""
        return float(np.median(self.noise[sparse_sample(self.noise)]))


def sparse_sample(plane: Array) -> tuple[slice, slice]:
    """Return the index of some 100,000 pixels, evenly spread over odd and even rows and columns."""
    step = int(np.sqrt(plane.size) / 300) | 1
    return np.s_[::step, ::step]


def subtract_sky(image: Image, box_px: float) -> SkySubtracted:
    """Remove a sky that is smooth within boxes of about ``box_px``."""
    pixels = without_padding(image.data)
    sky = sky_level(pixels, box_px, image.name)
    level = float(np.median(sky[sparse_sample(sky)]))
    data = np.subtract(pixels, sky, out=sky)
    # Measured afterwards, or a gradient would count as noise.
    stride = _stride(data.shape, 2 * box_px - BOX_SAMPLES)  # large images need few boxes for it
    sample = data[stride // 2 :: stride, stride // 2 :: stride]
    scatter = ndimage.median_filter(_box_statistics(sample, image.name)[1], 3)
    floor = max(NOISE_FLOOR * float(np.nanmax(np.abs(sample))), SMALLEST)
    is_noisy = np.median(scatter) > floor
    scatter = np.maximum(scatter, floor)
    if stride > 1 and np.abs(scatter / np.median(scatter) - 1).max() < EVEN_NOISE:
        noise = np.broadcast_to(np.float32(np.median(scatter)), data.shape)  # takes no memory
    else:
        noise = _enlarge(scatter, data.shape, stride, extrapolate=False)
    return SkySubtracted(data, noise, _error(image, noise, is_noisy), level)


def sky_level(data: Array, box_px: float, name: str) -> Array:
    """Return the sky at every pixel, masked or not."""
    stride = _stride(data.shape, box_px)
    means = _box_statistics(data[stride // 2 :: stride, stride // 2 :: stride], name)[0]
    return _enlarge(_despike(means), data.shape, stride, extrapolate=True)


def without_padding(data: Array) -> Array:
    """Return the pixels with NaN for the zeros that pad a resampled image; a copy only if so."""
    if not (data[::BLANK_SIDE, ::BLANK_SIDE] == 0).any():
        return data
    zero = data == 0
    if zero.sum() < BLANK_SIDE**2 or zero.all():
        return data
    values = data[::3, ::3][~zero[::3, ::3]]
    values = values[np.isfinite(values)]
    low, middle = np.percentile(values, [10, 50]) if values.size else (0, 0)
    if -abs(middle) <= low <= middle / 3:  # the zeros are the sky of an image without noise
        return data
    blank = ndimage.maximum_filter(ndimage.minimum_filter(zero, BLANK_SIDE), BLANK_SIDE)
    return np.where(blank, np.nan, data)


def _stride(shape: tuple[int, ...], box_px: float) -> int:
    """Return the step at which boxes are sampled. An odd one is blind to odd-even patterns."""
    stride = int(np.ceil(box_px / BOX_SAMPLES)) | 1
    while stride > 1 and min(shape) < 2 * stride * BOX_SAMPLES:
        stride -= 2
    return stride


def _box_statistics(sample: Array, name: str) -> Array:
    """Return the clipped ``[(mean, standard deviation), y, x]`` of boxes."""
    # Equal boxes leave no sliver at the edge.
    rows, columns = np.ceil(np.divide(sample.shape, BOX_SAMPLES)).astype(int)
    height, width = np.ceil(np.divide(sample.shape, (rows, columns))).astype(int)
    margins = (0, rows * height - sample.shape[0]), (0, columns * width - sample.shape[1])
    padded = np.pad(sample, margins, constant_values=np.nan).reshape(rows, height, columns, width)
    boxes = padded.swapaxes(1, 2).reshape(rows * columns, -1)
    boxes.sort()
    statistics = np.transpose([_clipped_statistics(box) for box in boxes]).reshape(2, rows, columns)
    empty = np.isnan(statistics[0])
    if empty.all():
        raise RCAError(
            f"Too few pixels of {name} are usable to measure its sky. Check its mask and weights."
        )
    y, x = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
    return statistics[:, y, x]


def _clipped_statistics(box: Array) -> tuple[float, float]:
    """Return the sigma-clipped mean and standard deviation of sorted pixels, NaNs last.

    The answer is astropy's, several times sooner, since the pixels kept are always one run.
    A median in place of the mean would be quantised in raw counts.
    """
    count = int(box.searchsorted(np.nan))
    if count <= LEAST_USABLE * len(box):
        return np.nan, np.nan
    middle = float(box[count // 2])
    kept = box[:count].astype(float) - middle  # the squares of small units underflow float32
    for _ in range(CLIP_ROUNDS + 1):
        count = len(kept)
        mean = kept.sum() / count
        sigma = max(kept @ kept / count - mean**2, 0) ** 0.5
        low = kept[count // 2] - CLIP_SIGMA * sigma
        high = kept[count // 2] + CLIP_SIGMA * sigma
        if low <= kept[0] and kept[-1] <= high:
            break
        kept = kept[kept.searchsorted(low) : kept.searchsorted(high, "right")]
    return middle + mean, sigma


def _despike(mesh: Array) -> Array:
    """Median-filter the boxes, so that a bright star lifts none, but keep slopes at the edges."""
    if min(mesh.shape) < 3:
        return mesh
    return ndimage.median_filter(np.pad(mesh, 1, "reflect", reflect_type="odd"), 3)[1:-1, 1:-1]


def _enlarge(mesh: Array, shape: tuple[int, ...], stride: int, extrapolate: bool) -> Array:
    """Interpolate the boxes linearly, as two products: far quicker than a zoom."""

    def weights(count: int, length: int) -> Array:
        if count == 1:
            return np.ones((length, 1), np.float32)
        side = stride * np.ceil(len(range(stride // 2, length, stride)) / count)
        at = (np.arange(length) + 0.5) / side - 0.5
        at = at if extrapolate else at.clip(0, count - 1)
        left = at.astype(int).clip(0, count - 2)
        share = (at - left)[:, None].astype(np.float32)
        boxes = np.eye(count, dtype=np.float32)
        return (1 - share) * boxes[left] + share * boxes[left + 1]

    rows, columns = map(weights, mesh.shape, shape)
    return rows @ mesh.astype(np.float32) @ columns.T


def _error(image: Image, noise: Array, is_noisy: bool) -> Array:
    if image.error is None:
        return noise
    known = image.error > 0
    sample = sparse_sample(noise)
    ratios = noise[sample][known[sample]].astype(float) / image.error[sample][known[sample]]
    if not ratios.size:
        return noise
    ratio = float(np.median(ratios))
    if not is_noisy or (1 / TRUSTED_RATIO < ratio < TRUSTED_RATIO and not image.error_is_relative):
        ratio = 1.0
    return np.where(known, image.error * ratio, noise)
