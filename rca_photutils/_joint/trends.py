"""Linear fits to many stars, with no more terms than the stars demand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._detection.robust import MAD_TO_SIGMA
from .._numerics.arrays import Array

STARS_PER_TERM = 6
CLIP_SIGMA = 3.5
CLIPS = 4
LEAST_SIGMA = 0.5  # of the stated errors: a few stars may agree better by chance
SURE_PRICE = 1.5  # of a term, as a multiple of the Bayesian information criterion's
MOST_LEVERAGE = 1 - 1e-6  # a star with more is all there is to go by


@dataclass(frozen=True)
class Trend:
    """A fit to ``values[star, output]``."""

    coefficients: Array  # [term, output]
    from_others: (
        Array  # [star, output], what the fit would give each star had it been left out, or NaN
    )


def polynomial_terms(scaled: Array, degree: int) -> list[Array]:
    """Return the monomials ``[star, term]`` of each degree in turn, from zero."""
    x, y = scaled.T
    return [
        np.transpose([x ** (total - power) * y**power for power in range(total + 1)])
        for total in range(degree + 1)
    ]


def fit_trend(
    groups: Sequence[Array], values: Array, errors: Array, price: float | None = None
) -> Trend:
    """Fit groups of terms ``[star, term]`` to ``values[star, output]``, less its outliers.

    The first group of terms is the constant. Each other one is zero unless it lowers chi-square by
    ``price`` for each term. By default that is so high that a term is surely real.
    """
    price = price or SURE_PRICE * np.log(len(values))
    design = np.hstack(groups) / errors[:, None]
    target = values / errors[:, None]
    sizes = [group.shape[1] for group in groups]
    group_of = np.repeat(np.arange(len(groups)), sizes)
    used = (STARS_PER_TERM * np.cumsum(sizes)[group_of] <= len(values)) | (group_of == 0)

    def solve(used: Array) -> Array:
        coefficients = np.zeros((len(used), values.shape[1]))
        coefficients[used] = np.linalg.lstsq(design[kept][:, used], target[kept], 1e-6)[0]
        return coefficients

    def cost(used: Array) -> float:
        chi2 = np.sum((target - design @ solve(used))[kept] ** 2) / sigma**2
        return float(chi2 + price * used.sum() * values.shape[1])

    residuals = (values - np.median(values, 0)) / errors[:, None]
    for _ in range(CLIPS):
        worst = np.abs(residuals).max(1)
        sigma = max(MAD_TO_SIGMA * float(np.median(np.abs(residuals))), LEAST_SIGMA)
        kept = worst <= max(CLIP_SIGMA * sigma, worst.min())
        residuals = target - design @ solve(used)
    for group in range(len(groups) - 1, 0, -1):
        used = min(used & (group_of != group), used, key=cost)
    coefficients = solve(used)
    fitted = np.hstack(groups) @ coefficients
    weighted = design[:, used] * kept[:, None]
    leverage = (weighted * np.linalg.pinv(weighted, 1e-6).T).sum(1, keepdims=True)
    leverage[leverage > MOST_LEVERAGE] = np.nan
    return Trend(coefficients, fitted - (values - fitted) * leverage / (1 - leverage))
