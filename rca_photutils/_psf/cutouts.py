"""Stars as plain arrays, so that a build need not wait for photutils to load."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._numerics.arrays import Array, Rows

if TYPE_CHECKING:
    from photutils.psf import EPSFStars


@dataclass(frozen=True)
class Cutouts(Rows):
    """Sky-subtracted stamps of one size."""

    data: Array  # [star, y, x], 0 where masked
    weights: Array  # 1 / sigma, 0 where masked
    centres: Array  # (x, y) within the stamp
    origins: Array  # (x, y) of the stamp's first pixel on the detector
    ids: Sequence[object] | Array

    @classmethod
    def of(cls, data: Array, error: Array, centres: Array, origins: Array, ids: Array) -> "Cutouts":
        """Take stamps that are NaN where they are masked, and their standard deviations."""
        usable = np.isfinite(data) & (error > 0)
        weights = 1 / np.where(usable, error, np.inf)
        return cls(np.where(usable, data, 0), weights, centres, origins, ids)

    @property
    def size(self) -> int:
        """The stamps' width in pixels."""
        return self.data.shape[2]

    def resized(self, size: int) -> "Cutouts":
        """Cut square stamps down about their middle, or pad them with masked pixels."""
        margin = (self.size - size) // 2
        kept = slice(max(margin, 0), self.size - max(margin, 0))
        padding = [(0, 0), *[(max(-margin, 0),) * 2] * 2]
        data, weights = (np.pad(a[:, kept, kept], padding) for a in (self.data, self.weights))
        return Cutouts(data, weights, self.centres - margin, self.origins + margin, self.ids)

    def to_photutils(self) -> "EPSFStars":
        """Return photutils' stars."""
        from photutils.psf import EPSFStar, EPSFStars

        stars = []
        for data, weights, centre, origin, label in zip(
            self.data, self.weights, self.centres, self.origins, self.ids, strict=True
        ):
            # Masking afterwards skips the slow interpolation with which photutils guesses a flux.
            star = EPSFStar(data, cutout_center=centre, origin=origin, id_label=label)
            star.weights = weights
            star.mask = weights == 0
            stars.append(star)
        return EPSFStars(stars)
