"""What the optics may be and how they may vary, with strengths learnt from the evidence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.harmonics import QUADRATIC_TERMS
from . import parameters as p
from .layout import Layout

# Standard deviations in the parameters' units, broad enough for any telescope near its focus. Those
# of the variation over the field, FAMILIES and SMALL, are only first guesses and are then learnt.
FAMILIES = (([p.FOCUS], 0.03), (p.ASTIGMATISM, 0.03), (p.COMA, 0.015), (p.TREFOIL, 0.01))
BASICS = (
    ([p.FOCUS], 0.3),
    (p.ASTIGMATISM + p.COMA, 0.1),
    ([*p.TREFOIL, p.SPHERICAL], 0.05),
    ([p.LOG_CUTOFF], 0.5),
    ([p.OBSCURATION], 0.2),
    ([p.BLUR], 0.3),
)
REFINEMENTS = (([p.BANDWIDTH], 0.1), ([*p.BLUR_SHAPE, p.COUPLING], 0.02))
SMALL = 0.005  # of the fine terms, and of ripples
USUAL_OBSCURATION = 0.3  # about that of Hubble, Euclid and Roman
USUAL_BANDWIDTH = 0.07  # a filter a quarter as wide as its wavelength
RIPPLE_RANKS = (6.0, 30.0)  # over which the variance of long and of short ripples falls by e
STRENGTHS = (1e-5, 1e4)  # bounds on a pattern's; from the lower it can still grow back


@dataclass(frozen=True)
class Prior:
    """Independent normal priors on the weights ``[column, parameter]``.

    The variance is a fixed part plus a sum of patterns. A weight of zero variance is not fitted.
    """

    mean: Array
    fixed: Array
    patterns: Array  # [pattern, column, parameter]
    strengths: Array

    @property
    def variance(self) -> Array:
        """Of each weight."""
        return self.fixed + np.tensordot(self.strengths, self.patterns, 1)

    def penalty(self, weights: Array) -> float:
        """Return minus twice the logarithm of the density, but for a constant."""
        variance = self.variance
        free = variance > 0
        return float(((weights - self.mean)[free] ** 2 / variance[free]).sum())

    def learnt(self, weights: Array, dof: Array) -> "Prior":
        """Step towards the strengths of greatest evidence, by MacKay's fixed-point iteration.

        ``weights`` is the posterior's peak, and ``dof`` how far the data determine each weight.
        """
        variance = self.variance + 1e-300
        shares = self.strengths[:, None, None] * self.patterns / variance
        energy = np.tensordot(shares, (weights - self.mean) ** 2 / variance)
        factor = (energy + 1e-9) / (np.tensordot(shares, dof) + 1e-9)
        return replace(self, strengths=(self.strengths * factor.clip(0.1, 10)).clip(*STRENGTHS))


def simple_prior(cutoff: float, columns: int = QUADRATIC_TERMS) -> Prior:
    """Allow a plain pupil and low orders, which are quadratic or, with one column, constant."""
    patterns = [_pattern(columns, slice(1, QUADRATIC_TERMS), *family) for family in FAMILIES]
    fixed = sum(_pattern(columns, 0, parameters, spread) for parameters, spread in BASICS)
    mean = np.zeros((columns, p.COUNT))
    mean[0, p.LOG_CUTOFF] = np.log(cutoff)
    mean[0, p.OBSCURATION] = USUAL_OBSCURATION
    mean[0, p.BANDWIDTH] = USUAL_BANDWIDTH
    return Prior(mean, np.asarray(fixed), np.array(patterns), np.ones(len(patterns)))


def rippled_prior(cutoff: float, layout: Layout) -> Prior:
    """Add generous ripples and labels to the `simple_prior`, to compare starts fairly."""
    simple = simple_prior(cutoff, layout.size)
    return replace(simple, fixed=simple.fixed + sum(_departures(layout, 2 * SMALL)))


def full_prior(cutoff: float, layout: Layout) -> Prior:
    """Add fine terms of the wavefront and the pupil, ripples over the field, and labels."""
    size = layout.size
    simple = simple_prior(cutoff, size)
    fixed = sum(_pattern(size, 0, parameters, spread) for parameters, spread in REFINEMENTS)
    patterns = [
        *simple.patterns,
        _pattern(size, slice(1, QUADRATIC_TERMS), [p.SPHERICAL], SMALL),
        _pattern(size, 0, p.PHASE[p.LOW_ORDERS :], SMALL),
    ]
    # Vanes and segments have a symmetry, so each azimuthal order has a strength of its own.
    symmetry = np.abs(p.TRANSMISSION_TERMS)[:, 1]
    patterns += [_pattern(size, 0, p.TRANSMISSION[symmetry == m], 2 * SMALL) for m in set(symmetry)]
    patterns += _departures(layout, SMALL / 5)
    return Prior(simple.mean, simple.fixed + fixed, np.array(patterns), np.ones(len(patterns)))


def _departures(layout: Layout, ripple: float) -> list[Array]:
    """Return the patterns by which focus, astigmatism and coma depart from one quadratic."""
    size = layout.size
    patterns = []
    ranks = layout.ripples[:, None] - QUADRATIC_TERMS
    for family, spread in FAMILIES[:3]:
        for rank in RIPPLE_RANKS:
            shape = np.sqrt(np.exp(-ranks / rank) / rank)
            patterns.append(_pattern(size, layout.ripples[:, None], family, ripple * shape))
        for plane in layout.planes:
            patterns.append(_pattern(size, plane[:, :1], family, spread))
            patterns.append(_pattern(size, plane[:, 1:].reshape(-1, 1), family, spread / 2))
    return patterns


def _pattern(size: int, columns: Any, parameters: Any, spread: Array | float) -> Array:
    variance = np.zeros((size, p.COUNT))
    variance[columns, parameters] = np.square(spread)
    return variance
