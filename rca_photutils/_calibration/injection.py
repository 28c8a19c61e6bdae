"""Artificial stars: where they go, their light and noise, and which of them were found again."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._detection.cutouts import cut
from .._io.image import Image
from .._numerics.arrays import Array
from .._photometry.exposure import prepare
from .._photometry.star_list import StarList

# Lengths are in sides of the PSF's noise-equivalent area, which is about 1.5 FWHM.
APART = 4.0  # between artificial stars of one trial
MATCH = 0.4  # between a star and its detection
AREAS_PER_STAR = 100  # so that a trial covers at most 1% of the image
MATCH_FACTOR = 2.0  # of flux: the usual 0.75 magnitudes
NEIGHBOURS = 20  # over which the density of stars is taken
EVEN_SHARE = 0.25  # of the stars are spread evenly, so that empty places are tried too
FAINTEST = 0.4  # of the flux at the limit, where no detection is within MATCH_FACTOR
NEAR_LIMIT = 10.0  # most stars are within this factor above the limit
BRIGHT_SHARE = 0.2  # of the stars are brighter than that, to check the bright fluxes too
PEAK_PIXELS = 15  # the brightest, where an error map's photon noise is plainest
MOST_PHOTONS = 1e15  # that NumPy can draw, nearly


def draw_fluxes(count: int, limit: float, real: Array, rng: np.random.Generator) -> Array:
    """Spread most fluxes evenly in magnitude near the limit, and the rest up to real ones."""
    knee = NEAR_LIMIT * limit
    brightest = max(np.percentile(real, 99), 2 * knee)
    levels = np.log([FAINTEST * limit, knee, brightest])
    return np.exp(np.interp(rng.random(count), [0, 1 - BRIGHT_SHARE, 1], levels))


def density(real: Array, xy: Array, shape: tuple[int, ...]) -> Array:
    """Return the number of ``real`` positions per pixel around each of ``xy``."""
    if len(real) < 2 * NEIGHBOURS:
        return np.full(len(xy), len(real) / np.prod(shape))
    # The nearest in a square, since the share of a square that is on the image is plain.
    reach = KDTree(real).query(xy, [NEIGHBOURS], p=np.inf)[0].clip(1)
    sides = np.minimum(xy + reach, np.subtract(shape[::-1], 0.5)) - np.maximum(xy - reach, -0.5)
    return (NEIGHBOURS - 1) / sides.prod(1)


def draw_positions(count: int, real: Array, image: Image, rng: np.random.Generator) -> Array:
    """Place stars as densely as the real ones lie, wherever the image has data nearby."""
    shape = image.data.shape
    is_known = np.isfinite(image.data)
    xy = np.zeros((0, 2))
    while len(xy) < 20 * count:
        more = rng.uniform(-0.5, np.subtract(shape[::-1], 0.5), (20 * count + 1000, 2))
        xy = np.r_[xy, more[cut(is_known, np.rint(more).astype(int), 2).any((1, 2))]]
    weights = density(real, xy, shape)
    weights = (1 - EVEN_SHARE) * weights / weights.sum() + EVEN_SHARE / len(xy)
    return rng.choice(xy, count, replace=False, p=weights)


def into_trials(xy: Array, area: float, pixels: int) -> list[Array]:
    """Share out the stars among images, on each of which they are few and far apart."""
    sizes = [0] * int(np.ceil(len(xy) * AREAS_PER_STAR * area / pixels))
    trial = np.full(len(xy), -1)
    tree = KDTree(xy)
    for star, place in enumerate(xy):
        taken = set(trial[tree.query_ball_point(place, APART * np.sqrt(area))].tolist())
        free = [index for index in range(len(sizes)) if index not in taken]
        if not free:
            free = [len(sizes)]
            sizes.append(0)
        trial[star] = min(free, key=sizes.__getitem__)
        sizes[trial[star]] += 1
    return [np.flatnonzero(trial == index) for index in np.unique(trial)]


def with_light(
    image: Image, light: Array, per_count: float, correlation: float, rng: np.random.Generator
) -> Image:
    """Return the image with more starlight and its photon noise, all in the image's unit.

    ``per_count`` is the variance of a unit of starlight beyond what the error map gives it.
    """
    light = light.astype(float)
    is_lit = light > 0
    error = image.error
    if error is not None and image.error_has_photons:
        in_map = _mapped_variance(image.data, error)
        per_count += in_map
        error = np.where(error > 0, np.hypot(error, np.sqrt(in_map * light * is_lit)), error)
        error = error.astype(np.float32)
    if per_count > 0:
        # White noise that spoils a flux as much as the image's correlated noise does.
        per_photon = per_count * correlation
        photons = (light[is_lit] / per_photon).clip(max=MOST_PHOTONS)
        light[is_lit] += per_photon * (rng.poisson(photons) - photons)
    data = image.data + light.astype(np.float32)
    if prepare(image).is_saturated.any():
        data = np.minimum(data, np.nanmax(image.data))
    return replace(image, data=data, error=error)


def _mapped_variance(data: Array, error: Array) -> float:
    """Return the variance that an error map gives to a unit of starlight, at the highest peaks."""
    is_known = np.isfinite(data) & (error > 0)
    light = data[is_known].astype(float)
    variance = error[is_known].astype(float) ** 2
    light -= np.median(light)
    peaks = light >= np.partition(light, -PEAK_PIXELS)[-PEAK_PIXELS]
    return max(float(np.median(variance[peaks] - np.median(variance)) / np.median(light[peaks])), 0)


def recovered(added: StarList, real: StarList, found: StarList, area: float) -> Array:
    """Return the row of ``found`` that is each added star, or -1.

    A detection belongs to the star at its place, added or real, that is nearest to it in flux.
    So a faint star that falls on a brighter one is lost.
    """
    both = added + real
    distance, near = KDTree(both.xy).query(found.xy, 4, distance_upper_bound=MATCH * np.sqrt(area))
    near = near.clip(max=len(both) - 1)
    ratios = found.flux.clip(1e-30)[:, None] / both.flux.clip(1e-30)[near]
    mismatch = np.where(np.isfinite(distance), np.abs(np.log(ratios)), np.inf)
    owner = near[np.arange(len(found)), mismatch.argmin(1)]
    rows = np.flatnonzero((mismatch.min(1) < np.log(MATCH_FACTOR)) & (owner < len(added)))
    rows = rows[np.argsort(-mismatch.min(1)[rows])]  # the best is assigned last, and stays
    result = np.full(len(added), -1)
    result[owner[rows]] = rows
    return result
