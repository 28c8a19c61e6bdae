"""Galaxies and knots of nebula, which the fit takes apart into swarms of point sources."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import gammaln

from .._numerics.arrays import Array
from .._numerics.harmonics import linked
from .quality import Quality
from .star_list import StarList

LINK_FWHMS = 1.8  # the fit spaces a swarm's members more closely than this
SURROUNDINGS = 13  # cells: the side of the square in which the density of stars is judged
CHANCE = 1e-3  # a group that is rarer than this among such stars is one source,
FALSE_SHARE = 0.15  # and so are commoner ones, if no more than this share of them can be chance
MOST_DENSITY = 0.5  # per link's area: at one, chance links all the stars together
STAR_LIGHT = 0.8  # of the light at its place; pieces of galaxies were measured to have under 0.6
WIDER = 0.1  # a source that is surely this much wider than the PSF is extended
PAIR_FWHMS = 1.2  # the fit splits a small galaxy into pieces this close,
WIDE_SIGMA = 2.0  # which are still this much too wide


def sources_of(stars: StarList, quality: Quality, fwhm: float) -> Array:
    """Return, for each star, the brightest one of its swarm: itself if it is in none."""
    tree = KDTree(stars.xy)
    link = LINK_FWHMS * fwhm
    widths = -np.nan_to_num(quality.sharpness / quality.sharpness_err)
    # A piece of a swarm has only a part of the light at its place. A star beside one has it all.
    is_star = (quality.own_light > STAR_LIGHT) & (quality.sharpness_err < WIDER)
    is_star &= quality.sharpness > -WIDER
    pairs = tree.query_pairs(link, output_type="ndarray")
    group = linked(pairs[~is_star[pairs].any(1)], len(stars))
    size = np.bincount(group)
    order = np.lexsort((-stars.flux, group))
    leader = order[np.searchsorted(group[order], np.arange(len(size)))]

    density = np.zeros(len(size))
    np.maximum.at(density, group, _density(stars.xy, link))
    is_swarm = (size > 2) & _beyond_chance(size, density)

    # Two sources fit a double star, but leave a small galaxy too wide across the line between them.
    is_wide = np.bincount(group, widths) > WIDE_SIGMA * np.sqrt(size)
    distance = np.hypot(*(stars.xy - stars.xy[leader[group]]).T)
    is_tight = np.bincount(group, distance > PAIR_FWHMS * fwhm) == 0
    is_swarm |= (size > 1) & is_tight & is_wide
    return np.where(is_swarm[group], leader[group], np.arange(len(stars)))


def _density(xy: Array, link: float) -> Array:
    """Return the sources per link's area near each star.

    It is judged by how many cells of that area are empty, so that a swarm counts about once.
    """
    cells = ((xy - xy.min(0)) / (np.sqrt(np.pi) * link)).astype(int)
    occupied = np.zeros(cells.max(0) + 1)
    occupied[tuple(cells.T)] = 1
    share = ndimage.uniform_filter(occupied, SURROUNDINGS, mode="constant")[tuple(cells.T)]
    return -np.log1p(-share.clip(0, 0.99))


def _beyond_chance(size: Array, density: Array) -> Array:
    """Return which groups are too large for chance, by Borel's law for the sizes that it links."""
    log_chance = (size - 1) * np.log(density * size) - density * size - gammaln(size + 1)
    chance = np.where(density < MOST_DENSITY, np.exp(log_chance), 1)
    # The rule of Benjamini and Hochberg.
    ordered = np.sort(chance)
    passed = ordered[ordered < FALSE_SHARE * np.arange(1, len(size) + 1) / len(size)]
    return chance <= passed.max(initial=CHANCE)
