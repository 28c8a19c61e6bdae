"""The stars of a fit that can teach it the PSF, cut out with their neighbours subtracted."""

import numpy as np
from scipy.spatial import KDTree

from .._detection.cutouts import cut
from .._numerics.robust import MAD_TO_SIGMA, SURE_SIGMA
from .._psf.stars import Cutouts
from .fit import Fit
from .quality import measure_quality
from .search import SPARSE, grid_of
from .star_list import StarList

PSF_STARS = 500  # more take longer, and the PSF's errors are already below the photons'
CANDIDATES_PER_STAR = 3  # in a crowd, two in three may be blended
OWN_LIGHT = 0.85  # the errors of the rest are then under 1% of the star
STAR_LIKE = 0.15  # the sharpness within which the stars' own is sought
BRIGHTEST = 50  # stars, which judge the crowding
CROWDED = 0.05  # neighbours' light in a bright star's stamp, as a share of its own
LEAST_SCATTER = 0.025  # in sharpness: about a first PSF's error in size
CHANCE = 0.05  # a neighbour that is less likely than this may be a part of the star
NEIGHBOUR_ERROR = 0.05  # the share of a neighbour's light that may be wrongly subtracted


def clean_stars(fit: Fit, most: int) -> StarList:
    """Return the brightest sources that are unsaturated, apart, whole and of the stars' size."""
    stars = fit.stars[~fit.stars.is_galaxy].brightest(CANDIDATES_PER_STAR * most)
    stars = stars[stars.flux > SURE_SIGMA * fit.faint_error]
    quality = measure_quality(fit, stars)
    whole = quality.pixels > 0.85 * (2 * fit.renderer.core_half + 1) ** 2
    clean = whole & ~quality.is_saturated & (quality.own_light > OWN_LIGHT)
    if not clean.any():
        return stars[clean]
    likely = clean & (np.abs(quality.sharpness) < STAR_LIKE)
    likely = likely if likely.sum() > clean.sum() / 20 else clean
    offset = np.abs(quality.sharpness - np.median(quality.sharpness[likely]))
    scatter = max(MAD_TO_SIGMA * np.median(offset[likely]), LEAST_SCATTER)
    clean &= offset < 3 * np.hypot(scatter, quality.sharpness_err)
    return stars[np.flatnonzero(clean)[:most]]


def without_companions(fit: Fit, stars: StarList) -> StarList:
    """Return the fit's sources, less the faint ones that are too near these stars for chance.

    Those may make up for the PSF's errors. If they were subtracted, a new PSF would keep them.
    """
    sources = fit.stars
    distance, nearest = KDTree(stars.xy).query(sources.xy)
    brighter = len(sources) - sources.flux.argsort().argsort()
    crowding = sources.values_on(grid_of(fit, 0).crowding(sources), fit.shape) / fit.renderer.area
    expected = crowding * brighter / len(sources) * np.pi * distance**2
    is_faint = sources.flux < (1 - OWN_LIGHT) * stars.flux[nearest]
    return sources[~(is_faint & (expected < CHANCE) & (distance < fit.renderer.half))]


def cut_out(fit: Fit, stars: StarList, half: int) -> Cutouts:
    """Cut stamps from the image less the sky and all the other stars."""
    pixels = stars.pixels
    own = fit.renderer.stamps(stars, half) * stars.flux[:, None, None]
    # Only as much of a star was subtracted as stands out from the noise.
    rings = np.abs(np.indices(own.shape[1:]) - half).max(0)
    own *= rings <= fit.renderer.reach(stars)[:, None, None]
    light = cut(fit.light, pixels, half)
    variance = cut(fit.noise.sky, pixels, half) + fit.noise.per_count * light.clip(0)
    variance = variance + (NEIGHBOUR_ERROR * (light - own)) ** 2
    data = np.where(
        cut(fit.exposure.is_usable, pixels, half), cut(fit.residual, pixels, half) + own, np.nan
    )
    unit = fit.exposure.unit
    origins = pixels - half
    ids = np.arange(1, len(stars) + 1)
    error = np.sqrt(variance) * unit
    return Cutouts.of(data * unit, error, stars.xy - origins, origins, ids, fit.noise.correlation)


def is_crowded(fit: Fit, stars: StarList) -> bool:
    """Whether the stamps of the brightest of these stars hold much of other stars' light."""
    if not len(stars):
        return False
    stars = stars[np.arange(min(len(stars), BRIGHTEST))]
    if np.median(stars.values_on(grid_of(fit, 0).crowding(fit.stars), fit.shape)) < SPARSE:
        return False  # so their neighbours are their own wings
    half = fit.renderer.half
    light = cut(fit.light, stars.pixels, half).sum((1, 2))
    return bool(
        np.median(light / stars.flux - fit.renderer.stamps(stars, half).sum((1, 2))) > CROWDED
    )
