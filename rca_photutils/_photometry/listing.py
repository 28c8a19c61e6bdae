"""A user's catalogue among the stars that the fit has found."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._base.errors import warn
from .._base.limits import MIN_STARS
from .._numerics.arrays import Array
from . import flags, steps
from .star_list import StarList

OFFSET_REACH_PX = 12  # how far a catalogue's offset is sought
OFFSET_FWHMS = 0.08  # this much costs a fixed flux 1%
LEAST_OFFSET_PX = 0.15  # the centre of an undersampled PSF is no better defined
CHECKED_STARS = 500  # the brightest are enough to find it, and quick
WIDEST = 2.0  # of the PSF's width. A wider source is a galaxy, and what is listed lies in it.
CENTRE_FWHMS = 0.3  # a listed source that is further from a galaxy's centre lies in it


def first_of_repeats(xy: Array, fwhm: float) -> Array:
    """Return, for each position, the first one that is the same source."""
    radius = steps.CLOSEST_FWHMS * fwhm
    # Rows in one small cell are merged first, so that a heap of them makes no heap of pairs.
    cells = np.floor(xy / (radius / 2)).astype(np.int64)
    _, firsts, inverse = np.unique(cells @ (1, 2**32), return_index=True, return_inverse=True)
    pairs = np.sort(firsts[KDTree(xy[firsts]).query_pairs(radius, output_type="ndarray")], 1)
    first = np.arange(len(xy))
    for earlier, later in pairs[np.argsort(pairs[:, 0], kind="stable")].tolist():
        if first[earlier] == earlier and first[later] == later:
            first[later] = earlier
    return first[firsts[inverse]]


def without_repeats(listed: StarList, fwhm: float) -> StarList:
    """Return the stars to fit: the first row of each source."""
    return listed[np.unique(first_of_repeats(listed.xy, fwhm))]


def listed_rows(table: Table, listed: StarList, fwhm: float) -> Table:
    """Return a row for each listed star, from a table that begins with those `without_repeats`."""
    first = first_of_repeats(listed.xy, fwhm)
    table = table[np.unique(first, return_inverse=True)[1]]
    table["flags"][first != np.arange(len(first))] |= flags.REPEATED
    table.add_column(listed.row + 1, 0, "id")
    return table


def listed_first(found: StarList, listed: StarList, fwhm: float) -> StarList:
    """Put the listed stars first, each in place of the star that was found there, if any."""
    if not len(found):
        return listed
    distance, nearest = KDTree(found.xy).query(listed.xy)
    is_mutual = KDTree(listed.xy).query(found.xy)[1][nearest] == np.arange(len(listed))
    reach = np.where(listed.is_fixed, steps.CLOSEST_TO_FIXED_FWHMS * fwhm, steps.bound(fwhm))
    found_at = found[nearest]
    widths = found_at.widths(fwhm)
    # A galaxy is the listed source only if it is small, and centred on it.
    reach = np.where(found_at.is_galaxy, CENTRE_FWHMS * fwhm * (widths < WIDEST), reach)
    matched = is_mutual & (distance < reach)
    xy = np.where((matched & ~listed.is_fixed)[:, None], found.xy[nearest], listed.xy)
    moments = found_at.moments * matched[:, None, None]
    listed = replace(
        listed, xy=xy, flux=found_at.flux * matched, moments=moments, slope=found_at.slope
    )
    return listed + found[np.setdiff1d(np.arange(len(found)), nearest[matched])]


def offset_votes(listed: Array, found: Array, reach: float, tolerance: float) -> tuple[Array, int]:
    """Return the offsets to nearby found positions that most agree on, and how many were tried."""
    distance, nearest = KDTree(found).query(listed, 4, distance_upper_bound=reach)
    is_near = np.isfinite(distance)
    offsets = found[nearest[is_near]] - listed[is_near.nonzero()[0]]
    if not len(offsets):
        return offsets, 0
    tree = KDTree(offsets)
    votes = tree.query_ball_point(offsets, tolerance, return_length=True)
    return offsets[tree.query_ball_point(offsets[votes.argmax()], tolerance)], len(offsets)


def check_positions(listed: StarList, found: StarList, fwhm: float, name: str) -> None:
    """Warn of a catalogue that is offset from the image's stars, or that misses them."""
    if len(listed) < 3 or not len(found):
        return
    bright = found.brightest(max(CHECKED_STARS, len(listed))).xy
    some = listed.xy[:: -(-len(listed) // (10 * CHECKED_STARS))]
    reach = OFFSET_REACH_PX + 2 * fwhm
    tolerance = max(0.3, fwhm / 5)
    agreeing, tried = offset_votes(some, bright, reach, tolerance)
    chance = tried * (tolerance / reach) ** 2
    is_on_star = KDTree(found.xy).query(some)[0] < steps.bound(fwhm)
    if len(agreeing) >= max(MIN_STARS, 5 + 5 * chance if len(some) > 10 else 0):
        dx, dy = np.median(agreeing, 0)
        error = 3 * agreeing.std(0).max() / np.sqrt(len(agreeing))
        if np.hypot(dx, dy) > max(OFFSET_FWHMS * fwhm, LEAST_OFFSET_PX, error):
            effect = "their fluxes are too low" if listed.is_fixed.any() else "some may be missed"
            warn(
                f"The stars of {name} lie ({dx:+.2f}, {dy:+.2f}) pixels from their listed "
                f"positions, so {effect}. Check the catalogue's `origin`, or the WCS."
            )
    elif len(some) >= 10 and is_on_star.mean() < 0.15:
        warn(
            f"Only {is_on_star.mean():.0%} of the catalogue's positions have a source in {name}. "
            "Unless upper limits are wanted, check that it is of this field, and its `columns`."
        )
