"""Simulating and measuring one chunk of galaxy pairs (sections 6.1 and 6.2)."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .fourier import quadrature, sersic
from .ksb import ksb, round_weight
from .models import PSFBank
from .moments import GAUSSIAN_HALF_LIGHT, gaussian_psf, predicted_shape
from .optics import SAMPLE_ARCSEC, STAMP_SIZE, noise_sigma
from .population import Galaxy, Part, draw_galaxy
from .settings import QUARTET, SETS, Settings, Stream
from .shapes import GAUSSIAN, forward_fit

GALAXY_SNR = 50  # by the stars' definition
MAX_SHEAR = 0.05  # a first-order bias model holds this far
METHODS = ("ksb", "fit")
CONTROLS = ("gaussian-ksb", "gaussian-fit", "prediction")


def measure_pairs(
    bank: PSFBank, catalog: Array | None, settings: Settings, pairs: range
) -> dict[str, Array]:
    """Return a row per pair: what it is, and each method's shapes ``[member, psf, (g1, g2)]``.

    A method's rows are NaN where it failed or was not run. ``pairs`` holds whole twins.
    """
    twins = [_measure_twins(bank, catalog, settings, pair) for pair in pairs[::2]]
    return {name: np.concatenate([each[name] for each in twins]) for name in twins[0]}


def _measure_twins(
    bank: PSFBank, catalog: Array | None, settings: Settings, pair: int
) -> dict[str, Array]:
    """Measure one galaxy four times: under opposite shears, as drawn and turned by 90 degrees."""
    rng = settings.rng(Stream.GALAXY, pair // 2)
    galaxy = draw_galaxy(rng, catalog, settings.size_factor)
    position = rng.integers(len(bank.truth))
    offset = rng.uniform(-0.5, 0.5, 2)
    noise = np.tile(rng.normal(size=(2, STAMP_SIZE, STAMP_SIZE)), (2, 1, 1))
    shears = np.array([set_shear(settings, twin % SETS) for twin in (pair, pair + 1)])
    turns = np.eye(2), np.array([[0, -1], [1, 0]])
    lenses = np.array([shear_matrix(complex(*g)) @ turn for g in shears for turn in turns])
    psfs = bank.images[:, position]
    moments = bank.moments[bank.at_snr(settings.reference_snr), position]

    stamps = _noisy(render(galaxy, lenses, bank.truth[position], offset), noise)
    shapes = {
        "ksb": ksb(stamps, psfs, bank.weights[:, position]),
        "fit": np.full((QUARTET, len(psfs), 2), np.nan),
    }
    shapes |= dict.fromkeys(CONTROLS, np.full((QUARTET, len(moments), 2), np.nan))
    if 2 * pair < settings.fitted:
        shapes["fit"] = np.array([forward_fit(stamp, psfs) for stamp in stamps])
        if len(galaxy) == 1:
            shapes |= _control(galaxy[0], lenses, moments, offset, noise)
    return {
        "pair": np.array([pair, pair + 1]),
        "shear": shears,
        "psf_e": moments[[0, 0], :2],
        "sersic_radius": np.full(2, galaxy[0].radius_arcsec if len(galaxy) == 1 else np.nan),
        **{name: values.reshape(2, 2, -1, 2).astype("f4") for name, values in shapes.items()},
    }


def _control(
    part: Part, lenses: Array, moments: Array, offset: Array, noise: Array
) -> dict[str, Array]:
    """Measure the same galaxy as a Gaussian, through Gaussians with each PSF's moments."""
    psfs = np.array([gaussian_psf(each, STAMP_SIZE) for each in moments])
    stamps = _noisy(render((replace(part, index=GAUSSIAN[0]),), lenses, psfs[0], offset), noise)
    galaxies = ellipses(part, lenses) / GAUSSIAN_HALF_LIGHT**2
    predicted = [[predicted_shape(each, moments[0], psf) for psf in moments] for each in galaxies]
    return {
        "gaussian-ksb": ksb(stamps, psfs, np.array([round_weight(psf) for psf in psfs])),
        "gaussian-fit": np.array([forward_fit(stamp, psfs, GAUSSIAN) for stamp in stamps]),
        "prediction": np.array(predicted),
    }


def set_shear(settings: Settings, index: int) -> Array:
    """Return one set's g1, g2: uniform over a disc, and opposite to its twin's."""
    area, turn = settings.rng(Stream.SHEAR, index // 2).uniform(size=2)
    angle = np.pi * (2 * turn + index % 2)
    return MAX_SHEAR * np.sqrt(area) * np.array([np.cos(angle), np.sin(angle)])


def shear_matrix(g: complex) -> Array:
    """Return the matrix that shears by g1 + i g2 and keeps areas."""
    return np.array([[1 + g.real, g.imag], [g.imag, 1 - g.real]]) / np.sqrt(1 - abs(g) ** 2)


def ellipses(part: Part, lenses: Array) -> Array:
    """Return the matrix of a part's half-light ellipse behind each lens, in samples squared."""
    stretch = lenses @ shear_matrix(part.shape) * part.radius_arcsec / SAMPLE_ARCSEC
    return stretch @ stretch.swapaxes(1, 2)


def render(galaxy: Galaxy, lenses: Array, psf: Array, offset: Array) -> Array:
    """Draw the galaxy behind each lens matrix, through ``psf``, ``offset`` samples off centre."""
    grid = quadrature(len(psf), STAMP_SIZE)
    blur = grid.transform(psf) * grid.shift(*offset)
    light = np.zeros((len(lenses), *blur.shape))
    for part in galaxy:
        for plane, ((xx, xy), (_, yy)) in zip(light, ellipses(part, lenses), strict=True):
            plane += part.flux * sersic((part.index,), grid.quadratic(xx, xy, yy))[0][0]
    return grid.stamps(light * blur)


def _noisy(stamps: Array, noise: Array) -> Array:
    return np.array([stamp / noise_sigma(stamp, GALAXY_SNR) for stamp in stamps]) + noise
