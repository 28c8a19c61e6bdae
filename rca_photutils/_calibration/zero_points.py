"""A zero point that may change with a star's colour and place, and its fit to reference stars.

mag = zero point - 2.5 log10(flux_total x pixel area) + colour term + field term
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table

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
# What is said of a zero point that has each key.
PHRASES = {
    "zp": "zero point {zp:.3f}",
    "zp_err": " +/- {zp_err:.3f}",
    "zp_from": " {zp_from}",
    "zp_stars": ": {zp_stars} stars, scatter {zp_rms:.3f}",
    "ct": "; colour term ({ct:+.4f} +/- {ct_err:.4f}) x ({ct_color} - {ct_pivot:.3f})",
    "ft": "; field term {ft:.3f} +/- {ft_err:.3f} from end to end ({ft_model})",
}


def magnitude(flux: Array, zero_point: Array | float) -> Array:
    """Return magnitudes, which are NaN where the flux is not positive."""
    return zero_point - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a source whose ``flux_total`` is one. It is unknown if ``meta`` is empty."""

    meta: dict[str, Any]  # under the keys of docs/calibration.rst
    area: PixelArea | None = None
    field_basis: Callable[[Array], Array] | None = None  # zero at the image's centre
    field_terms: Array | None = None

    def at(self, xy: Array, total: float, unknown: float = np.nan) -> Array:
        """Return the magnitude of a ``flux`` of one, whose ``flux_total`` is ``total``."""
        values = np.full(len(xy), self.meta.get("zp", unknown) - 2.5 * np.log10(total))
        if self.area:
            values -= 2.5 * np.log10(self.area(xy))
        if self.field_basis:
            values += self.field_basis(xy) @ self.field_terms
        return values

    def __str__(self) -> str:
        return "".join(PHRASES[key].format(**self.meta) for key in PHRASES if key in self.meta)


class Solution(NamedTuple):
    """A linear fit that allows for outliers, and for errors beyond those stated."""

    terms: Array
    covariance: Array
    residuals: Array  # of the stars that are kept
    cost: float  # the Bayesian information criterion


def fit_zero_point(stars: Table, shape: tuple[int, ...]) -> ZeroPoint:
    """Fit a colour term if the colours allow it, and a field term if the stars demand one.

    ``stars`` has the zero point ``zp`` that each implies, its ``error``, ``xy`` and ``color``.
    """
    some = stars[np.isfinite(stars["color"])]
    if len(some) >= max(2 * STARS_PER_TERM, len(stars) / 2) and np.ptp(some["color"]) > 0:
        fitted = _fit(some, shape, float(np.median(some["color"])))
        noise = max(fitted.meta["zp_rms"], np.median(some["error"]))
        if some["color"].std() > COLOR_SPREAD * noise:
            return fitted
    return _fit(stars, shape, None)


def _fit(stars: Table, shape: tuple[int, ...], pivot: float | None) -> ZeroPoint:
    """Fit with no field term and with each candidate, and keep the best."""
    offsets, errors, xy, colors = (stars[name].data for name in ("zp", "error", "xy", "color"))
    design = np.ones((len(stars), 1))
    if pivot is not None:
        design = np.c_[design, colors - pivot]
    best, model, basis = _solve(design, offsets, errors), "", None
    to_beat = best.cost - STRONG_EVIDENCE
    margin = MARGIN * np.ptp(xy, axis=0)
    for name, powers in _field_models():
        candidate = partial(_basis, powers, shape, (xy.min(0) - margin, xy.max(0) + margin))
        wider = np.c_[design, candidate(xy)]
        if len(wider) >= STARS_PER_TERM * wider.shape[1]:
            trial = _solve(wider, offsets, errors)
            if trial.cost < to_beat:
                best, to_beat, model, basis = trial, trial.cost, name, candidate

    terms, sigmas = best.terms, np.sqrt(np.diag(best.covariance))
    count = len(best.residuals)
    scatter = np.sqrt(np.sum(best.residuals**2) / (count - len(terms)))
    meta = {"zp": terms[0], "zp_err": sigmas[0], "zp_rms": scatter, "zp_stars": count}
    if pivot is not None:
        meta |= {"ct": terms[1], "ct_err": sigmas[1], "ct_pivot": pivot}
    own = slice(design.shape[1], None)
    if basis:
        lowest, *_, highest = basis(xy)[np.argsort(basis(xy) @ terms[own])]
        span = highest - lowest
        error = np.sqrt(span @ best.covariance[own, own] @ span)
        meta |= {"ft": span @ terms[own], "ft_err": error, "ft_model": model}
    return ZeroPoint(meta, None, basis, terms[own])


def _field_models() -> Iterator[tuple[str, Array]]:
    """Yield powers ``[term, (x, y, r**2)]``. Round surfaces suit vignetting and need few stars."""
    for degree in range(1, MOST_DEGREE + 1):
        if degree % 2 == 0:
            yield f"round, of degree {degree}", np.outer(np.arange(1, degree // 2 + 1), (0, 0, 1))
        powers = np.pad(exponents([0, 0], [degree])[1:], ((0, 0), (0, 1)))
        yield f"polynomial of degree {degree}", powers


def _basis(powers: Array, shape: tuple[int, ...], bounds: tuple[Array, Array], xy: Array) -> Array:
    """Return ``[position, term]``, which is constant beyond the ``bounds``."""
    middle = (np.array(shape[::-1]) - 1) / 2
    scaled = (np.clip(xy, *bounds) - middle) / np.hypot(*middle)
    return monomials(np.c_[scaled, np.sum(scaled**2, 1)], powers)


def _solve(design: Array, offsets: Array, errors: Array) -> Solution:
    """Alternate a weighted least-squares fit, clipping, and an estimate of the excess variance."""
    count, width = design.shape
    residuals = offsets - np.median(offsets)
    variance = errors**2 + mad_std(residuals) ** 2
    for _ in range(CLIP_ROUNDS):
        distance = residuals**2 / variance
        kept = distance <= max(CLIP_SIGMA**2, np.sort(distance)[width + 1])
        covariance = np.linalg.pinv(design[kept].T / variance[kept] @ design[kept])
        terms = covariance @ design[kept].T @ (offsets / variance)[kept]
        residuals = offsets - design @ terms
        variance = errors**2 + _excess_variance(residuals[kept], errors[kept], width)
    misfit = np.minimum(residuals**2 / variance, CLIP_SIGMA**2) + np.log(variance)
    return Solution(terms, covariance, residuals[kept], misfit.sum() + width * np.log(count))


def _excess_variance(residuals: Array, errors: Array, n_terms: int) -> float:
    """Return what must be added to each variance for a reduced chi-square of one."""
    from scipy.optimize import brentq  # slow to import

    def surplus(excess: float) -> float:
        return float(np.sum(residuals**2 / (errors**2 + excess)) - (len(residuals) - n_terms))

    return brentq(surplus, 0, np.sum(residuals**2)) if surplus(0) > 0 else 0.0
