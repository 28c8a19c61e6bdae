"""Which stars may be parts of one source: the fit covers any light with stars, if it must."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import gammaln

from .._numerics.arrays import TINY, Array
from .._numerics.harmonics import linked
from .quality import Quality
from .star_list import UNLISTED, StarList

LINK_FWHMS = 1.8  # such stars lie closer together than this,
STAR_LIGHT = 0.8  # and each has less than this share of the light at its place
WIDER = 0.1  # a source whose width surely differs this much from the PSF's is no star
SURROUNDINGS = 13  # cells: the side of the square in which the density of stars is judged
CHANCE = 1e-3  # a group that is rarer than this among such stars is one source
HOST_SIGMAS = 3.0  # how far a galaxy reaches
RESOLVED_SIGMA = 15.0  # most parts are below this, in 99% of the galaxies on ten frames


def _is_part(stars: StarList, quality: Quality) -> Array:
    is_narrow = (quality.sharpness > -WIDER) & (quality.sharpness_err < WIDER)
    return ~(is_narrow & (quality.own_light > STAR_LIGHT)) & (stars.row == UNLISTED)


def _links(stars: StarList, quality: Quality, fwhm: float) -> tuple[Array, Array]:
    """Return the fainter and the brighter of each pair whose fainter one may be a part."""
    pairs = KDTree(stars.xy).query_pairs(LINK_FWHMS * fwhm, output_type="ndarray")
    fainter, brighter = np.take_along_axis(pairs, stars.flux[pairs].argsort(1), 1).T
    is_part = _is_part(stars, quality)
    return fainter[is_part[fainter]], brighter[is_part[fainter]]


def summits(stars: StarList, quality: Quality, fwhm: float) -> Array:
    """Return the source that each reaches, by going to its brightest neighbour again and again."""
    fainter, brighter = _links(stars, quality, fwhm)
    order = np.argsort(stars.flux[brighter])
    leader = np.arange(len(stars))
    leader[fainter[order]] = brighter[order]
    while (leader[leader] != leader).any():
        leader = leader[leader]
    return leader


def swarms(stars: StarList, quality: Quality, significance: Array, fwhm: float) -> Array:
    """Return the brightest member of each source's swarm, or else -1.

    A swarm is a group that is too large to be chance, by Borel's law for the sizes that it links.
    """
    group = linked(np.transpose(_links(stars, quality, fwhm)), len(stars))
    size = np.bincount(group)[group]
    density = np.zeros(len(stars))
    np.maximum.at(density, group, _density(stars.xy, LINK_FWHMS * fwhm))
    density = density[group].clip(max=1)  # from there on, chance links all the stars together
    log_chance = (size - 1) * np.log(density * size) - density * size - gammaln(size + 1)
    order = np.lexsort((-stars.flux, ~_is_part(stars, quality), group))
    leader = order[np.searchsorted(group[order], group)]
    # A cluster's stars are each well needed. So are the parts of a bright trail, but in one line.
    is_line = merged(stars, leader).variances[0][leader] < (fwhm / 2) ** 2
    is_faint = 2 * np.bincount(group, significance > RESOLVED_SIGMA)[group] <= size
    is_swarm = (size > 2) & (log_chance < np.log(CHANCE)) & (density < 0.5) & (is_line | is_faint)
    # A star whose wings are a swarm still has all the light at its own place.
    leader = np.where(is_swarm & _is_part(stars, quality), leader, -1)

    # What a galaxy's profile leaves of it belongs to it too.
    is_lump = (quality.own_light < 0.5) & (significance < RESOLVED_SIGMA) & (leader < 0)
    lumps = np.flatnonzero(is_lump & _is_part(stars, quality) & ~stars.is_galaxy)
    galaxies = np.flatnonzero(stars.is_galaxy)
    if len(galaxies):
        hosts = galaxies[KDTree(stars.xy[galaxies]).query(stars.xy[lumps])[1]]
        offsets = (stars.xy[lumps] - stars.xy[hosts])[..., None]
        moments = stars.moments[hosts] + fwhm**2 / (8 * np.log(2)) * np.eye(2)
        is_on = (offsets * np.linalg.solve(moments, offsets)).sum((1, 2)) < HOST_SIGMAS**2
        lumps, hosts = lumps[is_on], hosts[is_on]
        leader[lumps] = leader[hosts] = np.where(leader[hosts] < 0, hosts, leader[hosts])
    return leader


def _density(xy: Array, link: float) -> Array:
    """Return the sources per link's area near each star.

    It is judged by how many cells of that area are empty, so that a swarm counts about once.
    """
    cells = np.rint((xy - (xy.min(0) + xy.max(0)) / 2) / (np.sqrt(np.pi) * link)).astype(int)
    cells -= cells.min(0)
    occupied = np.zeros(cells.max(0) + 1)
    occupied[tuple(cells.T)] = 1
    share = ndimage.uniform_filter(occupied, SURROUNDINGS, mode="constant")[tuple(cells.T)]
    return -np.log1p(-share.clip(0, 0.99))


def merged(stars: StarList, leader: Array) -> StarList:
    """Give each leader the flux, the centre and the second moments of its whole group."""
    flux = stars.flux.clip(TINY)
    total = np.bincount(leader, flux, len(stars))

    def mean(values: Array) -> Array:
        columns = values.reshape(len(stars), -1).T * (flux / total[leader])
        means = [np.bincount(leader, column, len(stars)) for column in columns]
        return np.transpose(means).reshape(values.shape)

    centres = mean(stars.xy)
    offsets = stars.xy - centres[leader]
    moments = mean(stars.moments + offsets[:, None] * offsets[..., None])
    return replace(stars, xy=centres, flux=total, moments=moments)
