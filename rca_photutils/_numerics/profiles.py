"""Widths, shapes and radial profiles of oversampled, centred PSFs ``[image, y, x]``."""

import numpy as np
from scipy.special import j1

from .arrays import TINY, Array
from .sampling import lanczos

CORE_POINTS = 65  # across the core, which gives a Gaussian's FWHM to 0.1%
CORE_LEVEL = 0.25  # of the peak: the samples above it, and one more, enclose the half maximum
MIN_WINDOW_PX = 1.2  # under a narrower window, too few pixels count to fix a shape


def radii(shape: tuple[int, ...], oversampling: float = 1.0) -> Array:
    """Return each sample's distance from the middle of an image, in pixels."""
    y, x = (np.arange(length) - (length - 1) / 2 for length in shape)
    return np.hypot.outer(y, x) / oversampling


def ring_numbers(shape: tuple[int, ...]) -> Array:
    """Return each sample's distance from the middle of an image, to the nearest sample."""
    return np.rint(radii(shape)).astype(int)


def ring_means(image: Array) -> Array:
    """Return an image's mean at each of the `ring_numbers`."""
    rings = ring_numbers(image.shape).ravel()
    return np.bincount(rings, image.ravel()) / np.bincount(rings).clip(1)


def fwhm_px(images: Array, oversampling: float) -> Array:
    """Return the diameter of the disc whose area is that above half of each image's peak."""
    core = images >= CORE_LEVEL * images.max((1, 2), keepdims=True)
    rows, y_step = _across(core.any(2))
    columns, x_step = _across(core.any(1))
    fine = rows @ images @ columns.swapaxes(1, 2)
    above = fine - fine.max((1, 2), keepdims=True) / 2
    # A cell that the contour crosses counts in part, so the result varies smoothly.
    slope = np.hypot(*np.gradient(fine, axis=(1, 2)))
    cells = np.clip(0.5 + above / slope.clip(TINY), 0, 1).sum((1, 2))
    return 2 * np.sqrt(cells * x_step * y_step / np.pi) / oversampling


def _across(inside: Array) -> tuple[Array, Array]:
    """Return weights that resample the stretch marked in ``[image, sample]``, and their step."""
    size = inside.shape[1]
    first = inside.argmax(1) - 1
    last = size - inside[:, ::-1].argmax(1)
    points, step = np.linspace(first, last, CORE_POINTS, retstep=True, axis=1)
    return lanczos(points - (size - 1) / 2, size, 7), step


def encircled_flux(images: Array, oversampling: float, radii_px: Array) -> Array:
    """Return the integral over discs about the middle, ``[image, radius]``."""
    amplitudes, wavenumbers = _rings(images, oversampling)
    corner_px = np.hypot(*images.shape[1:]) / (2 * oversampling)
    held = np.minimum(radii_px, corner_px)
    phases = (np.maximum(wavenumbers * radius, TINY) for radius in held)
    inside = 2 * np.pi * held**2 * np.transpose([amplitudes @ (j1(p) / p) for p in phases])
    return np.where(radii_px < corner_px, inside, images.sum((1, 2))[:, None] / oversampling**2)


def _rings(images: Array, oversampling: float) -> tuple[Array, Array]:
    """Sum each image's Fourier amplitudes over rings, and give the rings' radians per pixel.

    Over a circle or a disc a plane wave integrates to a Bessel function, so no edge is pixelated.
    """
    side = 2 * max(images.shape[1:]) + 1  # keeps the periodic copies beyond the corners
    cycles = np.arange(side) - side // 2
    rows, columns = (
        np.exp(2j * np.pi / side * np.outer(cycles, np.arange(size) - (size - 1) / 2))
        for size in images.shape[1:]
    )
    squares, ring = np.unique(np.add.outer(cycles**2, cycles**2).ravel(), return_inverse=True)
    sums = [np.bincount(ring, (rows @ image @ columns.T).real.ravel()) for image in images]
    return np.array(sums) / side**2, 2 * np.pi * oversampling / side * np.sqrt(squares)


def window_px(image: Array, oversampling: float, stamp_px: float) -> float:
    """Return the sigma of the Gaussian with this PSF's noise-equivalent area, to fit the stamp."""
    area = image.sum() ** 2 / max((image**2).sum(), TINY) / oversampling**2
    return float(max(min(np.sqrt(area / (4 * np.pi)), stamp_px / 5), MIN_WINDOW_PX))
