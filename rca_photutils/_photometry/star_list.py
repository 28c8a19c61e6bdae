"""The sources that are being fitted: stars, and galaxies."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._detection.mesh import rescaled
from .._numerics.arrays import Array, Rows

UNLISTED = -1
SATURATED = -2  # unlisted, and started from a patch of saturated pixels
EXPONENTIAL = 1.5  # the usual slope of a galaxy


@dataclass(frozen=True)
class StarList(Rows):
    """One row per source."""

    xy: Array
    flux: Array
    row: Array  # in the user's catalogue, or else as above. Only UNLISTED sources are dropped.
    listed_xy: Array  # where it was listed, or first seen
    is_fixed: Array  # whether it stays there
    color: Array  # NaN if unknown
    moments: Array  # [source, 2, 2]: a galaxy's own, in square pixels. A star's are zero.
    slope: Array  # of a galaxy's profile: see `galaxy_profile`
    is_doubtful: Array  # whether a lumpy galaxy would explain it and its neighbours

    @classmethod
    def at(cls, xy: Array, flux: Array | float = 0.0) -> "StarList":
        """Return unlisted, free stars."""
        count = len(xy)
        xy = np.array(xy, float).reshape(count, 2)
        return cls(
            xy=xy,
            flux=np.zeros(count) + flux,
            row=np.full(count, UNLISTED),
            listed_xy=xy,
            is_fixed=np.zeros(count, bool),
            color=np.full(count, np.nan),
            moments=np.zeros((count, 2, 2)),
            slope=np.full(count, EXPONENTIAL),
            is_doubtful=np.zeros(count, bool),
        )

    @property
    def pixels(self) -> Array:
        """The whole pixel that holds each source."""
        return np.rint(self.xy).astype(int)

    @property
    def is_listed(self) -> Array:
        """Whether each source came from the user's catalogue."""
        return self.row >= 0

    @property
    def is_galaxy(self) -> Array:
        """Whether each source is wider than a point."""
        return self.moments[:, 0, 0] + self.moments[:, 1, 1] > 0

    @property
    def variances(self) -> Array:
        """The `moments` along the minor and the major axis, ``[2, source]``."""
        (xx, xy), (_, yy) = self.moments.transpose(1, 2, 0)
        return (xx + yy) / 2 + np.outer([-1, 1], np.hypot((xx - yy) / 2, xy))

    def widths(self, fwhm: float) -> Array:
        """Return about how many times wider each source looks than a star of this FWHM."""
        return np.sqrt(1 + self.variances.mean(0) * 8 * np.log(2) / fwhm**2)

    def values_in(self, image: Array) -> Array:
        """Return the pixel of an image that is nearest to each source."""
        x, y = self.pixels.clip(0, np.subtract(image.shape[::-1], 1)).T
        return image[y, x]

    def values_on(self, mesh: Array, shape: tuple[int, ...]) -> Array:
        """Interpolate, at each source, a mesh that covers an image of this shape."""
        places = rescaled(self.xy, shape, mesh.shape)
        return ndimage.map_coordinates(mesh, places.T[::-1], order=1, mode="nearest")

    def brightest(self, count: int) -> "StarList":
        """Return this many sources at most, the brightest first."""
        return self[np.argsort(-self.flux)[:count]]

    def with_rows(self, rows: Array, others: "StarList") -> "StarList":
        """Return the list with ``others`` in place of these rows."""
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(others))
        return (self + others)[order]

    def without(self, others: "StarList") -> "StarList":
        """Return the sources of which the ``others`` have none with the same place and flux."""
        if not len(others):
            return self
        ours, theirs = (
            each.xy[:, 0] + np.pi * each.xy[:, 1] + np.e * each.flux for each in (self, others)
        )
        theirs = np.sort(theirs)
        return self[theirs.take(np.searchsorted(theirs, ours), mode="clip") != ours]

    def shifted(self, offset: Array) -> "StarList":
        """Return the list on pixels of another origin."""
        return replace(self, xy=self.xy + offset, listed_xy=self.listed_xy + offset)


NO_STARS = StarList.at(np.zeros((0, 2)))
