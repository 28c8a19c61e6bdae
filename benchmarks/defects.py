"""What spoils real stars. Each function edits one star of a `StarField` in place."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter
from simulated_stars import StarField

from rca_photutils._numerics.arrays import Array

Defect = Callable[[StarField, int, np.random.Generator], None]


def masked_core(field: StarField, star: int, rng: np.random.Generator) -> None:
    """Give no weight to the pixels above half the peak, and fill them with rubbish."""
    core = field.data[star] > field.data[star].max() / 2
    field.data[star, core] = rng.uniform(-1e6, 1e6, core.sum())
    field.error[star, core] = np.inf


def nans(field: StarField, star: int, rng: np.random.Generator) -> None:
    """Lose one column and a twentieth of the other pixels."""
    stamp = field.data[star]
    stamp[rng.random(stamp.shape) < 0.05] = np.nan
    stamp[:, rng.integers(stamp.shape[1])] = np.nan


def cosmic_ray(field: StarField, star: int, rng: np.random.Generator) -> None:
    """Add an unmasked track of three pixels, each brighter than the star."""
    stamp = field.data[star]
    y, x = rng.integers(np.subtract(stamp.shape, 2))
    stamp[y : y + 3, x] += rng.uniform(2, 10, 3) * stamp.max()


def neighbour(field: StarField, star: int, rng: np.random.Generator) -> None:
    """Add a fainter star, one and a half to three widths away."""
    offset = rng.uniform(1.5, 3) * field.optics.fwhm * np.exp(2j * np.pi * rng.random())
    _add(field, star, rng.uniform(0.3, 0.8) * _light(field, star, offset), rng)


def galaxy(field: StarField, star: int, rng: np.random.Generator) -> None:
    """Turn the star into a source about twice as wide."""
    point = _light(field, star)
    sigma_px = rng.uniform(0.5, 1, 2) * max(field.optics.fwhm, 1.4)
    _add(field, star, 3 * gaussian_filter(point, sigma_px, mode="constant") - point, rng)


def saturated(field: StarField, star: int, rng: np.random.Generator) -> None:
    """Make the star far brighter, and cut its top off without a mask."""
    _add(field, star, 20 * _light(field, star), rng)
    field.data[star] = np.minimum(field.data[star], field.data[star].max() / 4)


DEFECTS: tuple[Defect, ...] = (masked_core, nans, cosmic_ray, neighbour, galaxy, saturated)


def _light(field: StarField, star: int, offset: complex = 0) -> Array:
    """Return the noise-free star, moved by ``offset`` = x + iy."""
    x, y = field.origins[star] - field.xy[star] - (offset.real, offset.imag)
    _, ny, nx = field.data.shape
    unit = field.optics.render(field.xy[star], x + np.arange(nx), y + np.arange(ny))[0]
    return field.flux[star] * unit


def _add(field: StarField, star: int, light: Array, rng: np.random.Generator) -> None:
    """Add light with its photon noise."""
    variance = np.maximum(light, 0)
    field.data[star] += rng.normal(light, np.sqrt(variance))
    field.error[star] = np.sqrt(field.error[star] ** 2 + variance)
