"""The fit of a zero point, a colour term and a term across the field to the stars' own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy import optimize

from .._field.polynomial import exponents
from .._numerics.arrays import Array
from .zero_points import ColorTerm, FieldTerm, Surface, ZeroPoint

LEAST_STARS = 3  # the fewest among which one can be seen to be wrong
STARS_PER_TERM = 4
CLIP_SIGMA = 3.0
CLIP_ROUNDS = 5
MOST_DEGREE = 4  # that of the cos**4 law's second term
STRONG_EVIDENCE = 6.0  # in the Bayesian information criterion: odds of 20 to 1
MARGIN = 0.1  # of the stars' extent: how far beyond them a field term is trusted
COLOR_SPREAD = 3.0  # over the scatter. Colours that differ only by their errors reach 2.


@dataclass(frozen=True)
class Standards:
    """The reference stars of one image."""

    offsets: Array  # the zero point that each implies
    errors: Array
    xy: Array
    shape: tuple[int, ...]  # of the image
    colors: Array | None = None
    color_name: str = ""


@dataclass(frozen=True)
class Solution:
    """A linear fit that allows for outliers, and for errors beyond those stated."""

    terms: Array
    covariance: Array
    residuals: Array  # of the stars that are kept
    cost: float  # the Bayesian information criterion


def fit_zero_point(stars: Standards, origin: str) -> ZeroPoint:
    """Fit a colour term if the colours allow it, and a field term if the stars demand one."""
    if stars.colors is not None:
        known = np.isfinite(stars.colors)
        colors = stars.colors[known]
        if known.sum() >= max(2 * STARS_PER_TERM, len(known) / 2) and np.ptp(colors) > 0:
            some = replace(
                stars, offsets=stars.offsets[known], errors=stars.errors[known], xy=stars.xy[known]
            )
            fitted = _fit(some, colors, origin)
            if colors.std() > COLOR_SPREAD * max(fitted.scatter or 0, np.median(some.errors)):
                return fitted
    return _fit(stars, None, origin)


def _fit(stars: Standards, colors: Array | None, origin: str) -> ZeroPoint:
    design = np.ones((len(stars.offsets), 1))
    if colors is not None:
        pivot = float(np.median(colors))
        design = np.c_[design, colors - pivot]
    plain = design.shape[1]
    best = _solve(design, stars)
    to_beat = best.cost - STRONG_EVIDENCE
    field = None
    for surface in _surfaces(stars):
        wider = np.c_[design, surface(stars.xy)]
        if len(wider) < STARS_PER_TERM * wider.shape[1]:
            continue
        trial = _solve(wider, stars)
        if trial.cost < to_beat:
            best, to_beat = trial, trial.cost
            field = _field_term(surface, wider[:, plain:], trial)
    errors = np.sqrt(np.diag(best.covariance)).tolist()
    term = None
    if colors is not None:
        term = ColorTerm(stars.color_name, float(best.terms[1]), errors[1], pivot)
    count = len(best.residuals)
    scatter = float(np.sqrt(np.sum(best.residuals**2) / (count - len(best.terms))))
    return ZeroPoint(float(best.terms[0]), origin, errors[0], scatter, count, term, field)


def _surfaces(stars: Standards) -> Iterator[Surface]:
    """Yield round surfaces, which suit vignetting and need few stars, and then any polynomial."""
    margin = MARGIN * np.ptp(stars.xy, axis=0)
    bounds = np.array([stars.xy.min(0) - margin, stars.xy.max(0) + margin])
    for degree in range(1, MOST_DEGREE + 1):
        if degree % 2 == 0:
            powers = np.outer(np.arange(1, degree // 2 + 1), (0, 0, 1))
            yield Surface(f"round, of degree {degree}", powers, stars.shape, bounds)
        powers = np.pad(exponents([0, 0], [degree])[1:], ((0, 0), (0, 1)))
        yield Surface(f"polynomial of degree {degree}", powers, stars.shape, bounds)


def _field_term(surface: Surface, design: Array, solution: Solution) -> FieldTerm:
    own = slice(-design.shape[1], None)
    values = design @ solution.terms[own]
    ends = design[values.argmax()] - design[values.argmin()]
    error = np.sqrt(ends @ solution.covariance[own, own] @ ends)
    return FieldTerm(surface, solution.terms[own], float(np.ptp(values)), float(error))


def _solve(design: Array, stars: Standards) -> Solution:
    count, width = design.shape
    residuals = stars.offsets - np.median(stars.offsets)
    variance = stars.errors**2 + mad_std(residuals) ** 2
    for _ in range(CLIP_ROUNDS):
        distance = residuals**2 / variance
        kept = distance <= max(CLIP_SIGMA**2, np.sort(distance)[width + 1])
        covariance = np.linalg.pinv(design[kept].T / variance[kept] @ design[kept])
        terms = covariance @ design[kept].T @ (stars.offsets / variance)[kept]
        residuals = stars.offsets - design @ terms
        variance = stars.errors**2 + _excess_variance(residuals[kept], stars.errors[kept], width)
    misfit = np.minimum(residuals**2 / variance, CLIP_SIGMA**2) + np.log(variance)
    return Solution(terms, covariance, residuals[kept], misfit.sum() + width * np.log(count))


def _excess_variance(residuals: Array, errors: Array, n_terms: int) -> float:
    """Return what must be added to each variance for a reduced chi-square of one."""

    def surplus(excess: float) -> float:
        return float(np.sum(residuals**2 / (errors**2 + excess)) - (len(residuals) - n_terms))

    return optimize.brentq(surplus, 0, np.sum(residuals**2)) if surplus(0) > 0 else 0.0
