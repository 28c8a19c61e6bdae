"""Sérsic and bulge-plus-disc galaxies (section 6.1).

The default distributions are fitted to the 100 COSMOS galaxies (F814W < 23.5) of GalSim's example
catalogue, a sample of the one behind GREAT3 and the paper (Mandelbaum et al. 2014).
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._base.errors import RCAError
from .._base.reading import existing_file, reading
from .._numerics.arrays import Array

BULGE_INDEX = 4.0  # de Vaucouleurs
DISC_INDEX = 1.0  # exponential
INDEX_RANGE = (0.3, 6.0)  # what GalSim can draw
TWO_PART_FRACTION = 0.36
# Means and standard deviations of natural logarithms. Radii are half-light, in arcsec.
LOG_SERSIC_RADIUS = (-0.79, 0.47)
LOG_SERSIC_INDEX = (0.12, 0.63)
LOG_DISC_RADIUS = (-0.54, 0.75)
LOG_BULGE_TO_DISC_RADIUS = (-0.96, 0.78)
BULGE_FRACTION_RANGE = (0.1, 0.9)
SHAPE_BETA = (1.8, 4.0)  # a beta distribution of |g| with the sample's mean 0.31 and scatter 0.18
MAX_SHAPE = 0.8  # thinner than any galaxy of the sample

COSMOS_COLUMNS = ("use_bulgefit", "sersicfit", "bulgefit", "hlr", "flux")


@dataclass(frozen=True)
class Part:
    """One elliptical Sérsic profile."""

    flux: float
    index: float
    radius_arcsec: float  # half-light, of the circle of the same area
    shape: complex  # g1 + i g2


Galaxy = tuple[Part, ...]


def draw_galaxy(rng: np.random.Generator, catalog: Array | None, size_factor: float) -> Galaxy:
    """Draw a galaxy at a random orientation, from the default population or a catalogue."""
    if catalog is None:
        parts = _from_distributions(rng)
    else:
        rows = catalog[rng.integers(len(catalog))]
        parts = tuple(Part(flux, n, r, complex(g1, g2)) for flux, n, r, g1, g2 in rows if flux > 0)
    turn = np.exp(2j * rng.uniform(0, np.pi))
    # Each distinct index costs GalSim a Hankel transform, so they are rounded.
    indices = (round(float(np.clip(part.index, *INDEX_RANGE)), 1) for part in parts)
    return tuple(
        Part(part.flux, index, size_factor * part.radius_arcsec, part.shape * turn)
        for part, index in zip(parts, indices, strict=True)
    )


def _from_distributions(rng: np.random.Generator) -> Galaxy:
    shapes = np.minimum(rng.beta(*SHAPE_BETA, size=2), MAX_SHAPE)
    if rng.uniform() > TWO_PART_FRACTION:
        index = rng.lognormal(*LOG_SERSIC_INDEX)
        return (Part(1.0, index, rng.lognormal(*LOG_SERSIC_RADIUS), shapes[0]),)
    fraction = rng.uniform(*BULGE_FRACTION_RANGE)
    radius = rng.lognormal(*LOG_DISC_RADIUS)
    bulge_radius = radius * rng.lognormal(*LOG_BULGE_TO_DISC_RADIUS)
    return (
        Part(fraction, BULGE_INDEX, bulge_radius, shapes[0]),
        Part(1 - fraction, DISC_INDEX, radius, shapes[1]),
    )


def read_catalog(path: Path) -> Array:
    """Read GalSim's COSMOS fits as ``[galaxy, part, (flux, index, radius, g1, g2)]``.

    A single Sérsic has a second part of no flux. Galaxies without a usable fit are left out.
    """
    kind = "a COSMOS fit catalogue, like GalSim's real_galaxy_catalog_23.5_fits.fits"
    with reading(path, kind):  # failed fits hold zeros and NaNs, of which NumPy warns
        table = Table.read(existing_file(path), format="fits")
        two_part, sersic, both, radius, flux = (
            np.ma.filled(table[name].astype(float), np.nan) for name in COSMOS_COLUMNS
        )
        single = _parts(flux[:, 0], radius[:, 0], sersic)
        bulge = _parts(flux[:, 1], radius[:, 1], both[:, 8:], BULGE_INDEX)
        disc = _parts(flux[:, 2], radius[:, 2], both[:, :8], DISC_INDEX)
        rows = np.where(
            two_part[:, None, None] == 1,
            np.stack([bulge, disc], 1),
            np.stack([single, single * [0, 1, 1, 1, 1]], 1),
        )
    flux, _, radius, g1, g2 = np.moveaxis(rows, -1, 0)
    usable = np.isfinite(rows).all(-1) & (flux >= 0) & (radius > 0) & (np.hypot(g1, g2) < 1)
    usable = usable.all(1) & (flux.sum(1) > 0)
    if "viable_sersic" in table.colnames:
        usable &= (two_part == 1) | (np.asarray(table["viable_sersic"]) == 1)
    if not usable.any():
        raise RCAError(f"No galaxy in {path} has a usable fit. Give another catalogue.")
    return rows[usable]


def _parts(flux: Array, radius: Array, fit: Array, index: float | None = None) -> Array:
    """Convert fits, whose entries 2, 3 and 7 are the index, axis ratio and position angle."""
    shape = (1 - fit[:, 3]) / (1 + fit[:, 3]) * np.exp(2j * fit[:, 7])
    indices = fit[:, 2] if index is None else np.full(len(fit), index)
    return np.column_stack([flux, indices, radius, shape.real, shape.imag])
