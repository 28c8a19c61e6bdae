"""Noisy stars drawn through `Optics`, on one image.

Values are in electrons above a subtracted sky, with Gaussian sky and photon noise.
"""

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty, overlap_slices
from astropy.table import Table
from numpy.typing import ArrayLike

from .._base.errors import RCAError
from .._base.limits import MAX_IMAGE_PIXELS, MAX_STARS
from .._numerics.arrays import Array
from .optics import Optics

Seed = np.random.Generator | int | None

SKY_SIGMA = 10.0  # of a sky of 100 electrons
PEAKS = (300.0, 10_000.0)  # from 30 times the sky noise to where photon noise rules
MARGIN_PX = 13  # keeps a 25-pixel stamp on the image


def draw_image(
    optics: Optics,
    n: int = 200,
    *,
    peaks: tuple[float, float] = PEAKS,
    xy: ArrayLike | None = None,
    color: ArrayLike = 0.0,
    focus: ArrayLike = 0.0,
    rng: Seed = 0,
) -> tuple[NDData, Table]:
    """Draw the whole detector, with stars at ``xy`` or ``n`` of them kept apart."""
    rng = np.random.default_rng(rng)
    xy = _apart(optics.shape, n, rng) if xy is None else np.asarray(xy, float)
    flux = draw_fluxes(optics, len(xy), peaks, rng)
    middles = np.rint(xy).astype(int)
    dx, dy = (middles - xy).T[..., None] + np.arange(optics.extent) - optics.extent // 2
    stamps = flux[:, None, None] * optics.render(xy, dx, dy, color, focus)
    light = np.zeros(optics.shape)
    for stamp, middle in zip(stamps, middles, strict=True):
        on_image, on_stamp = overlap_slices(light.shape, stamp.shape, middle[::-1])
        light[on_image] += stamp[on_stamp]
    data, error = with_noise(light, rng)
    truth = Table({"x": xy[:, 0], "y": xy[:, 1], "flux": flux})
    return NDData(data, uncertainty=StdDevUncertainty(error)), truth


def simulate_image(
    n_stars: int = 200,
    *,
    shape: tuple[int, int] = (512, 512),
    fwhm: float = 1.5,
    color: ArrayLike | None = None,
    rng: Seed = None,
) -> tuple[NDData, Table]:
    """Simulate a star field whose PSF varies, to try the package on.

    Parameters
    ----------
    n_stars : int, optional
        The number of stars. They are spread evenly, clear of the edges.
    shape : tuple of int, optional
        The image's ``(ny, nx)``.
    fwhm : float, optional
        The rough width of the diffraction-limited PSF in pixels, before the pixel widens it.
    color : array_like, optional
        One value per star, from -3 to 3. The PSF's core is 8% wider for each unit.
    rng : `numpy.random.Generator` or int, optional
        Draws the positions, fluxes and noise. The PSF does not depend on it.

    Returns
    -------
    image : `~astropy.nddata.NDData`
        Electrons above the sky, with their uncertainty.
    catalog : `~astropy.table.Table`
        Each star's true ``x``, ``y`` and ``flux``.

    Examples
    --------
    >>> from rca_photutils import simulate_image
    >>> image, catalog = simulate_image(20, shape=(150, 200), rng=1)
    >>> image.data.shape, catalog.colnames
    ((150, 200), ['x', 'y', 'flux'])
    """
    if not 1 <= n_stars <= MAX_STARS:
        raise RCAError(f"`n_stars` is {n_stars}. Give a number from 1 to {MAX_STARS}.")
    if np.shape(shape) != (2,) or min(shape) < 32 or np.prod(shape, dtype=float) > MAX_IMAGE_PIXELS:
        raise RCAError(
            f"`shape` is {shape}. Give (ny, nx), each at least 32, "
            f"with at most {MAX_IMAGE_PIXELS} pixels in all."
        )
    colors = np.zeros(n_stars) if color is None else np.asarray(color, float)
    if colors.shape != (n_stars,) or not np.all(np.abs(colors) <= 3):
        raise RCAError(f"`color` does not fit the stars. Give {n_stars} values from -3 to 3.")
    return draw_image(Optics(fwhm, shape=shape), n_stars, color=colors, rng=rng)


def _apart(shape: tuple[int, int], n: int, rng: np.random.Generator) -> Array:
    """Positions in the middle halves of ``n`` cells of a grid, so that stars seldom blend."""
    span = np.array(shape[::-1]) - 1 - 2 * MARGIN_PX
    cells = np.ceil(span * np.sqrt(n / span.prod())).astype(int)
    chosen = np.column_stack(np.unravel_index(rng.permutation(cells.prod())[:n], cells))
    return MARGIN_PX + (chosen + rng.uniform(0.25, 0.75, (n, 2))) * span / cells


def draw_fluxes(
    optics: Optics, n: int, peaks: tuple[float, float], rng: np.random.Generator
) -> Array:
    """Fluxes at which the brightest pixels spread over ``peaks``, evenly in the logarithm."""
    offsets = np.linspace(-optics.fwhm, optics.fwhm, 15)
    unit_peak = optics.render(np.divide(optics.shape[::-1], 2), offsets, offsets).max()
    return np.exp(rng.uniform(np.log(peaks[0]), np.log(peaks[1]), n)) / unit_peak


def with_noise(light: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return noisy pixels and their standard deviation."""
    error = np.sqrt(SKY_SIGMA**2 + np.maximum(light, 0))
    return rng.normal(light, error), error
