"""Which row of a reference catalogue each star is."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._base.errors import NoStarsError
from .._io.placing import place
from .._numerics.arrays import Array
from .._photometry.measured import Measured

WCS_ERROR_PX = 12.0  # how far the reference's offset is sought
VOTING_STARS = 500
LEAST_VOTES = 3  # two pairs often agree by chance


@dataclass(frozen=True)
class Placed:
    """A reference's rows on one chip, moved onto its stars."""

    xy: Array
    rows: Array
    radius: float  # of a match

    @classmethod
    def of(cls, reference: Table, magnitudes: Array, chip: Measured) -> "Placed":
        """Place the rows, and take out the offset that the brightest agree on."""
        radius = max(1.0, chip.fwhm / 2)
        if "skycoord" in reference.colnames and chip.image.wcs is not None:
            reference = reference[["skycoord"]]  # any pixel positions are another image's
        blank = replace(chip.image, data=np.broadcast_to(np.float32(0), chip.shape))
        try:
            listed = place(replace(chip.chip, catalog=reference), blank)
        except NoStarsError:
            return cls(np.zeros((0, 2)), np.zeros(0, int), radius)
        stars = chip.bands[0].stars
        found = positions(stars)[np.argsort(-np.asarray(stars["flux"]))[:VOTING_STARS]]
        brightest = listed.xy[np.argsort(magnitudes[listed.rows])[:VOTING_STARS]]
        return cls(listed.xy + _offset(brightest, found, radius), listed.rows, radius)

    def values_at(self, xy: Array, values: Array) -> Array:
        """Return a column's value for each star, or NaN if no row is near it alone."""
        if not (len(self.rows) and len(xy)):
            return np.full(len(xy), np.nan)
        distance, nearest = KDTree(self.xy).query(xy)
        is_mutual = KDTree(xy).query(self.xy[nearest])[0] >= distance
        return np.where(is_mutual & (distance < self.radius), values[self.rows[nearest]], np.nan)


def _offset(listed: Array, found: Array, radius: float) -> Array:
    """Return the shift from listed to found positions that most pairs agree on."""
    distance, nearest = KDTree(found).query(listed, 4, distance_upper_bound=WCS_ERROR_PX)
    is_near = np.isfinite(distance)
    shifts = found[nearest[is_near]] - listed[is_near.nonzero()[0]]
    agreeing: list[int] = max(KDTree(shifts).query_ball_point(shifts, radius), key=len, default=[])
    return np.median(shifts[agreeing], 0) if len(agreeing) >= LEAST_VOTES else np.zeros(2)


def positions(table: Table) -> Array:
    """Return the rows' ``(x, y)``."""
    return np.nan_to_num(np.c_[table["x"], table["y"]])
