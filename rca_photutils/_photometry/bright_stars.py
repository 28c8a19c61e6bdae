"""Saturated stars, and the glare of bright ones."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .exposure import Exposure
from .fit import Fit
from .psf_stars import clean_stars
from .rendering import Renderer
from .star_list import SATURATED, StarList
from .wing_stars import clipped_stars
from .wings import MOST_STARS, learn_wings

SUSPECT = 5.0  # a peak below this many times the wings may be a ring that they still lack
BRIGHTEST_WINGS = 0.2  # times the flux over the radius squared: above Webb's and Roman's spikes
GLARING = 100  # stars; the wings of the rest do not pass for stars


def saturated_stars(exposure: Exposure, renderer: Renderer) -> StarList:
    """Return a star for each patch of saturated pixels, with a rough flux."""
    stars = clipped_stars(renderer, exposure.saturated_discs, exposure.data.max())
    return replace(stars, row=np.full(len(stars), SATURATED))


def is_in_glare(fit: Fit, contrast: float) -> Array:
    """Return which stars are fainter than this many times the wings beneath them."""
    stars = fit.stars
    wings = np.sqrt(fit.renderer.wing_power_at(stars))
    return (np.abs(stars.flux) * fit.renderer.typical.max() < contrast * wings) & ~stars.is_galaxy


def refit_wings(fit: Fit, rounds: int) -> None:
    """Learn the wings from the saturated stars and the clean ones."""
    before = fit.stars
    if fit.renderer.wings is None:
        fit.update(_without_glare(before, fit.renderer))
    stars = fit.stars
    is_clipped = stars.values_in(fit.exposure.is_saturated) | (stars.row == SATURATED)
    clean = clean_stars(fit, MOST_STARS)
    is_bright = (is_clipped | np.isin(stars.xy @ (1, 1j), clean.xy @ (1, 1j))) & ~stars.is_galaxy
    # Faint stars in the glare may be parts of the wings, so their light is put back.
    fit.update(stars[~is_in_glare(fit, SUSPECT) | is_bright])
    with fit.with_sky() as left:
        renderer, bright = learn_wings(fit.renderer, stars[is_bright], left, rounds)
    if renderer.wings is None:
        stars = before
    else:  # the saturated stars keep the flux and the place that their wings gave them
        is_refitted = is_bright & is_clipped & ~stars.is_listed
        stars = stars.with_rows(is_refitted, bright[is_refitted[is_bright]])
    fit.renderer = renderer
    fit.put(stars)
    fit.measure_glare()
    fit.weigh()


def _without_glare(stars: StarList, renderer: Renderer) -> StarList:
    """Drop the stars that are so faint beside a brighter one that they may be its wings."""
    brightest = stars.brightest(GLARING)
    squares = ((stars.xy[:, None] - brightest.xy) ** 2).sum(2)
    squares = np.where(squares > 0, squares + renderer.area, np.inf)
    glare = (BRIGHTEST_WINGS * brightest.flux / squares).max(1, initial=0)
    return stars[(stars.flux * renderer.typical.max() >= glare) | (stars.row == SATURATED)]
