"""The stars that show the wings, each fitted on its own."""

from dataclasses import dataclass, replace

import numpy as np

from .._detection.averages import middle_mean
from .._detection.cutouts import by_stamp_size, cut, paste
from .._field.wings import JOIN_START
from .._numerics.arrays import REAL, Array
from .._numerics.profiles import radii
from .rendering import Renderer
from .star_list import StarList

TYING_STARS = 16  # the brightest with a core; among fainter ones, galaxies may be the most
FLUX_ERROR = 0.1  # a saturated star waits until the wings give its flux this well
RIM_ERROR = 0.4  # of a flux from the rim of a saturated core, as measured on simulated frames
WING_STAMPS = 2  # the wings are fitted out to this many stamps, where the sky shows
MODEL_ERROR = 0.05  # of a pixel: enough that the rim of a saturated core does not decide alone


@dataclass(frozen=True)
class Residual:
    """An image less some stars, in units of its noise. Only the cutouts that are read are made."""

    image: Array  # NaN where it is unusable
    noise: float = 1.0
    saturation: float = np.inf
    light: tuple[tuple[Array, Array], ...] = ()  # the pixels and stamps that are added to it

    def less(self, renderer: Renderer, stars: StarList, sign: int = 1) -> "Residual":
        """Subtract stars, or with a negative ``sign`` put them back."""
        light = [(pixels, -sign * stamps) for pixels, stamps in renderer.lights(stars)]
        return replace(self, light=(*self.light, *light))

    def cut(self, pixels: Array, half: int) -> Array:
        """Return squares about these pixels, NaN where they are unusable or off the image."""
        squares = cut(self.image, pixels, half, np.nan).astype(REAL, copy=False)
        if self.saturation < np.inf:
            squares[squares >= self.saturation] = np.nan
        squares /= REAL(self.noise)
        for places, stamps in self.light:
            paste(squares, places, stamps, pixels - half)
        return squares


def clipped_stars(renderer: Renderer, discs: Array, peak: float) -> StarList:
    """Return a star of a rough flux for each of the `saturated_discs`, which clip at ``peak``."""
    x, y, radius, area = discs.T
    # A star clips out to where the PSF encloses as many pixels as its core has lost.
    lost = np.minimum(area, np.pi * radius**2).astype(int)
    profile = np.sort(renderer.whole.ravel())[::-1]
    level = profile[lost.clip(max=len(profile) // 4)].clip(1e-4 * profile[0])
    return StarList.at(np.c_[x, y], peak / level)


def refit_alone(renderer: Renderer, stars: StarList, left: Residual) -> tuple[StarList, Array]:
    """Refit each star on its own to what they all leave, and say which fluxes are sure."""
    blank_px = _unusable_radii(stars, left, 2 * renderer.half)
    halves = renderer.core_half + 2 + 4 * np.ceil(blank_px / 2).astype(int)
    # The core was learnt from the unsaturated stars, and has their noise.
    core_noise = 1 / (np.linalg.norm(stars.flux[blank_px == 0]) or np.inf)
    steps, errors = _steps(renderer, stars, left, halves, core_noise=core_noise)
    flux = np.maximum(stars.flux + steps[:, 0], stars.flux / 3)
    shift = steps[:, 1:3] / np.maximum(flux, stars.flux)[:, None]
    shift = shift.clip(-renderer.fwhm / 2, renderer.fwhm / 2)

    is_clipped = np.pi * blank_px**2 > renderer.area
    if renderer.wings and is_clipped.any():
        # A saturated core's rim gives a rough flux. The wings give a good one, but for their scale.
        clipped = np.flatnonzero(is_clipped)
        tying = np.flatnonzero(~is_clipped)[np.argsort(-flux[~is_clipped])[:TYING_STARS]]
        by_wings, errors[clipped] = _flux_by_wings(renderer, stars[clipped], left)
        by_wings = np.maximum(by_wings, stars.flux[clipped] / 3)
        by_rims = by_wings.sum() / flux[clipped].sum()
        ratios = np.divide(_flux_by_wings(renderer, stars[tying], left), flux[tying])
        scale = _wing_scale(by_rims, *ratios)
        flux[clipped] = by_wings / scale
        errors[clipped] /= scale
    return replace(stars, xy=stars.xy + shift, flux=flux), errors < FLUX_ERROR * flux


def _unusable_radii(stars: StarList, left: Residual, half: int) -> Array:
    """Return the radius of the disc about each star that is mostly unusable."""
    radius = radii((2 * half + 1,) * 2).ravel().round(6)
    order = np.argsort(radius)
    is_last = np.diff(radius[order], append=np.inf) > 0  # of the pixels at its radius
    is_lost = np.isnan(left.cut(stars.pixels, half)).reshape(len(stars), -1)[:, order]
    return radius[order][is_last][np.cumsum(is_lost - 0.5, 1)[:, is_last].argmax(1)]


def _flux_by_wings(renderer: Renderer, stars: StarList, left: Residual) -> tuple[Array, Array]:
    """Return the fluxes that the stars' wings alone give, and their errors."""
    halves = np.full(len(stars), WING_STAMPS * renderer.half)
    steps, errors = _steps(renderer, stars, left, halves, beyond_px=JOIN_START * renderer.half)
    return stars.flux + steps[:, 0], errors


def _wing_scale(by_rims: float, ratios: Array, errors: Array) -> float:
    """Return how much brighter the true wings are than the model's.

    The ``ratios`` are those of unsaturated stars, and ``by_rims`` is that of the saturated ones.
    """
    scale = by_rims = max(by_rims, 1 / 3)
    prior = 1 / (RIM_ERROR * by_rims) ** 2
    for _ in range(4):  # Cauchy's weights, against neighbours
        weights = 1 / (errors**2 + MODEL_ERROR**2 + (ratios - scale) ** 2 / 4)
        scale = (weights @ ratios + prior * by_rims) / (weights.sum() + prior)
    return max(scale, 1 / 3)


def _steps(
    renderer: Renderer,
    stars: StarList,
    left: Residual,
    halves: Array,
    beyond_px: float = 0.0,
    core_noise: float = 0.0,
) -> tuple[Array, Array]:
    """Return each star's change of flux and its shift times its flux, and the flux's error.

    Each has a level sky of its own, which cannot take the wings' light as the image's sky can.
    """
    steps = np.zeros((len(stars), 4))
    errors = np.zeros(len(stars))
    for members, half in by_stamp_size(stars.pixels, halves):
        design = renderer.jacobians(stars[members], half).reshape(len(members), 3, -1)
        design = np.concatenate([design, np.ones_like(design[:, :1])], 1).astype(float)
        misfit = left.cut(stars.pixels[members], half).reshape(len(members), -1)
        is_known = np.isfinite(misfit) & (radii((2 * half + 1,) * 2).ravel() >= beyond_px)
        misfit = np.nan_to_num(misfit)
        error = np.hypot(MODEL_ERROR * design[:, 0], core_noise)
        variance = 1 + (stars.flux[members, None] * error) ** 2
        weights = is_known / variance
        for _ in range(4):  # Cauchy's weights, against neighbours and bleeding
            weighted = design * weights[:, None]
            normal = weighted @ design.swapaxes(1, 2)
            covariance = np.linalg.inv(normal * (1 + 1e-9 * np.eye(4)) + 1e-30 * np.eye(4))
            step = covariance @ (weighted @ misfit[..., None])
            squares = (misfit - (step * design).sum(1)) ** 2 / variance
            scale = np.nan_to_num(middle_mean(np.where(is_known, squares, np.nan))).clip(0.5)
            weights = is_known / (variance * (scale[:, None] + squares / 8))
        steps[members] = step[..., 0]
        errors[members] = np.sqrt(np.abs(covariance[:, 0, 0]))
    return steps, errors
