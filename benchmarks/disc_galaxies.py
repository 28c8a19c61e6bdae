"""Galaxies among the stars of a simulated image."""

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty, overlap_slices
from scipy.signal import fftconvolve
from simulated_stars import Optics

from rca_photutils._numerics.arrays import Array
from rca_photutils._simulation.fields import Seed

RADII_FWHM = (0.25, 2.0)  # half-light radii, from barely resolved to plainly extended
SCALES_PER_RADIUS = 1.678  # of an exponential disc
SAMPLES = 3  # per pixel and axis


def add_galaxies(image: NDData, optics: Optics, xy: Array, flux: Array, rng: Seed = 0) -> NDData:
    """Return the image with inclined exponential discs added, seen through the optics."""
    rng = np.random.default_rng(rng)
    half = optics.extent // 2
    fine = np.arange(-half * SAMPLES, half * SAMPLES + 1) / SAMPLES
    light = np.zeros(optics.shape)
    for position, total in zip(xy, flux, strict=True):
        middle = np.rint(position).astype(int)
        dx, dy = middle - position
        radius = optics.fwhm * np.exp(rng.uniform(*np.log(RADII_FWHM)))
        turned = (fine + 1j * fine[:, None]) * np.exp(1j * rng.uniform(0, np.pi))
        distance = np.hypot(turned.real, turned.imag / rng.uniform(0.4, 1))
        disc = np.exp(-SCALES_PER_RADIUS * distance / radius)
        psf = optics.render(position, fine + dx, fine + dy)[0]
        stamp = fftconvolve(psf, disc / disc.sum(), "same")[::SAMPLES, ::SAMPLES]
        on_image, on_stamp = overlap_slices(light.shape, stamp.shape, middle[::-1])
        light[on_image] += total * stamp[on_stamp].clip(0)
    error = np.sqrt(image.uncertainty.array**2 + light)
    return NDData(image.data + rng.normal(light, np.sqrt(light)), StdDevUncertainty(error))
