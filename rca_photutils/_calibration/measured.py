"""What calibration needs to know of a chip that has been measured."""

from typing import Any, Protocol

from astropy.table import Table

from .._io.chips import Chip
from .._io.image import Image


class MeasuredChip(Protocol):
    """One chip's photometry, in its image's unit."""

    @property
    def table(self) -> Table:
        """Its rows."""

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
    def fwhm(self) -> float:
        """That of its PSF, in pixels."""

    @property
    def total(self) -> float:
        """``flux_total`` over ``flux``."""

    @property
    def note(self) -> str:
        """What was assumed and found, for the user."""

    @property
    def labels(self) -> dict[str, Any]:
        """What tells its rows from those of other chips."""
