"""The stars' cores, and each one's normal equations for the parameters of its optics.

A star's flux and centre are eliminated, so the optics get no credit for what those could absorb.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import REAL, Array, Rows, batches
from . import parameters as p
from .grid import PeriodicGrid
from .imaging import Telescope

# Derivatives are computed at a few stars, the anchors, and interpolated in the aberrations.
MOST_ANCHORS = 30  # which bounds the time; large aberrations then get rougher derivatives
UNEXPLAINED = 1e-4  # of the variance: the derivatives are then good to 1%
SMOOTHNESS = 0.25  # waves RMS, the range of that interpolation's Gaussian kernel
CHUNK = 12  # stars at a time, so that the products stay in the cache
MOST_SHIFT = 0.3  # pixels in one step: the linear model holds no further


@dataclass(frozen=True)
class Cores(Rows):
    """Sky-subtracted pixels near each star's centre."""

    data: Array  # [star, y, x]
    root_weights: Array  # [star, y, x], inverse standard deviations
    dy: Array  # [star, y], offsets of the rows from the star's centre, in pixels
    dx: Array  # [star, x]

    @property
    def radius_px(self) -> float:
        """Half the longer side."""
        return float(max(np.ptp(self.dy[0]), np.ptp(self.dx[0])) / 2)


@dataclass(frozen=True)
class CoreFit:
    """PSFs fitted to cores. Images are ``[star, ..., pixel]``, in standard deviations."""

    cores: Cores  # with offsets from the fitted centres
    flux: Array
    nuisance: Array  # [star, 3, pixel], orthonormal: what a flux and a centre can change
    residual: Array

    @property
    def chi2(self) -> float:
        """The sum over all stars."""
        return float((self.residual**2).sum(dtype=float))


@dataclass(frozen=True)
class StarEquations:
    """Each star's normal matrix and right-hand side, for a step in its free parameters."""

    normal: Array  # [star, free, free]
    rhs: Array  # [star, free]
    free: Array  # the parameters
    own: Array  # the places among them of `parameters.OWN`
    own_jacobian: Array  # [star, own, pixel]


def fit_cores(cores: Cores, grid: PeriodicGrid, spectra: Array, steps: int = 2) -> CoreFit:
    """Fit each star's flux and centre, given the spectrum of its PSF."""
    data = _flat(cores.data * cores.root_weights)
    for _ in range(steps):
        design = _flat(_draw(cores, grid, spectra) * cores.root_weights[:, None])
        normal = (design @ design.swapaxes(1, 2)).astype(float)
        ridge = 1e-7 * np.trace(normal, axis1=1, axis2=2) + 1e-60
        root = np.linalg.inv(np.linalg.cholesky(normal + ridge[:, None, None] * np.eye(3)))
        nuisance = root.astype(REAL) @ design
        overlaps = nuisance @ data[..., None]
        flux, *moves = (root.swapaxes(1, 2) @ overlaps)[..., 0].T
        x, y = np.clip(moves / np.where(flux > 0, flux, np.inf), -MOST_SHIFT, MOST_SHIFT)
        cores = replace(cores, dy=cores.dy + y[:, None], dx=cores.dx + x[:, None])
    return CoreFit(cores, flux, nuisance, data - (overlaps.swapaxes(1, 2) @ nuisance)[:, 0])


def star_equations(
    fitted: CoreFit, telescope: Telescope, values: Array, free: Array
) -> StarEquations:
    """Linearise every star about its ``values``, in the parameters ``free``."""
    grid = telescope.grid
    cores = fitted.cores
    anchors, mixing = interpolation(values[:, : p.LOW_ORDERS])
    derivatives = telescope.derivatives(values[anchors], free)
    side = len(grid.frequencies)
    rows = grid.basis(cores.dy)
    columns = grid.basis(cores.dx).swapaxes(1, 2)
    scale = cores.root_weights * fitted.flux.astype(REAL)[:, None, None]
    normal = np.empty((len(values), len(free), len(free)))
    rhs = np.empty((len(values), len(free)))
    own = np.flatnonzero(np.isin(free, p.OWN))
    own_jacobian = np.empty((len(values), len(own), fitted.residual.shape[1]), REAL)
    for part in batches(len(values), CHUNK):
        spectra = mixing[part] @ derivatives.reshape(len(anchors), -1)
        half = spectra.reshape(len(spectra), -1, side) @ columns[part]
        images = rows[part, None] @ half.reshape(len(half), len(free), side, -1)
        jacobian = _flat(images * scale[part, None])
        jacobian -= jacobian @ fitted.nuisance[part].swapaxes(1, 2) @ fitted.nuisance[part]
        normal[part] = jacobian @ jacobian.swapaxes(1, 2)
        rhs[part] = (jacobian @ fitted.residual[part, :, None])[..., 0]
        own_jacobian[part] = jacobian[:, own]
    return StarEquations(normal, rhs, free, own, own_jacobian)


def interpolation(aberrations: Array) -> tuple[Array, Array]:
    """Choose stars that span the aberrations, and weights ``[star, anchor]`` between them.

    This is a pivoted Cholesky factorisation of the kernel: each anchor is the star that those
    before it predict worst.
    """
    unexplained = np.ones(len(aberrations))
    factor = np.zeros((len(aberrations), 0))
    anchors: list[int] = []
    while len(anchors) < MOST_ANCHORS and unexplained.max() > UNEXPLAINED:
        star = int(unexplained.argmax())
        kernel = np.exp(-0.5 * ((aberrations - aberrations[star]) ** 2).sum(1) / SMOOTHNESS**2)
        column = (kernel - factor @ factor[star]) / np.sqrt(unexplained[star])
        factor = np.column_stack([factor, column])
        unexplained -= column**2
        anchors.append(star)
    return np.array(anchors), np.linalg.solve(factor[anchors].T, factor.T).T.astype(REAL)


def _draw(cores: Cores, grid: PeriodicGrid, spectra: Array) -> Array:
    """Return ``[star, 3, y, x]``: the PSF, and its derivatives along x and y."""
    rows = grid.basis(cores.dy)
    columns = grid.basis(cores.dx)
    lines = rows @ spectra
    by_x = lines @ grid.slope(columns).swapaxes(1, 2)
    by_y = grid.slope(rows) @ spectra @ columns.swapaxes(1, 2)
    return np.stack([lines @ columns.swapaxes(1, 2), by_x, by_y], 1)


def _flat(images: Array) -> Array:
    return images.reshape(*images.shape[:-2], -1)
