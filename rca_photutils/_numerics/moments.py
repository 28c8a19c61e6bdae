"""Centroids and second moments of stamps ``[image, y, x]`` under a Gaussian window.

Positions are ``[image, (x, y)]`` in samples from a stamp's first. A ``window`` is a sigma in
samples, or a covariance over (x, y): one for all images, or one for each.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .arrays import Array
from .sampling import offsets

OVERSTEP = 1.5  # the window hides half of the offset of a star as wide as itself
GROWTH_OVERSTEP = 1.8  # 2 would settle a Gaussian at once, but make a ring oscillate
LONGEST_STEP = 0.5  # of an adaptive window's own size, which keeps it an ellipse
SETTLED = 1e-5  # a step this small, on the same scale, is the last
LEAST_EXPONENT = -40.0  # lower ones give subnormal numbers, which are slow
FILL_SIGMA = 0.7  # samples: little more than the nearest neighbours


@dataclass(frozen=True)
class Moments:
    """Of the light under the window. Where that is not positive, the moments are zero."""

    flux: Array
    centroid: Array
    covariance: Array  # [image, 2, 2], about the centroid

    @property
    def size(self) -> Array:
        """T = Qxx + Qyy."""
        return np.trace(self.covariance, axis1=1, axis2=2)

    @property
    def distortion(self) -> Array:
        """``[image, (e1, e2)]`` = (Qxx - Qyy, 2 Qxy) / T."""
        xx, xy, _, yy = self.covariance.reshape(-1, 4).T
        return np.column_stack([xx - yy, 2 * xy]) / np.maximum(self.size, 1e-30)[:, None]


def window_weights(shape: tuple[int, ...], centres: Array, window: Array) -> Array:
    """Return the window of this covariance about each centre, with a peak of one."""
    dy, dx = offsets(centres, shape)
    dx = dx[:, None, :]
    dy = dy[:, :, None]
    xx, xy, _, yy = np.linalg.pinv(window).reshape(-1, 4).T[..., None, None]
    return np.exp(-np.abs(xx * dx**2 + 2 * xy * dx * dy + yy * dy**2) / 2)


def windowed_moments(images: Array, centres: Array, window: Array | float) -> Moments:
    """Measure each image under a window that is held at its centre."""
    dy, dx = offsets(centres, images.shape)
    if np.ndim(window):
        images = images * window_weights(images.shape, centres, np.asarray(window))
        window = np.inf
    # A round window separates, which is many times faster.
    rows, columns = (_windowed_powers(each, window) for each in (dy, dx))
    sums = rows.astype(np.result_type(images, "f4")) @ images @ columns.swapaxes(1, 2)
    flux = sums[:, 0, 0]
    means = sums / np.where(flux > 0, flux, np.inf)[:, None, None]
    offset = means[:, [0, 1], [1, 0]]
    second = means[:, [[0, 1], [1, 2]], [[2, 1], [1, 0]]]
    return Moments(flux, centres + offset, second - offset[:, :, None] * offset[:, None])


def _windowed_powers(offsets: Array, sigma: Array | float) -> Array:
    """Return a Gaussian times the powers 0, 1 and 2 of the offsets, ``[image, power, sample]``."""
    window = np.exp((-0.5 * (offsets / sigma) ** 2).clip(LEAST_EXPONENT))
    return np.array([window, window * offsets, window * offsets**2]).swapaxes(0, 1)


def windowed_centroids(
    images: Array, start: Array, window: Array | float, reach: Array | float, steps: int = 5
) -> Array:
    """Move the window from ``start`` to its own centroid, by at most ``reach`` along each axis."""
    centres = start
    for _ in range(steps):
        step = OVERSTEP * (windowed_moments(images, centres, window).centroid - centres)
        centres = np.clip(centres + step.clip(-1, 1), start - reach, start + reach)
    return centres


def adaptive_moments(images: Array, start: Array, sigma: float, steps: int = 30) -> Moments:
    """Return the elliptical Gaussians that fit best, from a round one of ``sigma`` at ``start``."""
    middle = (np.array(images.shape[:0:-1]) - 1) / 2
    x, y = np.indices(images.shape[1:]).reshape(2, -1)[::-1] - middle[:, None]
    # The window's exponent and the moments are both linear in these, so each is one product.
    powers = np.array([x**0, x, y, x * x, x * y, x * y, y * y], np.result_type(images, "f4"))
    pixels = images.reshape(len(images), len(x))
    flux, centres = np.zeros(len(images)), start - middle
    covariances = np.tile(sigma**2 * np.eye(2), (len(images), 1, 1))
    rows = np.arange(len(images))  # those that have not settled
    for _ in range(steps):
        centre, covariance = centres[rows, :, None], covariances[rows]
        inverse = np.linalg.inv(covariance)
        slope = (inverse @ centre)[..., 0]
        terms = np.c_[-(slope * centre[..., 0]).sum(1) / 2, slope, -inverse.reshape(-1, 4) / 2]
        window = np.exp((terms.astype(powers.dtype) @ powers).clip(LEAST_EXPONENT, 0))
        sums = ((window * pixels[rows]) @ powers.T).astype(float)
        means = sums / np.where(sums[:, :1] > 0, sums[:, :1], np.inf)
        seen = means[:, 1:3, None]
        # A matched window halves the flux, the covariance, and the error of its own centre.
        flux[rows] = 2 * sums[:, 0]
        shift = 2 * (seen - centre)
        spread = means[:, 3:].reshape(-1, 2, 2) - seen * seen.swapaxes(1, 2)
        growth = GROWTH_OVERSTEP * (2 * spread - covariance)
        relative = inverse @ growth
        squared = (relative * relative.swapaxes(1, 2) + shift * (inverse @ shift) / 2).sum((1, 2))
        share = LONGEST_STEP / np.sqrt(squared.clip(LONGEST_STEP**2))[:, None, None]
        centres[rows] += (share * shift)[..., 0]
        covariances[rows] += share * growth
        rows = rows[(squared > SETTLED**2) & (flux[rows] > 0)]
        if not len(rows):
            break
    return Moments(flux, centres + middle, covariances * (flux > 0)[:, None, None])


def fill_masked(images: Array, usable: Array) -> Array:
    """Replace masked pixels by a local mean, for sums that cannot skip them."""
    if usable.all():
        return images
    some = ~usable.all((1, 2))
    rows, columns = (
        ndimage.gaussian_filter1d(np.eye(size, dtype=images.dtype), FILL_SIGMA, axis=0)
        for size in images.shape[1:]
    )
    seen, known = usable[some], np.where(usable[some], images[some], 0)
    total, share = rows @ np.array([known, seen]) @ columns.T
    filled = images.copy()
    filled[some] = np.where(seen, known, total / np.maximum(share, 1e-6))
    return filled
