"""Patchy cloud: the dimming that neighbouring stars share, followed by a Gaussian process."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._numerics.arrays import Array

MOST_STARS = 250  # the cost grows as their cube
FEWEST_STARS = 12
NEIGHBOURS = 3
PATCHY_SIGMA = 4.0  # chance makes one clear frame in 30,000 look this patchy
PULL_LIMIT = 3.0  # so that a variable star is no cloud by itself
WIDTHS = (0.08, 0.16, 0.32)  # of the patches that are tried, as shares of the field's
DEPTHS = (0.3, 1.0, 3.0)  # and their RMS, as multiples of the stars'
STRAY_SIGMA = 5.0
MOST_STRAYS = 5


def is_patchy(xy: Array, logs: Array, errors: Array) -> bool:
    """Whether neighbouring stars' log fluxes depart from the usual in the same way."""
    if len(xy) < FEWEST_STARS:
        return False
    pulls = (logs / errors).clip(-PULL_LIMIT, PULL_LIMIT)
    pulls -= pulls.mean()
    near = KDTree(xy).query(xy, NEIGHBOURS + 1)[1]
    pairs = np.sort(np.c_[near[:, :1].repeat(NEIGHBOURS), near[:, 1:].ravel()], 1)
    products = pulls[np.unique(pairs, axis=0)].prod(1)
    return bool(products.sum() > PATCHY_SIGMA * pulls.var() * np.sqrt(len(products)))


def follow_cloud(xy: Array, stars: Array, logs: Array, errors: Array) -> tuple[Array, Array]:
    """Return the log of the transparency at each ``xy``, and its error.

    ``logs`` and ``errors`` are of the rows ``stars``. None of these has a say in its own value.
    """
    squares = cdist(xy[stars], xy[stars], "sqeuclidean")
    side = float(np.ptp(xy[stars], axis=0).max())
    rms = float(np.sqrt(np.average(logs**2, weights=1 / (errors**2 + logs.var()))))
    kernels = [_Kernel(width * side, depth * rms) for width, depth in product(WIDTHS, DEPTHS)]
    kernel = min(kernels, key=lambda one: _cost(one(squares) + np.diag(errors**2), logs))

    kept = np.arange(len(stars))
    for strays in range(MOST_STRAYS + 1):
        inverse = np.linalg.inv(kernel(squares[np.ix_(kept, kept)]) + np.diag(errors[kept] ** 2))
        weights, precision = inverse @ logs[kept], np.diag(inverse)
        pulls = np.abs(weights) / np.sqrt(precision)
        if pulls.max() < STRAY_SIGMA or strays == MOST_STRAYS:
            break
        kept = np.delete(kept, pulls.argmax())

    cross = kernel(cdist(xy, xy[stars[kept]], "sqeuclidean"))
    mean = cross @ weights
    variance = kernel.rms**2 - (cross @ inverse * cross).sum(1)
    # Leaving one out has a closed form (Rasmussen and Williams 2006, equation 5.12).
    mean[stars[kept]] = logs[kept] - weights / precision
    variance[stars[kept]] = 1 / precision - errors[kept] ** 2
    return mean, np.sqrt(variance.clip(0))


@dataclass(frozen=True)
class _Kernel:
    """Matern's covariance of order 5/2, which is smooth, but allows a cloud an edge."""

    width: float
    rms: float

    def __call__(self, squared_distance: Array) -> Array:
        scaled = np.sqrt(5 * squared_distance) / self.width
        return self.rms**2 * (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def _cost(covariance: Array, values: Array) -> float:
    """Return minus twice the log likelihood, less a constant."""
    root = linalg.cholesky(covariance, lower=True)
    whitened = linalg.solve_triangular(root, values, lower=True)
    return float(whitened @ whitened + 2 * np.log(np.diag(root)).sum())
