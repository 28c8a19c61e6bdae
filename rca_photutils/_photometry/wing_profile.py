"""The round part of the wings, from how the light around bright stars falls from ring to ring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from .._detection.averages import middle_mean
from .._detection.mesh import even_points, octants
from .._numerics.arrays import Array
from .._numerics.profiles import radii
from .._numerics.robust import MAD_TO_SIGMA, PRESENT_SIGMA, RARE_SIGMA

RING_GROWTH = 1.2  # in radius: wings fall by less than half across a ring
OCTAVE = 4  # rings, over which the radius doubles
SAMPLES = 96  # pixels of each of the eight sectors of a ring
STEPS_PER_PX = 32  # of the table from which a round image is drawn
VARIETY = 0.05  # the share by which stars' profiles truly differ
DECLINE = 0.8  # of the light from ring to ring, as in wings that fall as the radius to the -3.2
USUAL_LIGHT = 0.005  # of the star's flux, in one outer ring: as for a mirror's diffraction
MOST_LIGHT = 1.0  # a halo that outshines the core is something else
GLOW_PRIOR = 0.03  # where stars are alike in flux, so that the two cannot be told apart, it is halo


@dataclass(frozen=True)
class Rings:
    """Rings about a star, each sampled at the same number of pixels."""

    offsets: Array  # [ring, sector, sample], as x + iy

    @classmethod
    def between(cls, inner: float, outer: float) -> "Rings":
        """Return rings that widen with their radius."""
        edges = np.geomspace(inner, outer, int(np.log(outer / inner) / np.log(RING_GROWTH)) + 1)
        angle, share = even_points(SAMPLES)
        radius = edges[:-1, None] + np.diff(edges)[:, None] * share
        return cls(octants((radius * np.exp(1j * np.pi / 4 * angle)).round()))

    @cached_property
    def radii(self) -> Array:
        """The mean radius of each ring."""
        return np.abs(self.offsets).mean((1, 2))

    @cached_property
    def half(self) -> int:
        """Half the side of the square that holds them."""
        return int(np.abs(self.offsets).max()) + 1

    def sectors(self, square: Array) -> Array:
        """Return the levels ``[ring, sector]`` of a centred square of this `half`, or NaN."""
        return middle_mean(square.take(self._indices), SAMPLES / 2)

    @cached_property
    def _indices(self) -> Array:
        side = 2 * self.half + 1
        return (self.offsets.imag * side + self.offsets.real).astype(int) + side**2 // 2

    def levels(self, square: Array) -> Array:
        """Return the level of each ring likewise."""
        return self.sectors(square).mean(1, dtype=float)

    def image(self, levels: Array) -> Array:
        """Return a round image with these levels."""
        is_known = np.isfinite(levels)
        if not is_known.any():
            return np.full(self.distances.shape, np.nan, np.float32)
        levels = np.interp(self.radii, self.radii[is_known], levels[is_known])
        # A cubic spline, which keeps its slope for a ring inside the first.
        levels = np.r_[3 * (levels[0] - levels[1]) + levels[2], levels]
        radius = np.log(np.arange(self._steps.max() + 1).clip(1) / STEPS_PER_PX)
        ring = np.interp(
            radius, np.log(np.r_[self.radii[0] / RING_GROWTH, self.radii]), range(len(levels))
        )
        curve = ndimage.map_coordinates(levels, [ring], np.float32, mode="nearest")
        return curve.take(self._steps)

    @cached_property
    def outside(self) -> Array:
        """Which pixels of `image` are not in the core that the rings surround."""
        return self.distances > self.radii[0] - 1

    @cached_property
    def _steps(self) -> Array:
        return np.rint(self.distances * STEPS_PER_PX).astype(int)

    @cached_property
    def distances(self) -> Array:
        """The radius of each pixel of `image`."""
        return radii((2 * self.half + 1,) * 2)


@dataclass(frozen=True)
class Profile:
    """The PSF's level in each ring."""

    heights: Array
    total_error: float
    seen_px: float  # the radius out to which they are measured, and not only foretold
    is_significant: bool  # whether the stars surely show light at the join and beyond


def measure_profile(
    rings: Rings, model: Array, flux: Array, sectors: Array, join_px: float
) -> Profile | None:
    """Return the profile, or None if it is too bright to be wings.

    ``sectors`` are the levels ``[star, ring, sector]`` that stars of the ``model`` leave. Comparing
    each ring with the next removes the sky.
    """
    places = rings.offsets.mean(2)
    slopes = _slopes(sectors, places, rings.radii > rings.radii[-1] / 3)
    sectors = sectors - (slopes.conj()[:, None, None] * places).real
    falls, variances = _over_sectors(-np.diff(sectors, axis=1))
    known = -np.diff(rings.levels(model))
    falls = falls + flux[:, None] * known
    falls, errors = _over_stars(falls, variances, flux)

    areas = np.pi * rings.radii[1:] * rings.radii[:-1]
    inside = int(np.searchsorted(rings.radii, join_px))
    is_significant = (falls / errors)[inside - 1 : inside + 3].sum() > RARE_SIGMA
    light, light_errors = _steadied(falls * areas, errors * areas, inside)
    if not light.sum() < MOST_LIGHT:
        return None
    heights = np.append(np.cumsum((light / areas)[::-1])[::-1], 0).clip(0)
    is_seen = (
        np.convolve(falls / errors, np.ones(OCTAVE))[OCTAVE - 1 :] > PRESENT_SIGMA * OCTAVE**0.5
    )
    seen = max(join_px, rings.radii[np.append(is_seen, False).argmin()])
    return Profile(heights, float(np.linalg.norm(light_errors)), seen, bool(is_significant))


def _steadied(light: Array, errors: Array, first: int) -> tuple[Array, Array]:
    """Weigh each ring's light, from the ``first`` on, against what the ring before foretells."""
    light, errors = light.copy(), errors.copy()
    for ring in range(max(first, 1), len(light)):
        before = np.clip(light[ring - 1], 0, 2 * USUAL_LIGHT)
        expected = DECLINE * min(before, USUAL_LIGHT)
        surprise = light[ring] - expected
        # What is plainly there, such as the edge of a reflection, needs no foretelling.
        plain = min(surprise**2 - (RARE_SIGMA * errors[ring]) ** 2, USUAL_LIGHT**2)
        prior = max((DECLINE * before) ** 2, plain)
        gain = prior / (prior + errors[ring] ** 2)
        light[ring] = expected + gain * surprise
        errors[ring] *= np.sqrt(gain)
    return light, errors


def _slopes(sectors: Array, places: Array, is_outer: Array) -> Array:
    """Fit a plane to the outer rings about each star, each ring with a level of its own."""
    sectors = np.ma.masked_invalid(sectors[:, is_outer])
    places = places[is_outer] + 0 * sectors
    places = (places - places.mean(2, keepdims=True)).filled(0).reshape(len(sectors), -1)
    design = np.stack([places.real, places.imag], -1)
    slopes = np.linalg.pinv(design) @ sectors.filled(0).reshape(len(sectors), -1, 1)
    return slopes[..., 0] @ (1, 1j)


def _over_sectors(falls: Array) -> tuple[Array, Array]:
    """Return each star's falls ``[star, ring]``, and their variance as the sectors show it."""
    middle = middle_mean(falls, 3)
    spread = middle_mean(np.abs(falls - middle[..., None]), 3)
    return middle, (MAD_TO_SIGMA * spread) ** 2 / np.isfinite(falls).sum(2).clip(1)


def _over_stars(falls: Array, variances: Array, flux: Array) -> tuple[Array, Array]:
    """Return the part of ``[star, ring]`` that follows the flux, per unit of it, and its error.

    The sky may curve about all the stars alike, as where a cluster's glow peaks. That adds the
    same counts whatever their flux.
    """
    is_known = np.isfinite(falls).T
    falls, variances = np.nan_to_num(falls.T), np.nan_to_num(variances.T)
    design = np.c_[flux, np.ones(len(flux))]
    mean = np.nan_to_num(middle_mean(np.where(is_known, falls / flux, np.nan)[:, :5]))
    misfit = falls - mean[:, None] * flux
    for _ in range(5):
        usual = middle_mean(np.where(is_known, np.abs(misfit), np.nan), 3)
        usual = (MAD_TO_SIGMA * np.nan_to_num(usual, nan=1e9)[:, None]) ** 2 + 1e-12
        variance = np.maximum(variances, usual) + (VARIETY * mean[:, None] * flux) ** 2
        weights = is_known * flux**2 / (variance + misfit**2 / 4)
        # No star outweighs the next, so that a nebula about one is not taken for its wings.
        weights = np.minimum(weights, np.sort(weights)[:, -2:-1]) / flux**2
        normal = np.einsum("rs,si,sj->rij", weights, design, design)
        covariance = np.linalg.inv(normal * (1 + np.diag([0, GLOW_PRIOR])) + 1e-30 * np.eye(2))
        terms = (covariance @ ((weights * falls) @ design)[..., None])[..., 0]
        mean = terms[:, 0]
        misfit = falls - terms @ design.T
    return mean, np.sqrt(covariance[:, 0, 0])
