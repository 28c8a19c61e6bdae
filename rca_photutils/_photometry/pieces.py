"""A listed source that is a little wider than the PSF, which the fit takes apart into pieces."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from . import flags
from .listing import without_repeats
from .star_list import StarList
from .table import merge_swarms

WIDEST = 2.0  # of the PSF's width. A wider source is a galaxy, and what is listed lies in it.
CENTRE_FWHMS = 0.2  # how far a companion of 0.4 times its flux, at 0.7 FWHM, moves a star's centre


def with_own_pieces(table: Table, listed: StarList, fwhm: float) -> tuple[Table, Array]:
    """Give each listed source its pieces, if the catalogue's position is that of their centre.

    Return the table, which begins with the listed sources, and the row that each row went to.
    """
    listed = without_repeats(listed, fwhm)
    count = len(listed)
    rows = np.arange(len(table))
    swarm = np.asarray(table["source"])
    in_swarm = np.bincount(swarm)[swarm] > 1
    table = table.copy()
    table["source"] = _owners(table, listed, in_swarm, fwhm)

    whole = merge_swarms(table, fwhm)[:count]
    to_centre, to_star = (np.hypot(*(_xy(one) - listed.xy).T) for one in (whole, table[:count]))
    # A swarm is known to be one source. Otherwise only the catalogue's position says so.
    reach = to_star + fwhm * np.where(in_swarm[:count], CENTRE_FWHMS, -CENTRE_FWHMS / 2)
    is_whole = np.zeros(len(table), bool)
    is_whole[:count] = (to_centre < reach) & (1 - whole["sharpness"] < WIDEST)
    table["source"] = source = np.where(is_whole[table["source"]], table["source"], rows)

    table["flags"][source[source != rows]] |= flags.EXTENDED
    table = merge_swarms(table, fwhm)
    fixed = np.flatnonzero(listed.is_fixed)
    table["x"][fixed], table["y"][fixed] = listed.xy[fixed].T
    return table, source


def _owners(table: Table, listed: StarList, in_swarm: Array, fwhm: float) -> Array:
    """Return the listed row that each row may be a piece of, or else its own."""
    rows = np.arange(len(table))
    count = len(listed)
    swarm = np.asarray(table["source"])
    of_swarm = np.zeros(len(table), int)
    of_swarm[swarm[:count]] = rows[:count]
    has_one_listed = np.bincount(swarm[:count], minlength=len(table))[swarm] == 1
    distance, nearest = KDTree(listed.xy).query(_xy(table))
    is_near = (rows >= count) & (distance < fwhm) & ~in_swarm
    return np.select([is_near, has_one_listed], [nearest, of_swarm[swarm]], rows)


def _xy(table: Table) -> Array:
    return np.c_[table["x"], table["y"]]
