"""The coefficients' prior: a variance for each weight alpha of the design, held as its logarithm.

This stands for the paper's sparsity constraint on alpha (section 3.3). The variance falls with a
harmonic's rank: slowly for a component that varies on short scales, and steeply for a smooth
one. To try another prior, add its log variances to `candidates`, and the evidence does the
rest. It must be a Gaussian with independent weights: any other needs a change of `regression`.
"""

from functools import cache

import numpy as np

from ..._numerics.arrays import REAL, Array
from .design import Design
from .regression import Posterior

# The candidates, from a few harmonics to most of them, and from a rough field to a polynomial.
KNEES = (0.5, 2.0, 5.0, 12.0, 30.0)  # the rank at which the variance starts to fall
SLOPES = (1.5, 2.5, 4.0, 7.0)  # the power of the rank by which it then falls
LOG_STRENGTHS = np.linspace(-14, 2, 21)  # coefficients have unit variance, which sets this range
DAMPING = 0.3  # else two terms can both drop a signal that they share, at the same step


@cache
def candidates(harmonics: int) -> Array:
    """Return the priors that compete, as ``[candidate, harmonic]``."""
    rank = np.arange(harmonics)
    decays = [-slope / 2 * np.log1p((rank / knee) ** 2) for knee in KNEES for slope in SLOPES]
    return (LOG_STRENGTHS[:, None, None] + np.array(decays)).reshape(-1, harmonics)


@cache
def _candidate_variances(harmonics: int) -> Array:
    return np.exp(candidates(harmonics))


def first_prior(design: Design) -> Array:
    """Return a broad prior to start from."""
    ranks = [np.indices(shape)[-1].ravel() for shape in design.shapes]
    return -2 * np.log1p(np.concatenate(ranks))


def better_prior(posterior: Posterior) -> Array:
    """Move towards the average of each term's candidates, weighted by their evidence.

    What the stars and all other weights say of one weight does not depend on that weight's own
    prior (Tipping & Faul 2003), so every candidate can be scored from one solution.
    """
    variances = posterior.variances()
    precisions = posterior.design.split(np.maximum(1 / variances - 1, 0) / posterior.scale**2)
    rhs = posterior.design.split(posterior.mean / (variances * posterior.scale))
    better = np.concatenate(list(map(_average_candidate, precisions, rhs)))
    return better + DAMPING * (posterior.log_prior - better)


def _average_candidate(precision: Array, rhs: Array) -> Array:
    harmonics = precision.shape[-1]
    variance = _candidate_variances(harmonics)
    ratio = 1 + variance * precision.reshape(-1, 1, harmonics)
    explained = (variance / ratio @ rhs.reshape(-1, harmonics, 1) ** 2).sum((0, 2))
    evidence = (explained - np.log(ratio.astype(REAL)).sum((0, 2))) / 2
    odds = np.exp(evidence - evidence.max())
    return np.broadcast_to(odds @ candidates(harmonics) / odds.sum(), precision.shape).ravel()
