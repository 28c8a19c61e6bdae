"""What calibration needs to know of a chip that has been measured."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from astropy.table import Table

from .._io.chips import Chip
from .._io.image import Image
from .._numerics.arrays import Array
from .._psf.model import RCAPSF


class MeasuredBand(Protocol):
    """A chip's field in one filter."""

    @property
    def stars(self) -> Table:
        """Every source, listed or not."""

    @property
    def image(self) -> Image:
        """What the header of its first frame says."""

    @property
    def total(self) -> float:
        """``flux_total`` over ``flux``."""

    @property
    def suffix(self) -> str:
        """That of its columns in the chip's table."""


class MeasuredChip(Protocol):
    """One chip's photometry, in its image's unit."""

    @property
    def table(self) -> Table:
        """Its rows."""

    @property
    def bands(self) -> Sequence[MeasuredBand]:
        """Its filters. Only a joint fit has several."""

    @property
    def chip(self) -> Chip:
        """Its names."""

    @property
    def image(self) -> Image:
        """What its header says. The pixels may be gone."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its pixels."""

    @property
    def psf(self) -> RCAPSF:
        """The model that it was measured with."""

    @property
    def fwhm(self) -> float:
        """That of its PSF, in pixels."""

    @property
    def note(self) -> str:
        """What was assumed and found, for the user."""

    @property
    def labels(self) -> dict[str, Any]:
        """What tells its rows from those of other chips."""


def positions(table: Table) -> Array:
    """Return the rows' ``(x, y)``."""
    return np.nan_to_num(np.c_[table["x"], table["y"]])
