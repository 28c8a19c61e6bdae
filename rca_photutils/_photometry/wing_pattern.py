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
from .._numerics.robust import MAD_TO_SIGMA, SURE_SIGMA
from .star_list import StarList
from .wing_profile import Rings
from .wing_stars import Residual

# The sizes and factors were measured on simulated mirrors, and matter little within a factor of 2.
STACK_PIXELS = 2**18  # of all the stars together, which bounds the time
LEAST_STARS = 8  # are stacked even so
BLOT_PX = 5  # a pixel's weight follows the misfit in a square of this side
CONTRASTS = (6, 6, 6, 3, 1, 0.5)  # of each octave to the round profile, as expected beforehand
NARROW = 4  # octaves, to about 20 pixels: a wider feature may be an oval nebula
WHITE = 0.3  # the share of white noise in the finest octave, after linear interpolation
POWER_SIDE = 7  # waves, over which an octave's power is measured
SCATTERS = (0.05, 0.5)  # the limits of `Wings.scatter`


@dataclass(frozen=True)
class Stack:
    """What two halves of the stars leave, for unit flux. Arrays are ``[half, y, x]``."""

    misfits: Array
    weights: Array
    scatter: float  # see `Wings`


def stack_stars(
    rings: Rings, model: Array, stars: StarList, left: Residual, levels: Array
) -> Stack:
    """Stack what the ``model`` leaves about the first stars, less what is round or is sky."""
    stars = stars[np.arange(min(len(stars), max(LEAST_STARS, STACK_PIXELS // model.size)))]
    sums = np.zeros((2, *model.shape), REAL)
    weights = np.ones_like(sums)  # next to nothing, beside a flux squared
    shares = []
    for index, flux in enumerate(stars.flux.astype(REAL)):
        misfit = _centred(left, stars.xy[index], rings.half) - rings.image(levels[index])
        misfit -= sky_level(misfit, rings.half)  # little more than a plane
        is_known = np.isfinite(misfit) & rings.outside
        misfit[~is_known] = 0
        # A neighbour, a galaxy or a ghost is as good as noise, whatever its cause.
        variance = box_mean(misfit**2, BLOT_PX).clip(1)
        half = (index + 1) // 2 % 2  # the brightest and the fourth, against the two between
        weights[half] += is_known * flux**2 / variance
        sums[half] += flux * misfit / variance
        is_lit = is_known & (model * flux > SURE_SIGMA) & (rings.distances > rings.radii[1])
        shares.append(misfit[is_lit] / (model[is_lit] * flux))
    lit = np.abs(np.concatenate(shares))
    scatter = MAD_TO_SIGMA * np.median(lit) if lit.size else 0.0
    return Stack(sums / weights, weights, float(np.clip(scatter, *SCATTERS)))


def agreed_pattern(stack: Stack, known: Array, profile: Array) -> Array:
    """Return the pattern that the stack supports, after the ``known`` one was subtracted."""
    # The wings fall steeply. In this unit they are level, and the inner do not swamp the outer.
    unit = profile + 3 / np.sqrt(stack.weights.max())
    halves, weights = (known + stack.misfits) / unit, stack.weights.sum(0)
    mean = (stack.weights * halves).sum(0) / weights

    def filtered(band: Array, signal: Array, noise: Array, octave: int) -> Array:
        """Apply Wiener's filter to an octave, given each pixel's power of signal and of noise."""
        power = _nearby(band**2, octave).clip(TINY)
        gain = _nearby(signal, octave).clip(0, power) / power
        # Where the wings are far below the noise, chance agreement would add false light.
        noise = np.maximum(_nearby(noise, octave) * unit**2, WHITE / 4**octave / weights)
        prior = (CONTRASTS[octave] * profile) ** 2
        return band * gain * (prior / (prior + noise))

    # Opposite sides share the features of diffraction.
    side = weights / (weights + weights[::-1, ::-1])
    even = side * mean + (1 - side) * mean[::-1, ::-1]
    odd = np.sqrt(side * (1 - side)) * (mean - mean[::-1, ::-1])  # as noisy as the even part
    kept = np.zeros_like(mean)
    for octave, band, noise in zip(range(NARROW), _octaves(even), _octaves(odd), strict=False):
        kept += filtered(band, band**2 - noise**2, noise**2, octave)

    bands = [_octaves(each - kept) for each in (mean, *halves)]
    for octave, (band, one, other) in enumerate(zip(*bands, strict=True)):
        kept += filtered(band, one * other, (one - other) ** 2 / 4, octave)
    return kept * unit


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
