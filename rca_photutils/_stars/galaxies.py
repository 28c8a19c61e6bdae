"""Fields where galaxies outnumber the stars, so that the commonest shape is a galaxy's.

No galaxy is smaller than a star, and the larger it is, the more elliptical it can be. So the
galaxies' moments fill a cone, and the stars are a narrow locus at its tip.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, ndtr

from .._base.limits import SURE_STARS
from .._detection.shapes import Shapes
from .._numerics.arrays import Array
from .locus import Locus

STARTS = 30  # the smallest sources, each of which is tried as a star
# The figures below were tuned on simulated deep fields.
# What is expected of stars, in each moment: over the field, with sub-pixel phase, and at random.
DRIFT = 0.035
PHASE = 0.007
SCATTER = 0.012
FIRST_SHARE = 0.1  # of stars among the sources
CLEAR_NOISE = 0.015  # in the size moment: always enough to tell a star
ROUNDS = 12  # of expectation-maximisation
STRAY_DENSITY = 0.03  # of artefacts and blends, per unit volume of the moments
SURE = 0.6  # the probability from which a source counts as a star
# What it takes to overrule the commonest shape.
BROAD_SCATTER = 0.04  # in the size moment; a tighter locus is the stars themselves
LEAST_LARGER = 0.4  # the share of that locus that is clearly larger than the new one
MOST_SMALLER = 0.25  # sources clearly smaller than the new one, for each of its members
# Then its members must be the brighter sources, or half as surely so where a cone fits them all
# about as well as a Gaussian.
BRIGHTER_SIGMA = 4.0
LEAST_GAIN = -0.1  # in log likelihood per source
CONE_SIGMA = 4.0  # the typical source's excess in size; crowding gives stars up to 3
CONE_SOURCES = 60  # with fewer, the broad locus could not follow an aberrated field


def stars_below(broad: Locus, shapes: Shapes, is_resolved: Array) -> Locus | None:
    """Return a narrow locus along the lower edge of a broad one, if there clearly is one.

    Only the ``clear`` sources take part: those that are well measured, and no cosmic rays.
    """
    clear = is_resolved & (broad.noise[:, 0] < max(broad.scatter[0] / 2, CLEAR_NOISE))
    if broad.scatter[0] < BROAD_SCATTER or (clear & broad.members).sum() < 2 * SURE_STARS:
        return None
    shapes = replace(shapes, moments=shapes.moments - np.median(shapes.moments[broad.members], 0))
    belief = _first_belief(shapes.moments, broad.noise, clear)
    narrow = _grow(belief, shapes, broad.noise, clear)
    return narrow if narrow and _is_convincing(narrow, broad, shapes, clear) else None


def _first_belief(moments: Array, noise: Array, clear: Array) -> Array:
    """Return each source's probability of being a star, about the likeliest of the smallest."""
    moments = moments[clear]
    sigma = np.hypot(2 * SCATTER, noise[clear])
    belief = np.zeros(len(clear))
    best = -np.inf
    for start in moments[np.argsort((moments + 2 * sigma)[:, 0])[:STARTS]]:
        star = FIRST_SHARE * _normal(moments - start, sigma).prod(1)
        larger = (moments - start > sigma)[:, 0]
        either = star + _galaxy_density(moments - start, sigma, larger)
        if (likelihood := np.log(either).sum()) > best:
            best = likelihood
            belief[clear] = star / either
    return belief


def _grow(belief: Array, shapes: Shapes, noise: Array, clear: Array) -> Locus | None:
    """Refit the stars' shape, the galaxies' cone and each source's probability in turn."""
    for _ in range(ROUNDS):
        residuals, uncertainty = _from_drift(shapes, belief[:, None] / (SCATTER**2 + noise**2))
        errors = np.hypot(noise, uncertainty)
        sigma = np.hypot(SCATTER, errors)[clear]
        share = _share_of_stars(belief[clear], shapes.snr[clear])
        star = share * _normal(residuals[clear], sigma).prod(1)
        galaxy = _galaxy_density(residuals[clear], sigma, 1 - belief[clear], allow_gap=False)
        belief[clear] = star / (star + (1 - share) * galaxy)
    members = belief > SURE
    scatter = np.full(3, SCATTER)
    return Locus(members, residuals, scatter, errors) if members.sum() >= SURE_STARS else None


def _from_drift(shapes: Shapes, precision: Array) -> tuple[Array, Array]:
    """Return each source's residuals from the shape that the other stars predict, and its error.

    The error is larger where stars are few, which lets the locus spread there.
    """
    x, y = ((shapes.xy - shapes.xy.mean(0)) / (np.ptp(shapes.xy, axis=0) + 1) * 2).T
    drift = DRIFT * np.c_[x, y, x * x, x * y, y * y]
    design = np.c_[np.ones(len(x)), drift, PHASE * np.cos(2 * np.pi * shapes.xy)]
    weights = precision[:, :1]  # the three moments are measured about equally well
    covariance = np.linalg.inv(design.T @ (weights * design) + np.eye(design.shape[1]))
    residuals = shapes.moments - design @ covariance @ design.T.dot(weights * shapes.moments)
    variance = (design @ covariance * design).sum(1, keepdims=True)
    left_out = 1 - weights * variance
    return residuals / left_out, np.sqrt(variance / left_out)


def _share_of_stars(belief: Array, snr: Array) -> Array:
    """Return the share of stars among sources about as bright as each: it is higher at the top."""
    bins = np.log2(1 + np.argsort(np.argsort(-snr)) / 10).astype(int)
    return ((np.bincount(bins, belief) + FIRST_SHARE) / (np.bincount(bins) + 1))[bins]


def _galaxy_density(
    residuals: Array, sigma: Array, weights: Array, allow_gap: bool = True
) -> Array:
    """Return the density of the cone that fits the weighted sources, blurred by ``sigma``.

    The excess in size follows a gamma distribution. Without a gap above the stars it rises in a
    line from zero, which is the cautious guess for how many galaxies look like stars.
    """
    z = residuals[:, 0] / sigma[:, 0]
    excess = sigma[:, 0] * (z * ndtr(z) + _normal(z, 1)).clip(0)  # its mean, if none is negative
    weights = weights + 1e-12
    mean = np.average(excess, 0, weights) + 1e-6
    opening = np.average(np.hypot(*residuals[:, 1:].T), 0, weights) / mean / np.sqrt(np.pi / 2)
    variance = np.average((excess - mean) ** 2, 0, weights) + 1e-12
    shape = np.clip(mean**2 / variance, 2, 30) if allow_gap else 2
    scaled = excess * shape / mean + 1e-30
    size = shape / mean * np.exp((shape - 1) * np.log(scaled) - scaled - gammaln(shape))
    ellipticity = _normal(residuals[:, 1:], np.hypot(sigma[:, 1:], opening * excess[:, None]))
    return size * ellipticity.prod(1) + STRAY_DENSITY


def _is_convincing(narrow: Locus, broad: Locus, shapes: Shapes, clear: Array) -> bool:
    """Whether this is an edge, and no mere tail of stars whose PSF varies in an intricate way."""
    z = narrow.swelling / np.hypot(narrow.scatter, narrow.noise)[:, 0]
    is_edge = (z[clear & broad.members] > 2).mean() > LEAST_LARGER
    is_edge &= (z[clear] < -3).sum() <= MOST_SMALLER * narrow.members.sum()
    rows = clear & (broad.members | narrow.members)
    stars = narrow.members[rows]
    ranks = np.argsort(np.argsort(shapes.snr[rows])) / rows.sum()
    brighter_sigma = (ranks[stars].mean() - 0.5) * np.sqrt(12 * stars.sum())

    sigma = np.hypot(narrow.scatter, narrow.noise)[rows]
    star = _normal(narrow.residuals[rows], sigma).prod(1)
    galaxy = _galaxy_density(narrow.residuals[rows], sigma, ~stars)
    cone = stars.mean() * star + (1 - stars.mean()) * galaxy
    ball = _normal(broad.residuals, np.hypot(broad.scatter, broad.noise))[rows].prod(1)
    gain = np.log(cone / (ball + STRAY_DENSITY)).mean()
    is_deep = np.median(z[rows]) > CONE_SIGMA
    is_cone = gain > LEAST_GAIN and is_deep and rows.sum() >= CONE_SOURCES
    return bool(is_edge and brighter_sigma > BRIGHTER_SIGMA / (2 if is_cone else 1))


def _normal(values: Array, sigma: Array | float) -> Array:
    return np.exp(-((values / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)
