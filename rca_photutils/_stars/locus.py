"""Telling stars from everything else: they share one shape, which drifts across the field."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .._base.limits import SURE_STARS
from .._detection.shapes import Shapes
from .._numerics.arrays import Array
from .._numerics.robust import REJECT_SIGMA

ROUNDS = 15  # of expectation-maximisation
FIRST_SCATTER = 0.03  # in each moment: about a PSF's drift over a field
CLOUD_REACH = 0.2  # in the moments: sources further from the locus cannot be confused with it
# The least scatter allowed to real stars, whose PSF no polynomial follows exactly.
SCATTERS = np.geomspace(0.008, 0.5, 40)
NOISE_FACTOR = 1.1  # for the noise of the centre and the local sky
SCATTER_SAMPLE = 500  # stars give their scatter to 3%
STARS_PER_TERM = 5  # of the polynomial, so that it cannot follow an outlier
HEADROOM = 0.9  # detectors bend before they clip
SWELLING = 0.015  # in the size moment: what marks a group of bright stars as non-linear


@dataclass(frozen=True)
class Locus:
    """Sources of one shape. The moments are those of `Shapes`."""

    members: Array  # which sources lie on it
    residuals: Array  # [source, moment], from its shape at their place
    scatter: Array  # [moment], beyond the noise
    noise: Array  # [source, moment]

    @property
    def swelling(self) -> Array:
        """How much larger than the members each source is."""
        return self.residuals[:, 0]


def stellar_locus(shapes: Shapes, seeds: Array, correlation: float) -> Locus:
    """Grow the locus from a few likely stars."""
    noise = NOISE_FACTOR * correlation * shapes.moment_errors
    offsets = shapes.moments - np.median(shapes.moments[seeds], 0)
    belief = seeds.astype(float)
    members = seeds
    scatter = np.full(3, FIRST_SCATTER)
    for _ in range(ROUNDS):
        design = _design(shapes.xy, members)
        weights = np.sqrt(belief)[:, None] / np.hypot(scatter, noise)[:, :1]
        residuals = offsets - design @ np.linalg.lstsq(design * weights, offsets * weights, 1e-3)[0]
        scatter = _scatter(residuals, noise, belief, design.shape[1])
        sigma = np.hypot(scatter, noise)
        belief = _belief(residuals, sigma, belief)
        found = (belief > 0.5) & (np.abs(residuals) < REJECT_SIGMA * sigma).all(1)
        members = found if found.any() else members
    return Locus(members, residuals, scatter, noise)


def _belief(residuals: Array, sigma: Array, belief: Array) -> Array:
    """Return the probability that each source is a star, and not from a broad cloud of others."""
    others = 1.001 - belief
    # Heavy tails, about a centre that the others nearest to the locus decide.
    near = others / (1 + (residuals**2).sum(1) / CLOUD_REACH**2)
    centre = np.average(residuals, 0, near)
    width = np.sqrt(np.average((residuals - centre) ** 2, 0, near) + (3 * sigma) ** 2)
    odds = np.log((belief.sum() + 1) / (others.sum() + 1)) + np.log(width / sigma).sum(1)
    odds += 3.5 * np.log1p((((residuals - centre) / width) ** 2).sum(1) / 4)
    return expit(odds - ((residuals / sigma) ** 2).sum(1) / 2).clip(1e-12)


def _design(xy: Array, members: Array) -> Array:
    """Return as many terms in position as the members can support."""
    count = members.sum() // STARS_PER_TERM
    low = xy[members].min(0)
    high = xy[members].max(0)
    # Held constant a little beyond the members, so that the locus cannot run away there.
    x, y = ((2 * xy - low - high) / (high - low + 1)).clip(-1.3, 1.3).T
    phase = np.cos(2 * np.pi * xy).T  # undersampled stars look wider between pixels
    terms = [np.ones(len(xy))]
    for group in (
        [x, y],
        [*phase],
        [x * x, x * y, y * y],
        [x**3, x * x * y, x * y * y, y**3],
    ):
        if len(terms) + len(group) > count:
            break
        terms += group
    return np.transpose(terms)


def _scatter(residuals: Array, noise: Array, belief: Array, terms: int) -> Array:
    """Return the intrinsic scatter of each moment that is most likely."""
    count = max(belief.sum(), 1)
    rows = np.flatnonzero(belief > 1e-6)
    rows = rows[:: len(rows) // SCATTER_SAMPLE + 1]
    residuals, noise, belief = (values[rows] for values in (residuals, noise, belief))
    variance = SCATTERS[:, None, None] ** 2 + noise**2
    deviance = residuals**2 / variance / max(1 - terms / count, 0.5) + np.log(variance)
    # A handful of stars say little about their own scatter, nor can they trace the field.
    least = 0.1 / np.sqrt(max(count, 4))
    return np.maximum(SCATTERS[(belief @ deviance).argmin(0)], least)


def flux_limit(shapes: Shapes, locus: Locus, ceiling: float) -> float:
    """Return the flux above which stars may be saturated or non-linear.

    The limit is on flux: one on the peak would pass a star for being wide or between pixels.
    """
    stars = shapes[locus.members]
    is_clear = stars.snr >= np.median(stars.snr)
    limit = HEADROOM * ceiling / np.percentile((stars.peak / stars.flux)[is_clear], 95)
    below = stars.flux <= limit
    return min(limit, _linear_limit(stars.flux[below], locus.swelling[locus.members][below]))


def _linear_limit(flux: Array, swelling: Array) -> float:
    """Return the flux from which stars grow with brightness, as on a plate or in a mosaic."""
    if len(flux) < 4 * SURE_STARS:
        return np.inf
    order = np.argsort(-flux)
    faint = swelling[order[len(order) // 2 :]]
    limit = np.inf
    start = 0
    while start < len(order) // 2:
        # The groups grow, since a few stars may be all that is not linear.
        group = order[start : start + max(SURE_STARS, min(start, len(order) // 10))]
        excess = swelling[group] - np.median(faint)
        error = np.sqrt(excess.var() / len(group) + faint.var() / len(faint))
        is_brighter = np.median(flux[group]) > 1.5 * np.median(flux)  # or noise links the two
        if not is_brighter or np.median(excess) < max(SWELLING, 2 * error):
            break
        limit = np.nextafter(flux[group].min(), 0)
        start += len(group)
    return limit
