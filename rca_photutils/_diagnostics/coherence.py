"""Separating a model's error from the stars' noise, without an error map.

Two stars have independent noise but, if they are close, nearly the same model error. So the mean
product of neighbours' residuals estimates the squared error, whatever the noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from .._numerics.arrays import Array

NEIGHBOURS = 5  # the fewest for each star: about one ring around it
PATCHES = 4  # however noisy the stars, a star's neighbours are at most a quarter of its group
FALSE_ALARMS = 5e-4  # of one check: a mosaic makes a hundred, and noise should fail none
BIN_STARS = 20  # enough for a median good to a quarter
MAX_BINS = 8  # enough to follow the scatter over a factor of 100 in flux


@dataclass(frozen=True)
class Estimate:
    """A mean squared error, which noise can make negative."""

    square: float
    noise: float  # its standard deviation if there is no error
    uncertainty: float  # and given the error that there seems to be
    patches: float = 1.0  # independent groups of neighbours: the degrees of freedom of the noise

    @property
    def detected(self) -> bool:
        """Whether the error stands clear of the noise."""
        sigmas = (chdtri(self.patches, FALSE_ALARMS) - self.patches) / np.sqrt(2 * self.patches)
        return bool(self.square > sigmas * self.noise)

    def rms(self, sigmas: float = 0.0) -> float:
        """Return the RMS error, or its upper bound at ``sigmas`` standard errors."""
        margin = sigmas * self.uncertainty if sigmas else 0
        return float(np.sqrt(max(self.square, 0) + margin))


def typical_residual(residuals: Array, snr: Array) -> Array:
    """Return, for each star, the median residual length of the stars about as bright."""
    length = np.linalg.norm(residuals, axis=1)
    bins = np.array_split(np.argsort(snr), np.clip(len(snr) // BIN_STARS, 1, MAX_BINS))
    middles, medians = ([np.median(values[rows]) for rows in bins] for values in (snr, length))
    return np.interp(snr, middles, medians).clip(1e-9)


def neighbour_pairs(coordinates: Array, group: Array, neighbours: int = NEIGHBOURS) -> Array:
    """Return ``[pair, 2]`` of near neighbours that share a group, each pair once."""
    pairs = [np.zeros((0, 2), int)]
    for label in np.unique(group):
        rows = np.flatnonzero(group == label)
        count = max(NEIGHBOURS, min(neighbours, len(rows) // PATCHES))
        ranks = np.arange(1, min(count + 1, len(rows)) + 1)
        nearest = KDTree(coordinates[rows]).query(coordinates[rows], ranks)[1]
        pairs.append(np.c_[rows.repeat(len(ranks)), rows[nearest].ravel()])
    distinct = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return distinct[distinct[:, 0] != distinct[:, 1]]


def shared_error(residuals: Array, weights: Array, pairs: Array) -> Estimate:
    """Estimate the squared length of the part of ``[star, value]`` that pairs have in common."""
    if not len(pairs):
        return Estimate(0.0, np.inf, np.inf)
    first, second = pairs.T
    weight = weights[first] * weights[second]
    weight /= weight.sum()
    products = sum(column[first] * column[second] for column in residuals.T)
    square = float(weight @ products)
    # With no shared error the products are uncorrelated and as likely to have either sign.
    noise = float(np.linalg.norm(weight * products))
    # With one, the pairs of a star vary together. Summing by star counts each pair twice.
    deviations = weight * (products - square)
    by_star = np.bincount(pairs.ravel(), deviations.repeat(2))
    variance = by_star @ by_star - deviations @ deviations
    patches = len(np.unique(pairs)) ** 2 / len(pairs)
    return Estimate(square, noise, float(np.sqrt(max(variance, noise**2))), patches)
