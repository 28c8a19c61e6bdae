"""Telling stars from everything else: they share one shape, which drifts across the field."""

import numpy as np

from .._math.arrays import Array
from .shapes import Shapes

ROUNDS = 8
CLIP_SIGMA = 3.5
# The least scatter allowed to real stars, whose PSF no polynomial follows exactly.
SCATTERS = np.geomspace(0.008, 0.5, 40)
NOISE_FACTOR = 1.2  # of a moment, times the signal-to-noise ratio
STARS_PER_TERM = 5
HEADROOM = 0.9  # detectors bend before they clip
SWELLING = 0.015  # in the size moment: what marks a group of bright stars as non-linear


def stellar_locus(shapes: Shapes, seeds: Array, correlation: float) -> tuple[Array, Array, float]:
    """Grow the locus from a few likely stars.

    Returns which sources lie on it, how much each is larger than a star, and the locus's width.
    """
    noise = (NOISE_FACTOR * correlation / shapes.snr)[:, None]
    members, scatter = seeds, np.full(3, 0.03)
    for _ in range(ROUNDS):
        design = _design(shapes.xy, members)
        offsets = shapes.moments - np.median(shapes.moments[members], 0)
        residuals, sigma = offsets, np.hypot(scatter, noise)
        for _ in range(3):  # reweighted, so that the compact galaxies among them pull little
            weights = members / np.hypot(sigma[:, 0], residuals[:, 0])
            fit = np.linalg.lstsq(design * weights[:, None], offsets * weights[:, None], 1e-3)[0]
            residuals = offsets - design @ fit
        scatter = _scatter(residuals[members], noise[members], design.shape[1])
        found = (np.abs(residuals) < CLIP_SIGMA * np.hypot(scatter, noise)).all(1)
        members = found if found.any() else members
    return members, residuals[:, 0], float(scatter[0])


def _design(xy: Array, members: Array) -> Array:
    """Return as many terms in position as the members can support."""
    count = members.sum() // STARS_PER_TERM
    low, high = xy[members].min(0), xy[members].max(0)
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


def _scatter(residuals: Array, noise: Array, terms: int) -> Array:
    """Return the intrinsic scatter of each moment that makes the median residual a normal one."""
    freedom = max(1 - terms / len(residuals), 0.5)
    sigmas = np.hypot(SCATTERS[:, None, None], noise) * np.sqrt(freedom)
    too_small = np.median(np.abs(residuals) / sigmas, 1) > 0.6745
    # A handful of stars say little about their own scatter, nor can they trace the field.
    least = 0.15 / np.sqrt(len(residuals))
    return np.maximum(SCATTERS[too_small.sum(0).clip(max=len(SCATTERS) - 1)], least)


def flux_limit(shapes: Shapes, stars: Array, swelling: Array, ceiling: float | None) -> float:
    """Return the flux above which stars may be saturated or non-linear.

    The limit is on flux: one on the peak would pass a star for being wide or between pixels.
    """
    flux, peak = shapes.flux[stars], shapes.peak[stars]
    clear = shapes.snr[stars] >= np.median(shapes.snr[stars])
    sharpest = np.percentile((peak / flux)[clear], 95)
    limit = np.inf if ceiling is None else HEADROOM * ceiling / sharpest
    # Headers are often silent or wrong. Clipped stars are swollen, and as high as any.
    clipped = ~stars & (swelling > 0) & (shapes.peak > HEADROOM * peak.max())
    clipped &= shapes.flux > flux.max()
    if clipped.any():
        level = min(np.median(shapes.peak[clipped]), peak.max() / HEADROOM)
        # A lone bright galaxy looks the same, so it may not cost many stars.
        share = 10 if clipped.sum() < 3 else 30
        spared = np.percentile(flux, 100 - share, method="higher")
        limit = min(limit, max(HEADROOM * level / sharpest, spared))
    return min(limit, _linear_limit(flux[flux <= limit], swelling[stars][flux <= limit]))


def _linear_limit(flux: Array, swelling: Array) -> float:
    """Return the flux from which stars grow with brightness, as on a photographic plate."""
    if len(flux) < 20:
        return np.inf
    groups = np.array_split(np.argsort(-flux), min(10, len(flux) // 5))
    faint = swelling[np.concatenate(groups[len(groups) // 2 :])]
    limit = np.inf
    for group in groups[: len(groups) // 2]:
        excess = swelling[group] - np.median(faint)
        error = np.sqrt(excess.var() / len(group) + faint.var() / len(faint))
        if np.median(excess) < max(SWELLING, 2 * error):
            break
        limit = np.nextafter(flux[group].min(), 0)
    return limit
