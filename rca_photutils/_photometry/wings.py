"""Learning the PSF's wings from bright stars: a round profile, and the pattern upon it."""

from dataclasses import replace

import numpy as np

from .._base.limits import MIN_STARS
from .._detection.averages import middle_mean
from .._detection.cutouts import resized
from .._field.whole import sampled
from .._field.wings import JOIN_START, Wings, core_share
from .._numerics.arrays import REAL, Array
from .._numerics.robust import PRESENT_SIGMA
from .._psf.model import field_of
from .rendering import Renderer
from .star_list import StarList
from .wing_pattern import SCATTERS, agreed_pattern, stack_stars
from .wing_profile import Rings, measure_profile
from .wing_stars import Residual, refit_alone

MOST_STARS = 64  # the brightest; the rest add little, since weights go as the flux squared
LEAST_SNR = 50.0  # a fainter star's wings are lost in the noise
FIRST_ROUNDS = 3  # one for the profile, one for the pattern, and one to refit the stars to that
MORE_ROUNDS = 2  # follow while the brightest stars' fluxes
SETTLED = 0.05  # change by more than this
SPIKES = 0.03  # times the flux over the radius squared: the spikes of Webb, measured on its pupil
MOST_RADIUS_PX = 170  # bounds the time, for PSFs of ordinary width
LEAST_JOINS = 4  # the rings reach this many times beyond the core, to find the sky
FAINTEST = 0.1  # of the noise: the wings end where the brightest star's sink below this


def learn_wings(
    renderer: Renderer, stars: StarList, left: Array, rounds: int
) -> tuple[Renderer, StarList]:
    """Return the renderer with the wings that these stars show, and the stars as refitted.

    ``left`` is the image less all stars, in units of its noise, and NaN where it is unusable.
    """
    chosen = bright_enough(renderer, stars)
    bright = stars[chosen]
    renderer, bright = fit_wings(
        renderer, bright, Residual(left).less(renderer, bright, -1), rounds
    )
    xy, flux = stars.xy.copy(), stars.flux.copy()
    xy[chosen], flux[chosen] = bright.xy, bright.flux
    return renderer, replace(stars, xy=xy, flux=flux)


def bright_enough(renderer: Renderer, stars: StarList) -> Array:
    """Return the rows of the stars that may show wings, the brightest first."""
    rows = np.argsort(-stars.flux)[:MOST_STARS]
    return rows[stars.flux[rows] > LEAST_SNR * np.sqrt(renderer.area)]


def fit_wings(
    renderer: Renderer, stars: StarList, image: Residual, rounds: int
) -> tuple[Renderer, StarList]:
    """Fit these stars and their wings in turn, to an image that still holds them."""
    if len(stars) < MIN_STARS:
        return renderer.with_wings(None), stars
    bright = stars
    for count in range(rounds + MORE_ROUNDS):
        before = bright.flux
        bright, is_sure = refit_alone(renderer, bright, image.less(renderer, bright))
        wings = _improved(
            renderer, bright[is_sure].brightest(MOST_STARS), image.less(renderer, bright)
        )
        renderer = renderer.with_wings(wings)
        if wings is None:
            return renderer, stars
        change = np.abs(bright.flux / before - 1)[np.argsort(-bright.flux)[:MIN_STARS]].max()
        if count + 1 >= rounds and change < SETTLED:
            break
    return renderer, bright


def _improved(renderer: Renderer, stars: StarList, left: Residual) -> Wings | None:
    """Add what the stars, brightest first, leave in the image to the wings that were subtracted."""
    if len(stars) < MIN_STARS:
        return None
    join = renderer.half + 0.5
    reach = min(np.sqrt(SPIKES * stars.flux[0]), MOST_RADIUS_PX, max(renderer.shape) / 2)
    rings = Rings.between(JOIN_START * join, max(reach, LEAST_JOINS * join))
    model = resized(renderer.whole, rings.half)
    sectors = np.array(
        [rings.sectors(left.cut(pixel[None], rings.half)[0]) for pixel in stars.pixels]
    )
    profile = measure_profile(rings, model, stars.flux, sectors, join)
    # However roughly wings are known, a star that is still bright where its stamp ends needs them.
    is_needed = renderer.wings or stars.flux[0] * rings.levels(model)[0] > PRESENT_SIGMA
    if profile is None or not (is_needed or profile.is_significant):
        return None
    whole = rings.image(profile.heights).clip(0)
    scatter = SCATTERS[1]
    if renderer.wings:  # or else the saturated stars' fluxes are still too rough
        stack = stack_stars(rings, model, stars, left, middle_mean(sectors))
        known = rings.outside * (model - rings.image(rings.levels(model)))
        whole = (whole + agreed_pattern(stack, known, whole)).clip(0)
        scatter = stack.scatter

    # A core that was learnt over a sky of its own lacks the level on which it stands.
    axis = np.arange(-rings.half, rings.half + 1)
    plain = replace(field_of(renderer.psf), wings=None)
    (core,) = sampled(plain, np.array([renderer.shape[::-1]]) // 2, axis, axis)
    pedestal = profile.heights[0] - rings.levels(core)[0]
    share = core_share(rings.distances, join)
    light = share * pedestal + (1 - share) * whole
    radius = rings.distances[light * stars.flux[0] > FAINTEST].max(initial=2 * join)
    half = int(min(radius + 1, rings.half))
    light = resized(light * (rings.distances <= half), half).astype(REAL)
    # Wings fall as about r**-3, which leaves as much light beyond a radius as in the octave within.
    is_last = (rings.distances > profile.seen_px / 2) & (rings.distances <= profile.seen_px)
    unseen = (share * (core + pedestal) + (1 - share) * whole)[is_last].sum()
    return Wings(light, join, scatter, float(np.hypot(profile.total_error, unseen)))
