"""A night of frames with a planet's transit in it, and a truth to compare them with."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from .._numerics.arrays import Array

SKY = 200.0  # electrons
MOFFAT_BETA = 3.0  # usual for seeing
REACH_PX = 20
SUBSAMPLES = 3
SEEING_PX = 3.0  # the median FWHM
SEEING_SCATTER = 0.12
DRIFT_PX = (14.0, -9.0)  # over the night
ROTATION_DEG = 1.0
FLUXES = (3e3, 6e5)
TARGET_FLUX = 4e5
NEIGHBOUR_FWHMS = 1.5
FIRST_MJD = 60000.3
TARGET_DEG = (150.1, 2.2)  # near the meridian then,
SITE = {"SITELAT": 31.7, "SITELONG": -110.9}  # from Arizona
TANGENT_PLANE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -3e-4, "CDELT2": 3e-4}
TANGENT_PLANE |= {"CRVAL1": TARGET_DEG[0], "CRVAL2": TARGET_DEG[1]}
CADENCE_DAYS = 2 / 24 / 60


def expose(
    xy: Array, flux: Array, shape: tuple[int, int], fwhm: float, rng: np.random.Generator
) -> Array:
    """Return Moffat stars on a flat sky, in electrons and with their photon noise."""
    alpha = fwhm / 2 / np.sqrt(2 ** (1 / MOFFAT_BETA) - 1)
    norm = (MOFFAT_BETA - 1) / (np.pi * alpha**2)
    within = (np.arange(SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5
    image = np.full(shape, SKY)
    for (x, y), light in zip(xy, flux, strict=True):
        rows = np.flatnonzero(np.abs(np.arange(shape[0]) - y) < REACH_PX)
        columns = np.flatnonzero(np.abs(np.arange(shape[1]) - x) < REACH_PX)
        dy = (rows - y)[:, None, None, None] + within[:, None]
        dx = (columns - x)[:, None, None] + within
        profile = (1 + (dx**2 + dy**2) / alpha**2) ** -MOFFAT_BETA
        image[np.ix_(rows, columns)] += light * norm * profile.mean((2, 3))
    return rng.poisson(image).astype(np.float32)


@dataclass(frozen=True)
class Night:
    """The files and their truth. The first star transits, and the second is its neighbour."""

    paths: list[Path]
    xy: Array  # on the first frame
    flux: Array
    in_transit: Array  # for each frame

    def write_target(self, path: Path) -> None:
        """Write the transiting star's place on the sky as a catalogue."""
        path.write_text("name,ra,dec\ntarget,{},{}\n".format(*TARGET_DEG))


def write_night(
    folder: Path,
    frames: int = 150,
    *,
    depth: float = 0.01,
    side: int = 160,
    stars: int = 50,
    seed: int = 0,
) -> Night:
    """Write frames that drift and turn, under changing seeing and transparency.

    Only the first has a WCS.
    """
    rng = np.random.default_rng(seed)
    middle = side / 2 * (1 + 1j)
    places = rng.uniform(0, side, (stars, 2)) @ (1, 1j)
    places[0] = middle
    places[1] = middle + NEIGHBOUR_FWHMS * SEEING_PX * np.exp(2j * np.pi * rng.uniform())
    flux = np.exp(rng.uniform(np.log(FLUXES[0]), np.log(FLUXES[1]), stars))
    flux[:2] = TARGET_FLUX
    times = np.linspace(0, 1, frames)
    in_transit = np.abs(times - 0.5) < 1 / 6
    paths = []
    for number, time in enumerate(times):
        turn = np.exp(1j * np.radians(ROTATION_DEG) * time)
        jitter = rng.normal(0, 0.5, 2) * (number > 0)
        seen = middle + (places - middle) * turn + (np.multiply(DRIFT_PX, time) + jitter) @ (1, 1j)
        # The seeing is worst during the transit, so that an error which follows it cannot hide.
        fwhm = SEEING_PX * np.exp(SEEING_SCATTER * (rng.normal() / 2 - np.cos(2 * np.pi * time)))
        light = flux * (1 - 0.2 * time) * rng.uniform(0.95, 1)
        light[0] *= 1 - depth * in_transit[number]
        pixels = expose(np.c_[seen.real, seen.imag], light, (side, side), fwhm, rng)
        header = fits.Header({"GAIN": 1.0, "MJD-AVG": FIRST_MJD + number * CADENCE_DAYS, **SITE})
        if not number:
            header.update(TANGENT_PLANE, CRPIX1=side / 2 + 1, CRPIX2=side / 2 + 1)
        paths.append(folder / f"frame{number:03}.fits")
        fits.writeto(paths[-1], pixels, header)
    return Night(paths, np.c_[places.real, places.imag], flux, in_transit)
