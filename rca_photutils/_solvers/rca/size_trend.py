"""By how much single stars are wider than the model predicts, on average and with their flux.

The priors shrink every part of the model a little, and the components need not span what a
detector does to a bright star. Either would bias the size, and so a galaxy's shear. This measure
of the size has no prior.

An unresolved companion makes a star wider, and shears it by just as much. Most do so by too little
to be rejected, but all have one sign. So the stars are a mixture of singles and pairs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import i0e, softmax

from ..._numerics.arrays import TINY, Array
from .design import FluxTerms
from .prediction import SCATTERS, TAILS
from .shape_residuals import ShapeResiduals

FADING_SPREAD = 0.002  # of the faintest stars' width, beyond what the fit's own terms took up
DETAIL_SPREAD = 0.01  # of the PSF's norm: about a good model's whole error
SCATTER_UNIT = 1e-4  # turns `SCATTERS` into variances of the width, of up to (6%)**2
STEPS = 10  # of expectation and maximisation
WIDENINGS = np.geomspace(0.003, 0.3, 12)  # by a companion; more is rejected as an outlier
FIRST_PAIRS = (0.05, 0.03)  # their share of the stars, and their mean widening
ODD_SHARE = 0.01  # of the stars, that are off for other reasons
ODD_VARIANCE = 25.0  # of those, over that of the others


@dataclass(frozen=True)
class SizeTrend:
    """The stars' excess width, as ``offset + slope * FluxTerms.proportional``."""

    offset: float
    slope: float
    covariance: Array
    is_pair: Array  # each star's probability

    @property
    def slope_error(self) -> float:
        """The slope's standard error."""
        return float(np.sqrt(self.covariance[1, 1]))

    def offset_at(self, slope: float) -> float:
        """Return the best offset if the slope is known."""
        return self.offset + (slope - self.slope) * self.covariance[0, 1] / self.covariance[1, 1]


def size_trend(shapes: ShapeResiduals, left_out: Array, flux: FluxTerms | None) -> SizeTrend:
    """Compare each star with its model, given the ``left_out`` coefficients and their variances."""
    excess, noise = shapes.against(*left_out)
    weights = shapes.weights
    variances = noise[:, None] + SCATTER_UNIT * SCATTERS[:, None]
    costs = np.log(variances) + (TAILS + 1) * np.log1p(excess[:, None] ** 2 / (TAILS * variances))
    variances = noise + SCATTER_UNIT * SCATTERS[(costs @ weights).argmin(1), None]

    # The kinds of star: single, odd, and a pair of each widening.
    widenings = np.append([0, 0], WIDENINGS)[:, None]
    inflation = np.append([1, ODD_VARIANCE], np.ones(len(WIDENINGS)))[:, None]
    width_variance, shear_variance = inflation * variances[0], inflation * variances[1:].mean(0)
    shear = np.hypot(*excess[1:])
    # A pair's direction is unknown, so its shear follows Rice's distribution.
    by_shear = np.log(i0e(shear * widenings / shear_variance) / inflation**1.5)
    by_shear -= (shear - widenings) ** 2 / (2 * shear_variance)

    terms = (
        np.hstack([flux.proportional, flux.fading[:, :1]]) if flux else np.zeros((len(shear), 2))
    )
    columns = np.insert(terms, 0, 1, axis=1)
    # The priors shrink the finest structure most. In large pixels that error passes for a change of
    # width, by an amount that depends on a star's phase, so it is fitted and then left out.
    columns = np.hstack([columns, shapes.aliasing[:, None] * columns[:, :2]])
    prior = np.diag(np.array([1, 1, FADING_SPREAD, DETAIL_SPREAD, DETAIL_SPREAD]) ** -2)
    best = np.zeros(len(prior))
    share, mean = FIRST_PAIRS
    for _ in range(STEPS):
        pairs = share * softmax(np.log(WIDENINGS) - WIDENINGS / mean)  # an exponential law
        log_odds = by_shear + np.log(np.append([1 - share, ODD_SHARE], pairs + 1e-30))[:, None]
        left = excess[0] - columns @ best - widenings
        odds = softmax(log_odds - left**2 / (2 * width_variance), 0)
        information = weights * (odds / width_variance)[:2].sum(0)
        covariance = np.linalg.inv((columns.T * information) @ columns + prior)
        pull = weights * (odds * left / width_variance).sum(0)
        best += covariance @ (columns.T @ pull - prior @ best)
        # One made-up pair of the first kind keeps these defined where there is none.
        counts = odds[2:] @ weights
        share = (counts.sum() + 1) / (weights.sum() + 1 / FIRST_PAIRS[0])
        mean = (counts @ WIDENINGS + FIRST_PAIRS[1]) / (counts.sum() + 1)
    # A few stars hardly show their own scatter, as in Student's distribution.
    stars = information.sum() ** 2 / (information @ information + TINY)
    covariance *= max(stars, 1) / max(stars - 3, 0.5)
    return SizeTrend(float(best[0]), float(best[1]), covariance[:2, :2], odds[2:].sum(0))
