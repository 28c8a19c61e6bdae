"""A zero point that may change with a star's colour and place, and its fit to reference stars.

mag = zero point - 2.5 log10(flux_total x pixel area) + colour term + field term
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy import optimize

from .._field.polynomial import exponents, monomials
from .._io.pixel_area import PixelArea
from .._numerics.arrays import Array
from .._numerics.robust import CLIP_ROUNDS, CLIP_SIGMA

MAG_PER_LN = 2.5 / np.log(10)  # magnitudes for a unit change in the natural log of a flux
STARS_PER_TERM = 4  # so that clipping still leaves more stars than terms
MOST_DEGREE = 4  # that of the second term of the cos**4 law of vignetting
STRONG_EVIDENCE = 6.0  # in the Bayesian information criterion: odds of 20 to 1
MARGIN = 0.1  # of the stars' extent: a polynomial runs wild if it is extrapolated much further
COLOR_SPREAD = 3.0  # times the scatter; colours that differ only by their errors reach 2


@dataclass(frozen=True)
class ColorTerm:
    """Adds ``slope * (colour - pivot)`` to a magnitude."""

    color: str
    slope: float
    error: float
    pivot: float  # the reference stars' median

    def __str__(self) -> str:
        return f"({self.slope:+.4f} +/- {self.error:.4f}) x ({self.color} - {self.pivot:.3f})"


@dataclass(frozen=True)
class FieldTerm:
    """Adds a polynomial in the position to a magnitude. It is zero at the image's centre."""

    name: str
    powers: Array  # [term, (x, y, squared radius)]
    shape: tuple[int, ...]  # of the image
    bounds: Array  # [(low, high), (x, y)]: beyond these there are no stars, and it is constant
    coefficients: Array | None = None  # this and the rest are known once it is fitted
    span: float = np.nan  # from its lowest to its highest value among the reference stars
    error: float = np.nan  # of the span

    def basis(self, xy: Array) -> Array:
        """Return ``[position, term]``."""
        middle = (np.array(self.shape[::-1]) - 1) / 2
        scaled = (np.clip(xy, *self.bounds) - middle) / np.hypot(*middle)
        return monomials(np.c_[scaled, np.sum(scaled**2, 1)], self.powers)

    def __str__(self) -> str:
        return f"{self.span:.3f} +/- {self.error:.3f} from end to end ({self.name})"


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a source whose ``flux_total`` is one."""

    value: float  # at the image's centre, and for the pivot's colour
    origin: str
    error: float | None = None  # this and the next four are known only from a fit
    scatter: float | None = None
    stars: int | None = None
    color_term: ColorTerm | None = None
    field_term: FieldTerm | None = None
    area: PixelArea | None = None

    def at(self, xy: Array) -> Array:
        """Return the zero point at these positions, for a star of the pivot's colour."""
        values = np.full(len(xy), self.value)
        if self.area:
            values -= 2.5 * np.log10(self.area(xy))
        if self.field_term:
            values += self.field_term.basis(xy) @ self.field_term.coefficients
        return values

    def __str__(self) -> str:
        if self.stars is None:
            return f"zero point {self.value:.3f} {self.origin}"
        return (
            f"zero point {self.value:.3f} +/- {self.error:.3f} {self.origin}: "
            f"{self.stars} stars, scatter {self.scatter:.3f}"
            + (f"; colour term {self.color_term}" if self.color_term else "")
            + (f"; field term {self.field_term}" if self.field_term else "")
        )


INSTRUMENTAL = ZeroPoint(0.0, "since none is known")


def flux_zero_point(zero_point: ZeroPoint | None, total: float, xy: Array) -> Array:
    """Return the magnitude of a ``flux`` of one, whose ``flux_total`` is ``total``, or NaN."""
    return zero_point.at(xy) - 2.5 * np.log10(total) if zero_point else np.full(len(xy), np.nan)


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
    """Fit with no field term and with each candidate, and keep the best."""
    design = np.ones((len(stars.offsets), 1))
    if colors is not None:
        pivot = float(np.median(colors))
        design = np.c_[design, colors - pivot]
    best = _solve(design, stars)
    to_beat = best.cost - STRONG_EVIDENCE
    field = None
    for candidate in _field_terms(stars):
        wider = np.c_[design, candidate.basis(stars.xy)]
        if len(wider) < STARS_PER_TERM * wider.shape[1]:
            continue
        trial = _solve(wider, stars)
        if trial.cost < to_beat:
            best, to_beat = trial, trial.cost
            field = _fitted_field(candidate, stars.xy, trial)
    errors = np.sqrt(np.diag(best.covariance)).tolist()
    term = None
    if colors is not None:
        term = ColorTerm(stars.color_name, float(best.terms[1]), errors[1], pivot)
    count = len(best.residuals)
    scatter = float(np.sqrt(np.sum(best.residuals**2) / (count - len(best.terms))))
    return ZeroPoint(float(best.terms[0]), origin, errors[0], scatter, count, term, field)


def _field_terms(stars: Standards) -> Iterator[FieldTerm]:
    """Yield round surfaces, which suit vignetting and need few stars, and general polynomials."""
    margin = MARGIN * np.ptp(stars.xy, axis=0)
    bounds = np.array([stars.xy.min(0) - margin, stars.xy.max(0) + margin])
    for degree in range(1, MOST_DEGREE + 1):
        if degree % 2 == 0:
            powers = np.outer(np.arange(1, degree // 2 + 1), (0, 0, 1))
            yield FieldTerm(f"round, of degree {degree}", powers, stars.shape, bounds)
        powers = np.pad(exponents([0, 0], [degree])[1:], ((0, 0), (0, 1)))
        yield FieldTerm(f"polynomial of degree {degree}", powers, stars.shape, bounds)


def _fitted_field(field: FieldTerm, xy: Array, solution: Solution) -> FieldTerm:
    own = slice(-len(field.powers), None)
    basis = field.basis(xy)
    values = basis @ solution.terms[own]
    ends = basis[values.argmax()] - basis[values.argmin()]
    error = float(np.sqrt(ends @ solution.covariance[own, own] @ ends))
    return replace(field, coefficients=solution.terms[own], span=float(np.ptp(values)), error=error)


def _solve(design: Array, stars: Standards) -> Solution:
    """Alternate a weighted least-squares fit, clipping, and an estimate of the excess variance."""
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
