"""What is remembered of each frame while its pixels wait on disk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._io.image import Image
from .._io.units import PER_SECOND
from .._numerics.arrays import Array
from .._photometry.star_list import StarList
from .._psf.model import RCAPSF
from .transform import IDENTITY, Transform


@dataclass(frozen=True)
class Frame:
    """One image of a joint fit. The star list is on the first frame's pixels and flux scale."""

    # From a first look, in the frame's own pixels:
    image: Image  # without its pixels
    shape: tuple[int, ...]
    unit: float  # of its `Exposure`, and so of its stars' fluxes
    guides: StarList  # the bright sources that align it, brightest first
    guide_error: Array  # of their positions
    stars: StarList  # the guides that are surely stars
    covariance: Array  # of the Gaussian that resembles them
    fwhm: float
    index: int = 0  # among the user's images
    label: Any = None  # for tables
    psf: "RCAPSF | None" = None  # once it is given or fitted

    # From the alignment:
    is_first: bool = False  # so that its pixels and flux scale are the list's
    transform: Transform = IDENTITY
    scale: float = 1.0  # the flux here of a star of unit flux in the list

    # From its fit, in the image's unit:
    total: float = np.nan  # flux_total over flux
    sky: float = np.nan
    faint_err: float = np.nan  # the error that the sky's noise gives an isolated star's flux
    per_count: float = np.nan  # the variance that one count of starlight adds

    @property
    def counts(self) -> float:
        """Roughly, its counts for a star of unit flux in the list."""
        return self.scale * self.unit

    @property
    def seconds(self) -> float:
        """Its exposure time, or one if the pixels are rates. NaN if that is unknown."""
        is_rate = PER_SECOND.search((self.image.unit or "").lower())
        return 1.0 if is_rate else self.image.seconds or np.nan

    @property
    def depth(self) -> float:
        """In proportion to the squared signal-to-noise ratio of a faint star."""
        return float(self.scale**2 / np.sqrt(np.linalg.det(self.covariance)))

    @property
    def fwhm_in_list(self) -> float:
        """Its FWHM, in the first frame's pixels."""
        return self.fwhm / self.transform.magnification

    def in_list(self, stars: StarList) -> StarList:
        """Take stars from this frame's pixels and flux scale to the list's."""
        xy, matrix = self.transform.to_list(stars.xy), np.linalg.inv(self.transform.matrix)
        return _moved(stars, xy, matrix, 1 / self.scale)

    def from_list(self, stars: StarList) -> StarList:
        """Take stars from the list's pixels and flux scale to this frame's."""
        return _moved(stars, self.transform.to_frame(stars.xy), self.transform.matrix, self.scale)


def _moved(stars: StarList, xy: Array, matrix: Array, scale: float) -> StarList:
    moments = (stars.moments.reshape(-1, 4) @ np.kron(matrix, matrix).T).reshape(-1, 2, 2)
    return replace(stars, xy=xy, listed_xy=xy, flux=stars.flux * scale, moments=moments)


def by_filter(frames: Sequence[Frame]) -> dict[str, list[int]]:
    """Return the frames' places in the sequence, under the suffix of each filter's columns."""
    groups: dict[str, list[int]] = {}
    for number, frame in enumerate(frames):
        name = frame.image.filter
        suffix = "" if name == frames[0].image.filter else f"_{name or 'unknown'}"
        groups.setdefault(suffix, []).append(number)
    return groups


def typical_fwhm(frames: Sequence[Frame]) -> float:
    """Return the median FWHM, in the first frame's pixels."""
    return float(np.median([frame.fwhm_in_list for frame in frames]))


def covering_grid(frames: Sequence[Frame]) -> tuple[Array, tuple[int, ...]]:
    """Return the lowest pixel ``(x, y)`` and the shape of the first frame's grid, grown to all."""
    corners = []
    for frame in frames:
        ny, nx = frame.shape
        outline = np.array([[0, 0], [nx - 1, 0], [0, ny - 1], [nx - 1, ny - 1]], float)
        corners.append(frame.transform.to_list(outline))
    low, high = np.floor(np.min(corners, (0, 1))), np.ceil(np.max(corners, (0, 1)))
    return low, tuple((high - low + 1).astype(int)[::-1].tolist())
