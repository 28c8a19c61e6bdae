"""Centres, fluxes and moments of sources, all under one Gaussian window."""

from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm

from .._base.threads import in_parallel
from .._numerics.arrays import CACHE_SAMPLES, Array, Rows, batches
from .._numerics.moments import window_weights, windowed_centroids
from .._numerics.robust import MAD_TO_SIGMA, median
from .cutouts import border_median
from .mesh import even_points, octants
from .sky import SkySubtracted

REACH_SIGMA = 3.5  # the window has fallen to 0.2% there
CENTRING_STEPS = 6  # a start one pixel off has converged by then
ROUND = 1.2  # up to this axis ratio, a round window centres as well, and many times faster
BLANK_PLACES = 38  # and their seven mirror images give the noise to 5%
CORE_WEIGHT = np.exp(-2)  # the window at two sigma


@dataclass(frozen=True)
class Shapes(Rows):
    """One row per source."""

    xy: Array
    flux: Array  # under the window, so in proportion to the total for stars
    snr: Array
    depth: Array  # the same over the sky's noise alone
    peak: Array
    moments: Array  # (xx + yy, xx - yy, 2 xy) in window units
    moment_errors: Array
    masked: Array  # the masked share of the window's core

    def fwhm_px(self, window: Array) -> Array:
        """Return the widths of the Gaussians that would show these sizes under the window."""
        seen = (self.moments[:, 0] / 2).clip(0, 0.95)  # a flat source gives 1
        return gaussian_sigma_to_fwhm * np.linalg.det(window) ** 0.25 * np.sqrt(seen / (1 - seen))


def measure(image: SkySubtracted, xy: Array, window: Array) -> Shapes:
    """Measure the sources near ``xy``, at least one, with a window of this covariance."""
    half = _half(window)
    parts = [xy[part] for part in batches(len(xy), CACHE_SAMPLES // (2 * half + 1) ** 2)]
    return Shapes.joined(list(in_parallel(lambda part: _measure(image, part, window, half), parts)))


def moment_noise(image: SkySubtracted, window: Array) -> float:
    """Return the moments' true errors over those that independent pixels would give.

    Resampling correlates the noise, and a crowd adds its own. Both show at places with no source.
    """
    half = _half(window)
    area, slope = even_points(BLANK_PLACES)
    places = octants(np.sqrt(area) * (1 + 1j * slope)).ravel()
    xy = (1 + np.c_[places.real, places.imag]) * np.subtract(image.shape[::-1], 1) / 2
    stamps = image.light(xy, half) / image.noise_at(xy)[:, None, None]
    middle = np.full((1, 2), half)
    kernels = _terms(stamps.shape, middle, window)[1:, 0] * window_weights(
        stamps.shape, middle, window
    )
    seen = np.einsum("nyx,kyx->nk", stamps, kernels) / np.linalg.norm(kernels, axis=(1, 2))
    return max(float(np.nan_to_num(MAD_TO_SIGMA * median(np.abs(seen).ravel()))), 1)


def _half(window: Array) -> int:
    return int(np.ceil(REACH_SIGMA * np.sqrt(np.diag(window).max()))) + 1


def _terms(shape: tuple[int, ...], centres: Array, window: Array) -> Array:
    dx, dy = (np.arange(shape[1]) - centres.T[..., None])[..., None]
    values, axes = np.linalg.eigh(window)
    u, v = (a * dx.swapaxes(1, 2) + b * dy for a, b in axes / np.sqrt(values) @ axes.T)
    return np.array([u**2 + v**2, u**2 - v**2, 2 * u * v])


def _measure(image: SkySubtracted, xy: Array, window: Array, half: int) -> Shapes:
    middle = np.rint(xy).astype(int)
    stamps = image.light(middle, half)
    # This takes out nebulosity, and the same share of every star. A wide window needs a wide
    # border, or the noise of this sky would outweigh its own.
    sky = border_median(stamps, max(1, int(np.linalg.det(window) ** 0.25)))
    missing = np.isnan(stamps)
    # The opposite pixel stands in for a masked one: a local mean would flatten a sharp core.
    light = np.nan_to_num(np.where(missing, stamps[:, ::-1, ::-1], stamps) - sky[:, None, None])
    reach = 2 * np.sqrt(np.diag(window))
    narrow, wide = np.sqrt(np.linalg.eigvalsh(window))
    centring = np.sqrt(narrow * wide) if wide < ROUND * narrow else window
    centres = windowed_centroids(light, xy - middle + half, centring, reach, CENTRING_STEPS)
    weight = window_weights(light.shape, centres, window)
    flux = (weight * light).sum((1, 2))

    terms = _terms(light.shape, centres, window)
    moments = (terms * weight * light).sum((2, 3)) / np.where(flux > 0, flux, np.inf)
    sky_noise = weight * image.noise_at(middle)[:, None, None]
    noise = np.fmax(weight * image.errors(middle, half), sky_noise)
    moment_errors = np.linalg.norm((terms - moments[..., None, None]) * noise, axis=(2, 3))
    core = weight * (weight > CORE_WEIGHT)
    return Shapes(
        xy=middle - half + centres,
        flux=flux,
        snr=_significance(flux, noise),
        depth=_significance(flux, sky_noise),
        peak=(light * (core > 0)).max((1, 2)) + sky,
        moments=moments.T,
        moment_errors=(moment_errors / np.where(flux > 0, flux, np.nan)).T,
        masked=(core * missing).sum((1, 2)) / core.sum((1, 2)),
    )


def _significance(flux: Array, noise: Array) -> Array:
    total = np.linalg.norm(noise, axis=(1, 2))
    return flux / np.where(total > 0, total, np.inf)
