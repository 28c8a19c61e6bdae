"""Rings, spikes and reflections: what bright stars show alike, beyond their round profile.

The stars are stacked in two halves, and the stack is split into octaves of scale. Each octave is
kept where two witnesses agree on it: the two halves, or the two sides of the stars.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._detection.sky import sky_level
from .._detection.strips import box_mean
from .._numerics.arrays import REAL, TINY, Array
from .._numerics.profiles import ring_means, ring_numbers
from .._numerics.robust import MAD_TO_SIGMA, SURE_SIGMA
from .star_list import StarList
from .wing_profile import Rings
from .wing_stars import Residual

# The sizes and factors were measured on simulated mirrors, and matter little within a factor of 2.
STACK_PIXELS = 2**20  # of all the stars together, which bounds the time
LEAST_STARS = 8  # are stacked even so
SKY_CELL_PX = 40  # the medians of such cells follow a nebula, and not a spike
BLOT_PX = 5  # a pixel's weight follows the misfit in a square of this side,
BLOT_WEIGHT = 4.0  # whose mean counts this much more than its scatter
CONTRASTS = (6, 6, 6, 3, 1, 0.5)  # of each octave to the round profile, as expected beforehand
NARROW = 4  # octaves, to about 20 pixels: a wider feature may be an oval nebula
WHITE = 0.3  # the share of white noise in the finest octave, after linear interpolation
MARGIN = 1.5  # two sides agree by chance up to this many times the noise's power
POWER_SIDE = 7  # waves, over which an octave's power is measured
SCATTERS = (0.05, 0.5)  # the limits of `Wings.scatter`


@dataclass(frozen=True)
class Stack:
    """What two halves of the stars leave, for unit flux. Arrays are ``[half, y, x]``."""

    misfits: Array
    weights: Array
    precisions: Array  # the most that the weights could be: those of the sky's noise alone
    scatter: float  # see `Wings`


def stack_stars(
    rings: Rings, model: Array, stars: StarList, left: Residual, levels: Array
) -> Stack:
    """Stack what the ``model`` leaves about the first stars, less what is round or is sky."""
    stars = stars[np.arange(min(len(stars), max(LEAST_STARS, STACK_PIXELS // model.size)))]
    sums = np.zeros((2, *model.shape), REAL)
    weights, precisions = np.ones((2, *sums.shape), REAL)  # next to nothing, beside a flux squared
    shares = []
    for index in range(len(stars)):
        misfit = _centred(left, stars.xy[index], rings.half) - rings.image(levels[index])
        misfit -= sky_level(misfit, SKY_CELL_PX)
        is_known = np.isfinite(misfit) & rings.outside
        misfit[~is_known] = 0
        # A neighbour, a galaxy or a ghost is as good as noise, whatever its cause.
        variance = box_mean(misfit**2, BLOT_PX).clip(1)
        variance += BLOT_WEIGHT * box_mean(misfit, BLOT_PX) ** 2
        flux = REAL(stars.flux[index])
        half = (index + 1) // 2 % 2  # the brightest and the fourth, against the two between
        precision = is_known * flux**2
        precisions[half] += precision
        weights[half] += precision / variance
        sums[half] += flux * misfit / variance
        is_lit = is_known & (model * flux > SURE_SIGMA) & (rings.distances > rings.radii[1])
        shares.append(misfit[is_lit] / (model[is_lit] * flux))
    lit = np.abs(np.concatenate(shares))
    scatter = MAD_TO_SIGMA * np.median(lit) if lit.size else 0.0
    return Stack(sums / weights, weights, precisions, float(np.clip(scatter, *SCATTERS)))


def agreed_pattern(stack: Stack, known: Array, profile: Array) -> Array:
    """Return the pattern that the stack supports, after the ``known`` one was subtracted."""
    # The wings fall steeply. In this unit they are level, and the inner do not swamp the outer.
    unit = profile + 3 / np.sqrt(stack.precisions.max())
    expected = (profile / unit) ** 2
    halves = (known + stack.misfits) / unit
    mean = (stack.weights * halves).sum(0) / stack.weights.sum(0)
    priors = [expected * contrast**2 + TINY for contrast in CONTRASTS]
    narrow = priors[:NARROW]
    even = _on_both_sides(mean, stack.weights.sum(0), stack.precisions.sum(0) * unit**2, narrow)
    rest = _in_both_halves(mean - even, halves - even, stack.precisions.min(0) * unit**2, priors)
    # Spikes and rings that are too uncertain to draw still hold light, which the profile left out.
    is_clear = priors[0] / (priors[0] + 1 / (stack.weights.sum(0) * unit**2))
    left = ring_means((mean - even - rest) * is_clear)[ring_numbers(mean.shape)]
    return (even + rest + left * expected) * unit


def _on_both_sides(mean: Array, weights: Array, precision: Array, priors: list[Array]) -> Array:
    """Return the features that opposite sides share, as in diffraction, by Wiener's filter."""
    side = weights / (weights + _opposite(weights))
    even = side * mean + (1 - side) * _opposite(mean)
    odd = np.sqrt(side * (1 - side)) * (mean - _opposite(mean))  # as noisy as the even part
    least = WHITE / (precision + _opposite(precision))
    kept = np.zeros_like(mean)
    for octave, (prior, band, errors) in enumerate(
        zip(priors, _octaves(even), _octaves(odd), strict=False)
    ):
        noise = np.maximum(_nearby(errors**2, octave), least / 4**octave)
        power = _nearby(band**2, octave).clip(TINY)
        gain = (power - MARGIN * noise).clip(0) / power
        kept += band * gain * (prior / (prior + noise))
    return kept


def _in_both_halves(mean: Array, halves: Array, precision: Array, priors: list[Array]) -> Array:
    """Return the features that both halves show. ``precision`` is that of the worse half."""
    kept = np.zeros_like(mean)
    bands = zip(priors, *map(_octaves, (mean, *halves)), strict=True)
    for octave, (prior, band, one, other) in enumerate(bands):
        noise = np.maximum(_nearby((one - other) ** 2, octave) / 4, WHITE / precision / 4**octave)
        power = _nearby(band**2, octave).clip(TINY)
        gain = _nearby(one * other, octave).clip(0, power) / power
        kept += band * gain * (prior / (prior + noise))
    return kept


def _opposite(image: Array) -> Array:
    return image[::-1, ::-1]


def _nearby(image: Array, octave: int) -> Array:
    """Average over a few waves of an octave, but not so far that noisy parts reach good ones."""
    return box_mean(image, POWER_SIDE * 2 ** min(octave, 2) | 1)


def _octaves(image: Array) -> Iterator[Array]:
    """Split an image into octaves of scale, finest first, that add up to it."""
    for octave in range(1, len(CONTRASTS)):
        smooth = box_mean(box_mean(image, 2**octave + 1), 2**octave + 1)
        yield image - smooth
        image = smooth
    yield image


def _centred(image: Residual, xy: Array, half: int) -> Array:
    """Cut out a square with a star in its middle, by linear interpolation."""
    corner = np.floor(xy).astype(int)
    dx, dy = (xy - corner).astype(REAL)
    square = image.cut(corner[None], half + 1)[0, 1:, 1:]
    square = square[:-1] + dy * np.diff(square, axis=0)
    return square[:, :-1] + dx * np.diff(square, axis=1)
