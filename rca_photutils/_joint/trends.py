"""Robust linear fits to many stars, in which the stars decide how much each kind of term counts.

Each group of terms has a Gaussian prior, whose width is fitted too (MacKay 1992, Neural Computation
4, 415). A group that the stars do not need shrinks to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array
from .._numerics.robust import MAD_TO_SIGMA, REJECT_SIGMA

STARS_PER_GROUP = 12  # with fewer, one variable star could pass for a trend
LEAST_SCATTER = 0.5  # of the stated errors: a few stars may agree better by chance
PRICE = 2.0  # in degrees of freedom: measured to keep chance trends out of simulated fluxes
ROUNDS = 6  # the fit hardly changes after these


@dataclass(frozen=True)
class Trend:
    """A fit to one value for each star. Values may be complex."""

    coefficients: Array
    covariance: Array
    from_others: Array  # what the fit would give each star if that star were left out
    from_others_err: Array


def polynomial_terms(scaled: Array, degree: int) -> list[Array]:
    """Return the monomials ``[star, term]`` of each degree in turn, from zero."""
    x, y = scaled.T
    return [
        np.transpose([x ** (total - power) * y**power for power in range(total + 1)])
        for total in range(degree + 1)
    ]


def fit_trend(groups: Sequence[Array], values: Array, errors: Array, price: float = PRICE) -> Trend:
    """Fit groups of terms ``[star, term]``. The constant comes first, and has no prior.

    The higher the ``price``, the more evidence the other groups need.
    """
    design = np.hstack(groups)
    group_of = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
    design[:, STARS_PER_GROUP * group_of > len(values)] = 0
    misses = np.abs(values - np.median(values.real))
    precision = (group_of > 0) / np.mean(misses**2 + errors**2)
    scatter = np.inf  # of the misses, as a multiple of the stated errors
    excess = 0.0  # the variance that brings each outlier within the clip
    for _ in range(ROUNDS):
        scatter = np.clip(MAD_TO_SIGMA * np.median(misses / errors), LEAST_SCATTER, scatter)
        weights = 1 / ((scatter * errors) ** 2 + excess)
        covariance = np.linalg.inv(design.T * weights @ design + np.diag(precision))
        coefficients = covariance @ (design.T @ (weights * values))

        # Leaving one star out has a closed form (Rasmussen and Williams 2006, section 5.4.2).
        variance = (design @ covariance * design).sum(1)
        others_share = (1 - weights * variance).clip(1e-12)
        from_others = values - (values - design @ coefficients) / others_share
        variance /= others_share
        misses = np.abs(values - from_others)
        excess = (misses**2 - REJECT_SIGMA**2 * ((scatter * errors) ** 2 + variance)).clip(0)

        # MacKay's update: each prior's variance is that of the coefficients which the data fix.
        freedom = np.bincount(group_of, 1 - precision * np.diag(covariance)).clip(1e-3) + price
        squares = np.bincount(group_of, np.abs(coefficients) ** 2)
        precision = (group_of > 0) * (freedom / squares.clip(1e-20))[group_of]
    return Trend(coefficients, covariance, from_others, np.sqrt(variance))
