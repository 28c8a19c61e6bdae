"""The sky's level and noise across an image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._base.errors import RCAError
from .._io.image import Image
from .._numerics.arrays import Array
from .._numerics.robust import CLIP_ROUNDS, MIDDLE_TO_SIGMA, median
from .cutouts import cut
from .mesh import cell_levels, enlarge, every, interpolate, sparse_sample

EVEN_NOISE = 0.1  # cells of one noise differ this much by chance: twice the error of each
BLANK_SIDE = 7  # a square of exact zeros this wide does not arise from noise
NOISE_FLOOR = 1e-7  # of the brightest pixel: the rounding of a noise-free image in float32
SMALLEST = 1e-35  # that float32 can still divide by
TRUSTED_RATIO = 3.0  # an error map further than this from the sky's scatter is in other units


@dataclass(frozen=True)
class SkySubtracted:
    """An image and the meshes of its sky and noise. The sky is removed wherever it is read."""

    pixels: Array  # sky included, and NaN where they are unusable
    sky: Array
    noise: Array  # the scatter of the sky, confusion included
    stated: Array | None = None  # the user's error map,
    stated_scale: float = 1.0  # and the factor that puts it in the image's unit

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the image."""
        return self.pixels.shape

    @property
    def level(self) -> float:
        """The median sky."""
        return float(np.median(self.sky))

    @property
    def typical_noise(self) -> float:
        """The median scatter of the sky."""
        return float(np.median(self.noise))

    def light(self, xy: Array, half: int) -> Array:
        """Return squares around the pixels nearest ``xy``, less the sky. NaN off the image."""
        sky = self._around(self.sky, xy, half, extrapolate=True)
        return np.subtract(
            cut(self.pixels, np.rint(xy).astype(int), half, np.nan), sky, dtype=float
        )

    def noise_at(self, xy: Array) -> Array:
        """Return the scatter of the sky at each position."""
        return self._around(self.noise, xy, 0)[:, 0, 0]

    def errors(self, xy: Array, half: int) -> Array:
        """Return the errors of `light`: from the user's map if there is one, or else the noise."""
        noise = self._around(self.noise, xy, half)
        if self.stated is not None:
            noise = self.stated_or(noise, cut(self.stated, np.rint(xy).astype(int), half))
        return noise.astype(float)

    def stated_or(self, noise: Array, stated: Array) -> Array:
        """Scale a part of the error map, and fill its gaps with the ``noise``."""
        return np.where(stated > 0, stated * self.stated_scale, noise)

    def in_sigmas(self, rows: slice) -> Array:
        """Return whole rows less the sky, over the noise. They are zero where unusable."""
        place = self.shape, np.arange(self.shape[0])[rows], np.arange(self.shape[1])
        light = interpolate(self.sky, *place, extrapolate=True)[0]
        np.subtract(self.pixels[rows], light, out=light)
        light /= interpolate(self.noise, *place)[0] if self.noise.size > 1 else self.noise
        if np.isnan(light.max()):
            light[np.isnan(light)] = 0
        return light

    def _around(self, mesh: Array, xy: Array, half: int, extrapolate: bool = False) -> Array:
        x, y = np.rint(xy).T[..., None] + np.arange(-half, half + 1)
        return interpolate(mesh, self.shape, y, x, extrapolate)


def sky_level(data: Array, cell_px: float) -> Array:
    """Return the sky at every pixel of an image that is NaN where it is unusable."""
    return enlarge(cell_levels(data, cell_px), data.shape, extrapolate=True)


def subtract_sky(image: Image, cell_px: float) -> SkySubtracted:
    """Measure a sky that is smooth within cells of about ``cell_px``, and the noise about it."""
    pixels = without_padding(image.data)
    sky = cell_levels(pixels, cell_px, CLIP_ROUNDS)
    if np.isnan(sky).any():
        raise RCAError(
            f"Too few pixels of {image.name} are usable to measure its sky. Check its mask and "
            "weights."
        )
    if min(sky.shape) >= 3:  # the nucleus of a galaxy is not sky
        padded = np.pad(sky, 1, "reflect", reflect_type="odd")  # which keeps slopes
        sky = ndimage.median_filter(padded, 3)[1:-1, 1:-1]
    noise = ndimage.median_filter(
        MIDDLE_TO_SIGMA * cell_levels(pixels, cell_px, CLIP_ROUNDS, sky), 3
    )
    floor = max(NOISE_FLOOR * float(np.fmax.reduce(pixels, None) - np.median(sky)), SMALLEST)
    is_noisy = np.median(noise) > floor
    noise = np.maximum(noise, floor)
    if np.abs(noise / np.median(noise) - 1).max() < EVEN_NOISE:
        noise = np.median(noise, keepdims=True)
    found = SkySubtracted(pixels, sky, noise, image.error)
    return replace(found, stated_scale=_error_scale(image, noise)) if is_noisy else found


def without_padding(data: Array) -> Array:
    """Return the pixels with NaN for the zeros that pad a resampled image; a copy only if so."""
    sample = data[every(BLANK_SIDE, len(data)), every(BLANK_SIDE, data.shape[1])]
    if (sample != 0).all():
        return data
    values = data[sparse_sample(data)]
    values = values[np.isfinite(values) & (values != 0)]
    low, middle = np.percentile(values, [10, 50]) if values.size else (0, 0)
    if -abs(middle) <= low <= middle / 3:  # the zeros are the sky of an image without noise
        return data
    blank = dilated(~dilated(data != 0, BLANK_SIDE // 2), BLANK_SIDE // 2)
    return np.where(blank, np.nan, data) if blank.any() else data


def dilated(mask: Array, reach: int) -> Array:
    """Grow a mask by this many pixels along each axis. It is many times quicker than SciPy's."""
    mask = mask.copy()
    for view in (mask, mask.T):
        for _ in range(reach):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return mask


def _error_scale(image: Image, noise: Array) -> float:
    """Return the factor from the image's error map to its noise; one if it is in the same unit."""
    if image.error is None:
        return 1.0
    rows, columns = sparse_sample(image.error)
    height, width = shape = image.data.shape
    noise = interpolate(noise, shape, np.arange(height)[rows], np.arange(width)[columns])[0]
    stated = image.error[rows, columns].astype(float)
    ratio = float(median((noise / np.where(stated > 0, stated, np.nan)).ravel()))
    is_trusted = 1 / TRUSTED_RATIO < ratio < TRUSTED_RATIO and not image.error_is_relative
    return 1.0 if is_trusted or np.isnan(ratio) else ratio
