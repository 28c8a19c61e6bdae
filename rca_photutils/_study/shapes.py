"""Shape measurement by fitting a blurred galaxy model (section 6.2)."""

from functools import lru_cache

import numpy as np
from scipy.optimize import leastsq

from .._numerics.arrays import Array
from .fourier import quadrature, sersic
from .population import BULGE_INDEX, DISC_INDEX

BULGE_AND_DISC = (BULGE_INDEX, DISC_INDEX)
GAUSSIAN = (0.5,)  # its Sérsic index
# Stops within about a hundredth of the noise error, on a stamp whose chi-square is about 1764.
FIT_TOLERANCE = 1e-6
MAX_EVALUATIONS = 60  # reached only by a galaxy narrower than the PSF's error: it has no best fit
LOG_AREA_LIMIT = 12.0  # radii from 1/400 to 400 samples: keeps a wild trial step finite


def forward_fit(stamp: Array, psfs: Array, indices: tuple[float, ...] = BULGE_AND_DISC) -> Array:
    """Fit Sérsic profiles that share a centre, radius and shape, as the paper's im3shape does.

    Returns g1, g2 for each PSF. The best fit with the first PSF is where the others start.
    """
    stamp = stamp / np.linalg.norm(stamp)
    psfs = psfs / psfs.sum((1, 2), keepdims=True)
    first = _fit(stamp, ForwardModel(psfs[0], len(stamp), indices), _guess(stamp, len(indices)))
    others = [_fit(stamp, ForwardModel(psf, len(stamp), indices), first) for psf in psfs[1:]]
    stretch = np.array([first, *others])[:, 3:5]
    return stretch / (1 + np.sqrt(1 + np.sum(stretch**2, 1, keepdims=True)))


class ForwardModel:
    """A blurred galaxy as a function of x, y, ln r^2, two stretches, and a flux per profile.

    The stretches a, b give the ellipse the matrix r^2 [[t + a, b], [b, t - a]], where
    t^2 = 1 + a^2 + b^2. Every value is an ellipse, so the fit needs no bounds.
    """

    def __init__(self, psf: Array, stamp_size: int, indices: tuple[float, ...]) -> None:
        self.grid = quadrature(len(psf), stamp_size)
        self.psf = self.grid.transform(psf)
        self.indices = indices

    def __call__(self, parameters: Array) -> tuple[Array, Array]:
        """Return the flattened stamp, and its derivatives ``[parameter, pixel]``."""
        grid = self.grid
        fluxes = parameters[5:]
        x, y, log_area, a, b = parameters[:5]
        t = np.sqrt(1 + a * a + b * b)
        ellipse = np.maximum(grid.quadratic(t + a, b, t - a), np.finfo(float).eps)
        area = np.exp(np.clip(log_area, -LOG_AREA_LIMIT, LOG_AREA_LIMIT))
        profiles, slopes = sersic(self.indices, area * ellipse)
        total, slope = np.einsum("p,spyx->syx", fluxes, np.array([profiles, slopes]))
        planes = [
            -1j * grid.kx * total,
            -1j * grid.ky * total,
            slope,
            slope * grid.quadratic(a / t + 1, 0, a / t - 1) / ellipse,
            slope * grid.quadratic(b / t, 1, b / t) / ellipse,
            *profiles,
        ]
        derivatives = grid.stamps(np.array(planes) * (self.psf * grid.shift(x, y)))
        derivatives = derivatives.reshape(len(planes), -1)
        return fluxes @ derivatives[5:], derivatives


def _guess(stamp: Array, profiles: int) -> Array:
    """Start round and central, with the size and flux that the stamp suggests."""
    area = np.clip(stamp.sum() ** 2 / np.sum(stamp**2) / (4 * np.pi), 1, stamp.size)
    return np.r_[0, 0, np.log(area), 0, 0, np.full(profiles, stamp.sum() / profiles)]


def _fit(stamp: Array, model: ForwardModel, start: Array) -> Array:
    at = lru_cache(2)(lambda *parameters: model(np.array(parameters)))
    return leastsq(
        lambda parameters: at(*parameters)[0] - stamp.ravel(),
        start,
        Dfun=lambda parameters: at(*parameters)[1],
        col_deriv=True,
        ftol=FIT_TOLERANCE,
        maxfev=MAX_EVALUATIONS,
        factor=1.0,
        full_output=True,  # or it warns at MAX_EVALUATIONS; like im3shape, this always answers
    )[0]
