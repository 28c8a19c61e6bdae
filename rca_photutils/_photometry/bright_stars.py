"""Saturated stars, and the glare of bright ones."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .exposure import Exposure
from .rendering import Renderer
from .star_list import SATURATED, StarList

BRIGHTEST_WINGS = 0.2  # times the flux over the radius squared: above Webb's and Roman's spikes
GLARING = 100  # stars; the wings of the rest do not pass for stars


def saturated_stars(exposure: Exposure, renderer: Renderer) -> StarList:
    """Return a star for each patch of saturated pixels, with a rough flux."""
    x, y, radius, area = exposure.saturated_discs.T
    # A star clips out to where the PSF encloses as many pixels as its core has lost.
    lost = np.minimum(area, np.pi * radius**2).astype(int)
    profile = np.sort(renderer.whole.ravel())[::-1]
    level = profile[lost.clip(max=len(profile) // 4)].clip(1e-4 * profile[0])
    stars = StarList.at(np.c_[x, y], exposure.data.max() / level)
    return replace(stars, row=np.full(len(stars), SATURATED))


def one_to_a_hole(stars: StarList, renderer: Renderer, exposure: Exposure) -> StarList:
    """Replace the stars in each saturated core by one, if the fit has broken it up."""
    discs = exposure.saturated_discs
    seeds = saturated_stars(exposure, renderer)
    is_kept = np.ones(len(stars), bool)
    is_renewed = np.zeros(len(discs), bool)
    for hole, inside in enumerate(KDTree(stars.xy).query_ball_point(discs[:, :2], discs[:, 2])):
        is_whole = len(inside) == 1 and stars.flux[inside[0]] > 0
        if not (is_whole or stars.is_listed[inside].any()):
            is_kept[inside] = False
            seeds.flux[hole] = max(seeds.flux[hole], stars.flux[inside].sum())
            is_renewed[hole] = True
    return stars[is_kept] + seeds[is_renewed] if is_renewed.any() else stars


def outside_holes(stars: StarList, exposure: Exposure) -> StarList:
    """Drop the peaks in a saturated core, which has its star already."""
    discs = exposure.saturated_discs
    if not len(discs):
        return stars
    distance, nearest = KDTree(discs[:, :2]).query(stars.xy)
    return stars[distance > discs[nearest, 2]]


def without_glare(stars: StarList, renderer: Renderer) -> StarList:
    """Drop the stars that are so faint beside a brighter one that they may be its wings."""
    brightest = stars.brightest(GLARING)
    squares = ((stars.xy[:, None] - brightest.xy) ** 2).sum(2)
    squares = np.where(squares > 0, squares + renderer.area, np.inf)
    glare = (BRIGHTEST_WINGS * brightest.flux / squares).max(1, initial=0)
    return stars[(stars.flux * renderer.typical.max() >= glare) | (stars.row == SATURATED)]
