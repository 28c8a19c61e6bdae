"""The sky's level and noise across an image."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._base.errors import RCAError
from .._io.image import Image
from .._numerics.arrays import REAL, Array
from .._numerics.robust import CLIP_ROUNDS, MIDDLE_TO_SIGMA
from .mesh import cell_levels, enlarge

EVEN_NOISE = 0.1  # cells of one noise differ this much by chance: twice the error of each
BLANK_SIDE = 7  # a square of exact zeros this wide does not arise from noise
NOISE_FLOOR = 1e-7  # of the brightest pixel: the rounding of a noise-free image in float32
SMALLEST = 1e-35  # that float32 can still divide by
TRUSTED_RATIO = 3.0  # an error map further than this from the sky's scatter is in other units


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


def sky_level(data: Array, cell_px: float) -> Array:
    """Return the sky at every pixel of an image that is NaN where it is unusable."""
    return enlarge(cell_levels(data, cell_px), data.shape, extrapolate=True)


def sky_under_stars(data: Array, cell_px: float) -> Array:
    """Return a `sky_level` that no star lifts. Nor does it follow the nucleus of a galaxy."""
    mesh = cell_levels(data, cell_px, CLIP_ROUNDS)
    if min(mesh.shape) >= 3:
        padded = np.pad(mesh, 1, "reflect", reflect_type="odd")  # which keeps slopes
        mesh = ndimage.median_filter(padded, 3)[1:-1, 1:-1]
    return enlarge(mesh, data.shape, extrapolate=True)


def subtract_sky(image: Image, cell_px: float) -> SkySubtracted:
    """Remove a sky that is smooth within cells of about ``cell_px``, and measure what is left."""
    pixels = without_padding(image.data)
    sky = sky_under_stars(pixels, cell_px)
    level = float(np.median(sky[sparse_sample(sky)]))
    if np.isnan(level):
        raise RCAError(
            f"Too few pixels of {image.name} are usable to measure its sky. Check its mask and "
            "weights."
        )
    data = np.subtract(pixels, sky, out=sky)
    scatter = ndimage.median_filter(
        MIDDLE_TO_SIGMA * cell_levels(np.abs(data), cell_px, CLIP_ROUNDS), 3
    )
    floor = max(NOISE_FLOOR * float(np.fmax.reduce(data, None)), SMALLEST)
    is_noisy = np.median(scatter) > floor
    scatter = np.maximum(scatter, floor)
    if np.abs(scatter / np.median(scatter) - 1).max() < EVEN_NOISE:
        noise = np.broadcast_to(REAL(np.median(scatter)), data.shape)  # takes no memory
    else:
        noise = enlarge(scatter, data.shape)
    return SkySubtracted(data, noise, _error(image, noise, is_noisy), level)


def sparse_sample(plane: Array) -> tuple[slice, slice]:
    """Return the index of some 100,000 pixels, evenly spread over odd and even rows and columns."""
    step = int(np.sqrt(plane.size) / 300) | 1
    return np.s_[::step, ::step]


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


def _error(image: Image, noise: Array, is_noisy: bool) -> Array:
    """Return the image's error map, scaled to the noise unless it is in the image's unit."""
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
