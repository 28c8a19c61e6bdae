"""The rho statistics of Rowe 2010 and Jarvis et al. 2016, with the scatter of a perfect model.

Each is xi+, the mean over pairs of Re(a conj(b)), in which the pair's direction cancels. Under a
perfect model each star's residuals are independent, and as likely to have either sign, which gives
the variance exactly. The model's own ellipticity is no noise: it is the same for many pairs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from .._numerics.arrays import Array
from .comparison import Comparison

FACTORS = (("δe", "δe"), ("e", "δe"), ("e δT/T", "e δT/T"), ("δe", "e δT/T"), ("e", "e δT/T"))
BINS = 8  # of separation, each half as wide again as the last
DECADES = 1.5  # below the field's diagonal; closer pairs are too rare to measure
MIN_PAIRS = 10  # fewer cannot show their own scatter
MAX_STARS = 2000  # of one group, the best: the pairs grow as the square


@dataclass(frozen=True)
class Rho:
    """The five correlations ``[statistic, bin]``, in the bins that hold enough pairs."""

    separation_px: Array
    value: Array
    sigma: Array


def rho_statistics(comparison: Comparison) -> Rho:
    """Return rho 1 to 5, in detector coordinates, over the pairs within each group."""
    rows = comparison.rows
    xy = comparison.sample.xy[rows]
    weights = comparison.weights["ellipticity"]
    e = comparison.fits.model_ellipticity[rows] @ [1, 1j]
    de = comparison.fits.ellipticity[rows] @ [1, 1j]
    weighted = {"e": weights * e, "δe": weights * de}
    weighted["e δT/T"] = weighted["e"] * comparison.fits.size[rows, 0]
    edges = max(np.hypot(*np.ptp(xy, axis=0)), 1.0) * np.logspace(-DECADES, 0, BINS + 1)
    counts, weight, separation = np.zeros((3, BINS))
    total, variance = np.zeros((2, 5, BINS))
    for group in np.unique(comparison.group):
        members = np.flatnonzero(comparison.group == group)
        best = members[np.argsort(-weights[members])[:MAX_STARS]]
        distance = pdist(xy[best])
        in_range = (distance >= edges[0]) & (distance < edges[-1])
        one, other = best[np.array(np.triu_indices(len(best), 1))[:, in_range]]
        bins = np.digitize(distance[in_range], edges) - 1
        pair_weights = 2 * weights[one] * weights[other]  # each pair counts in both orders
        counts += np.bincount(bins, None, BINS)
        weight += np.bincount(bins, pair_weights, BINS)
        separation += np.bincount(bins, pair_weights * distance[in_range], BINS)
        for number, (a, b) in enumerate(FACTORS):
            forward = (weighted[a][one] * weighted[b][other].conj()).real
            reverse = (weighted[a][other] * weighted[b][one].conj()).real
            total[number] += np.bincount(bins, forward + reverse, BINS)
            if a == "e":  # all the pairs of one residual change sign together
                by_star = np.zeros((len(rows), BINS))
                np.add.at(by_star, (other, bins), forward)
                np.add.at(by_star, (one, bins), reverse)
                variance[number] += (by_star**2).sum(0)
            else:  # a pair changes sign together with its reverse
                variance[number] += np.bincount(bins, (forward + reverse) ** 2, BINS)
    kept = counts >= MIN_PAIRS
    separation, total, sigma = (
        sums[..., kept] / weight[kept] for sums in (separation, total, np.sqrt(variance))
    )
    return Rho(separation, total, sigma)
