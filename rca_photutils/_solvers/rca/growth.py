"""New components, from patterns across the field that the residuals follow."""

import numpy as np

from ..._numerics.arrays import REAL, Array
from .data_term import DataTerm
from .estimate import Estimate

CANDIDATES = 6  # at a time, which bounds the cost of an iteration
ALWAYS_TRIED = 4  # components: any PSF may vary in size and in both ellipticities
NOISE_EDGE = 0.75  # of the largest eigenvalue of noise; prediction prunes the noise that passes
WEAKEST_PROBE = 0.03  # of the strongest: weaker ones exist only at stars of no weight
# Frequencies count where the mean PSF has this share of its peak power. Measured: without the
# filter, fields of 30 stars err up to 14% more.
PASSED_POWER = 0.003


def promising_coefficients(estimate: Estimate, data: DataTerm, probes: Array) -> Array:
    """Find mixtures ``[star, new component]`` of probes whose residual stands above the noise."""
    patterns = _white_patterns(probes, data.shares)
    if not patterns.size:
        return patterns
    grid = estimate.grid
    window = estimate.core_window
    passed = _passband(estimate)
    sigma = data.diagonal(estimate.coefficients[:, :1])[0] ** -0.5
    white = passed * grid.to_dct(grid.to_samples(data.rhs(patterns)) * window * sigma)
    white = white.reshape(len(white), -1).astype(float)
    values, vectors = np.linalg.eigh(white @ white.T)
    # The edge of the Marchenko-Pastur law, for noise that the window and the filter have shaped.
    total = (passed**2).sum() * np.mean(window**2) + 1e-30
    peak = (passed**4).sum() * np.mean(window**4) / total
    edge = (np.sqrt(total) + np.sqrt(peak * len(values))) ** 2
    count = max((values > NOISE_EDGE * edge).sum(), ALWAYS_TRIED - len(estimate.components))
    return patterns @ vectors[:, ::-1][:, : min(count, CANDIDATES)]


def _white_patterns(probes: Array, shares: Array) -> Array:
    """Mix ``probes`` into patterns of zero mean and unit variance that are uncorrelated."""
    centred = probes - shares @ probes
    variances, directions = np.linalg.eigh((centred.T * shares) @ centred)
    kept = variances > WEAKEST_PROBE**2 * variances[-1] + 1e-12
    return centred @ (directions[:, kept] / np.sqrt(variances[kept]))


def _passband(estimate: Estimate) -> Array:
    """Return a filter for the frequencies at which the mean PSF has power."""
    grid = estimate.grid
    ring = (grid.frequency * max(grid.extent)).astype(int)
    power = np.bincount(ring.ravel(), estimate.components[0].ravel() ** 2)
    power = (power / np.bincount(ring.ravel()).clip(1))[ring]
    return np.sqrt(power / (power + PASSED_POWER * power.max() + 1e-30)).astype(REAL) * grid.band
