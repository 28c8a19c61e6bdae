"""Stars and `Others` as a mixture, in the windowed moments of `Shapes`.

Stars share one shape, the locus, which varies with place, pixel phase and flux. Each source is
judged with its own errors, against the locus that the other sources give.
"""

from dataclasses import dataclass
from math import gamma

import numpy as np
from scipy.spatial import KDTree

from .._numerics.arrays import TINY, Array
from .others import Others, Sources

ROUNDS = 25  # of expectation-maximisation, at most
SETTLED = 0.002  # the change of the log likelihood for each source
TAILS = 8  # degrees of freedom of the stars' scatter, to which faint neighbours give tails
STUDENT = gamma((TAILS + 3) / 2) / gamma(TAILS / 2) / (TAILS * np.pi) ** 1.5
# In a moment, 0.01 is about 1% in FWHM.
CLEAR = 0.03  # the error below which a source can tell stars from compact galaxies
LOOSE = 0.03  # few cameras' stars scatter more, so the prior falls as the 8th power beyond it
LEAST_SCATTER = 0.006  # the stars' colours differ
# A star's variance is a sum of the powers 0, 1 and 2 of its error: scatter, photons and sky.
# These are the first guesses of the three factors, and how many stars each counts for.
VARIANCES = np.array([[0.012**2], [0.01], [1.0]])
GUESS_STARS = np.array([[1], [1], [30]])
# The same for the kinds of term in the locus: drift, ripples, pixel phase, flux and the mean.
AMPLITUDES = np.array([[0.015] * 3, [0.004] * 3, [0.005] * 3, [0.006, 0.001, 0.001], [0.3] * 3])
GUESS_TERMS = np.array([[1], [1], [1], [12]])
FLUX, MEAN = 3, 4
KNOTS = 6  # along each axis and in flux
SEAM = 0.05  # the share of stars that follow their neighbours instead of the locus
NEIGHBOURS = 6
MOST_JUMP = (0.25, 0.03, 0.03)  # in the moments, at a seam


@dataclass(frozen=True)
class Locus:
    """One account of the sources."""

    probability: Array  # that each is a star
    expected: Array  # [source, moment], of a star in its place
    swelling: Array  # the part of the expected size that is due to the flux
    excess: Array  # each source's size, less what its place and its pixel phase explain
    scatter: Array  # [moment], of the stars about the locus, beyond their noise
    is_tight: bool  # they agree, and predict one another, as well as on most cameras
    likelihood: Array  # the log, for each source
    score: float  # their sum, less a price for stars that differ much

    @property
    def members(self) -> Array:
        """Which sources are likelier to be stars than not."""
        return self.probability > 0.5


def fit_locus(sources: Sources, start: Array, known: tuple[float, float] | None = None) -> Locus:
    """Grow a locus from each source's first probability of being a star.

    ``known`` is the size moment that other chips' stars would have, and its error.
    """
    centre = np.average(sources.moments, 0, start + TINY)
    amplitudes = AMPLITUDES**2
    if known:
        centre[0], amplitudes[MEAN, 0] = known[0], known[1] ** 2
    design, kinds = _design(sources, centre[0])
    is_learnt = kinds == np.arange(MEAN)[:, None]
    powers = sources.errors ** np.arange(3)[:, None, None]
    variances = np.tile(VARIANCES, 3)
    others = Others()
    probability = weights = start.astype(float)
    share = np.full(len(sources), min(2 * start.mean(), 0.9))  # stars get the benefit of the doubt
    scores = [-np.inf] * 3
    for _ in range(ROUNDS):
        own = (variances[:, None] * powers).sum(0)
        terms, is_fixed, residuals, doubt = _regress(
            design, sources.moments - centre, weights[:, None] / own, amplitudes[kinds]
        )
        variance = own + doubt
        star = (1 - SEAM) * _student(residuals, variance)
        star += SEAM * _like_neighbours(sources, probability, own, residuals)
        probability, likelihood, others = others.compete(sources, residuals, variance, star, share)
        share = _share_of_stars(probability, sources.flux)
        weights = probability * (TAILS + 3) / (TAILS + (residuals**2 / variance).sum(1))

        seen = variances**2 * (weights[:, None] * powers * (residuals / variance) ** 2).sum(1)
        count = variances * (probability[:, None] * powers / variance).sum(1)
        variances = (seen + GUESS_STARS * VARIANCES) / (count + GUESS_STARS)
        variances[0] = variances[0].clip(LEAST_SCATTER**2)
        # Saturation only widens stars. A locus that narrowed with flux would take in galaxies.
        by_flux = terms[:, 0].copy()
        terms[kinds == FLUX] = terms[kinds == FLUX].clip(0)
        squares = is_learnt @ terms**2 + GUESS_TERMS * AMPLITUDES[:MEAN] ** 2
        amplitudes[:MEAN] = squares / (is_learnt @ is_fixed + GUESS_TERMS)
        scores.append(likelihood.sum())
        if np.ptp(scores[-3:]) < SETTLED * len(sources):
            break
    price = 4 * np.log1p(np.r_[variances[0], amplitudes[:MEAN].max(1)] / LOOSE**2).sum()
    # Faint sources are many, and say more about the galaxies' model than about the stars.
    score = likelihood @ (1 / (1 + (sources.errors[:, 0] / CLEAR) ** 2 / 3)) - price
    swelling = design @ (terms[:, 0] * (kinds == FLUX))
    expected = sources.moments - residuals
    excess = residuals[:, 0] + design @ (by_flux * (kinds == FLUX))
    scatter = np.sqrt(variances[0])
    is_tight = (
        scatter.max() < LOOSE / 2 and probability @ doubt[:, 0] < probability.sum() * LOOSE**2
    )
    return Locus(probability, expected, swelling, excess, scatter, is_tight, likelihood, score)


def _student(residuals: Array, variance: Array) -> Array:
    chi2 = (residuals**2 / variance).sum(-1)
    return STUDENT * (1 + chi2 / TAILS) ** (-(TAILS + 3) / 2) / np.sqrt(variance.prod(-1))


def _like_neighbours(
    sources: Sources, probability: Array, variance: Array, residuals: Array
) -> Array:
    """Return the density of each source's shape about those of the nearest stars.

    Beside a seam of a coadd no smooth locus fits, but the stars on the same side do. A clear,
    round source counts as one for other such sources: all of a strip's may be off the locus.
    """
    is_clear = sources.is_resolved & (sources.errors[:, 0] < CLEAR / 2)
    is_clear &= (np.abs(residuals) < MOST_JUMP).all(1)
    stars = np.flatnonzero((probability > 0.5) | is_clear)
    if len(stars) <= NEIGHBOURS:
        return np.zeros(len(sources))
    near = stars[KDTree(sources.xy[stars]).query(sources.xy, NEIGHBOURS)[1]].T
    density = _student(sources.moments - sources.moments[near], variance + variance[near])
    density[(near == np.arange(len(sources))) | ~(is_clear | (probability[near] > 0.5))] = 0
    return np.sort(density, 0)[-2] / 2  # one look-alike could be chance


def _share_of_stars(probability: Array, flux: Array) -> Array:
    """Return the share of stars among the other sources that are about as bright as each."""
    bins = np.log2(1 + np.argsort(np.argsort(-flux)) / 8).astype(int)  # of 8, 16, 32 ...
    stars = np.bincount(bins, probability)[bins] - probability
    return (stars + 0.5) / (np.bincount(bins)[bins] + 0.1)


def _design(sources: Sources, size: float) -> tuple[Array, Array]:
    """Return the terms of the locus, ``[source, term]``, and the kind of each."""
    place = (sources.xy - sources.xy.min(0)) / (np.ptp(sources.xy, axis=0) + 1)
    x, y = 2 * place.T - 1
    across, up = np.exp(-((place.T[..., None] * (KNOTS - 1) - np.arange(KNOTS)) ** 2))
    steps = np.geomspace(np.percentile(sources.flux, 20), sources.flux.max(), KNOTS)
    # Stars smaller than the least window are undersampled, and look wider between pixels.
    phase = np.cos(2 * np.pi * sources.xy) * (1 + 15 * max(0.9 - size, 0))
    colour = np.cos(np.pi * sources.xy)  # a colour camera's pattern repeats after two pixels
    kinds = [
        np.c_[x, y, x * x, x * y, y * y],
        (across[:, None] * up[..., None]).reshape(len(x), -1),
        np.c_[phase, colour, colour.prod(1)],
        1 / (1 + (steps / sources.flux[:, None]) ** 2),
        np.ones((len(x), 1)),
    ]
    return np.hstack(kinds), np.repeat(np.arange(len(kinds)), [kind.shape[1] for kind in kinds])


def _regress(design: Array, values: Array, precision: Array, prior: Array) -> tuple[Array, ...]:
    """Fit each moment, with a ``prior`` variance for each term.

    Returns the terms, the share of each that the data fix, and each source's residual from a fit
    without it, with that fit's variance.
    """
    weighted = design.T * precision.T[:, None]
    covariance = np.linalg.inv(weighted @ design + np.eye(len(prior)) / prior.T[:, None])
    terms = (covariance @ (weighted @ values.T[..., None]))[..., 0].T
    doubt = np.einsum("mnk,nk->nm", design @ covariance, design)
    rest = (1 - precision * doubt).clip(1e-9)
    is_fixed = 1 - np.einsum("mkk->km", covariance) / prior
    return terms, is_fixed, (values - design @ terms) / rest, doubt / rest
