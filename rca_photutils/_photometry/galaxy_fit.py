"""Fitting one galaxy to the light of a group of sources, in a square of its own."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.compiled import compiled
from .._detection.cutouts import by_stamp_size, cut
from .._numerics.arrays import REAL, TINY, Array, Rows
from .fit import Fit
from .galaxy_profile import convolved, with_derivatives
from .star_list import EXPONENTIAL, StarList

SLOPES = (0.5, 4.0)  # about those of de Vaucouleurs' law and of a Gaussian
SLOPE_SCATTER = 0.5  # in its logarithm: of the prior, and the most in one step
ITERATIONS = 2  # a galaxy that wins is fitted again in each round
UNDER = 0.1  # of its peak: the pixels above this judge a galaxy


@dataclass(frozen=True)
class Merits(Rows):
    """How well each galaxy fits, in chi-square."""

    gain: Array  # on the group whose place it takes
    misfit: Array  # what it leaves under itself, surely beyond the noise
    signal: Array  # its gain on empty sky


def fit_galaxies(
    fit: Fit, guesses: StarList, rows: Array, leader: Array
) -> tuple[StarList, Merits]:
    """Fit a galaxy to the light of the group that each of these ``rows`` leads."""

    def fitted(batch: tuple[Array, int]) -> tuple[StarList, Merits]:
        some, half = batch
        galaxies = guesses[some]
        left = cut(fit.residual, galaxies.pixels, half)
        group = np.full(len(leader), -1)
        group[rows[some]] = np.arange(len(some))
        members = np.flatnonzero(group[leader] >= 0)
        light = _group_light(fit, fit.stars[members], group[leader[members]], galaxies.pixels, half)
        return _fit_patches(fit, galaxies, left + light, left)

    halves = fit.renderer.extent(guesses).clip(int(np.ceil(2 * fit.renderer.fwhm)))
    batches = by_stamp_size(guesses.pixels, halves)
    galaxies, merits = zip(*map(fitted, batches), strict=True)
    order = np.argsort(np.concatenate([some for some, _ in batches]))
    return StarList.joined(galaxies)[order], Merits.joined(merits)[order]


def _group_light(fit: Fit, stars: StarList, group: Array, pixels: Array, half: int) -> Array:
    """Return the light of each group's sources, in a square about its pixel."""
    light = np.zeros((len(pixels), 2 * half + 1, 2 * half + 1), REAL)
    for members, own in by_stamp_size(stars.pixels, fit.renderer.reach(stars)):
        some = stars[members]
        offsets = pixels[group[members]] - some.pixels
        inner = min(own, half + int(np.abs(offsets).max()))
        stamps = fit.renderer.stamps(some, inner) * some.flux[:, None, None].astype(REAL)
        _add_squares(light, group[members], stamps, offsets + inner - half)
    return light


@compiled
def _add_squares(light: Array, group: Array, stamps: Array, corners: Array) -> None:
    for n in range(len(stamps)):
        left, low, side = corners[n, 0], corners[n, 1], stamps.shape[1]
        for y in range(max(0, -low), min(light.shape[1], side - low)):
            for x in range(max(0, -left), min(light.shape[2], side - left)):
                light[group[n], y, x] += stamps[n, low + y, left + x]


def _fit_patches(
    fit: Fit, galaxies: StarList, light: Array, left: Array
) -> tuple[StarList, Merits]:
    """Fit galaxies to squares of ``light``, of which the present sources leave ``left``.

    Each account has its own level of sky.
    """
    count, half, variance = len(light), light.shape[-1] // 2, fit.renderer.variance
    pixels = galaxies.pixels
    weights = cut(fit.weights, pixels, half).reshape(count, 1, -1)
    roots = np.sqrt(weights)
    sky = roots / np.sqrt(weights.sum(2, keepdims=True) + REAL(TINY))

    def weighted(images: Array) -> Array:
        images = images.reshape(count, -1, roots.shape[2]) * roots
        return images - (images @ sky.swapaxes(1, 2)) * sky

    target = weighted(light)
    before = np.square(weighted(left)).sum((1, 2))
    for _ in range(ITERATIONS):
        design = weighted(with_derivatives(fit.renderer.points(galaxies, half)[:, 0], galaxies))
        normal = (design @ design.swapaxes(1, 2)).astype(float)
        overlaps = (design @ target.swapaxes(1, 2))[..., 0].astype(float)
        flux = overlaps[:, 0] / (normal[:, 0, 0] + TINY)
        # The unknowns are the flux, and the other changes times the flux.
        size = variance + galaxies.variances.mean(0)
        spreads = size[:, None] ** [0, 0.5, 0.5, 1, 1, 1, 0] * [1e3, 1, 1, 1, 1, 1, SLOPE_SCATTER]
        prior = 1 / (spreads * np.abs(flux[:, None]) + 1e-9) ** 2
        overlaps[:, 6] += prior[:, 6] * flux * np.log(EXPONENTIAL / galaxies.slope)
        normal = normal * (1 + 1e-4 * np.eye(7)) + prior[:, None] * np.eye(7)
        step = np.linalg.solve(normal, overlaps[..., None])[..., 0]
        galaxies = _stepped(replace(galaxies, flux=flux), step, pixels, half, variance)

    terms = convolved(fit.renderer.points(galaxies, half), galaxies)
    design = weighted(terms)
    overlaps = (design * target).sum(2, float)
    flux = overlaps[:, 0] / (np.square(design).sum((1, 2), float) + TINY)
    galaxies = replace(galaxies, flux=flux)
    squares = np.square(target - flux[:, None, None].astype(REAL) * design[:, :1])[:, 0]
    profile = terms[:, 0].reshape(count, -1)
    is_under = (profile > UNDER * profile.max(1, keepdims=True)) & (weights[:, 0] > 0)
    noise = is_under.sum(1) / fit.noise.correlation
    misfit = (squares * is_under).sum(1) - noise - 2 * np.sqrt(2 * noise)
    return galaxies, Merits(before - squares.sum(1), misfit.clip(0), flux * overlaps[:, 0])


def _stepped(
    galaxies: StarList, step: Array, pixels: Array, half: int, variance: float
) -> StarList:
    """Apply a solution of `_fit_patches`. A galaxy stays on its pixel, and within its square."""
    changes = step[:, 1:] / np.maximum(step[:, :1], 0.5 * np.abs(galaxies.flux[:, None]) + TINY)
    xy = (galaxies.xy + changes[:, :2]).clip(pixels - 0.499, pixels + 0.499)
    values, axes = np.linalg.eigh(galaxies.moments + changes[:, [[2, 4], [4, 3]]])
    values = values.clip(1e-3 * variance, (half / 2.5) ** 2)
    moments = (axes * values[:, None]) @ axes.swapaxes(1, 2)
    slope = (galaxies.slope * np.exp(changes[:, 5].clip(-SLOPE_SCATTER, SLOPE_SCATTER))).clip(
        *SLOPES
    )
    return replace(galaxies, xy=xy, moments=moments, slope=slope)
