"""Coefficients in the pixels of a cutout."""

from dataclasses import dataclass, replace
from typing import Any

from .._numerics.arrays import Array
from .labels import Labels
from .psf_field import PSFField


@dataclass(frozen=True, eq=False)
class Shifted:
    """The coefficients of a larger frame, on which the cutout's first pixel is at ``corner``."""

    parent: Any
    corner: Array

    def __call__(self, xy: Array) -> Array:
        """Coefficients ``[position, component]`` at the cutout's ``[position, (x, y)]``."""
        return self.parent(xy + self.corner)

    @property
    def labels(self) -> Labels:
        """The colours and fluxes that are still to be chosen among."""
        return getattr(self.parent, "labels", Labels())

    def select(
        self, chip: int | None, exposure: int | None, color: float | None, flux: float | None = None
    ) -> "Shifted":
        """Select in the parent."""
        return replace(self, parent=self.parent.select(chip, exposure, color, flux))


def shifted(field: PSFField, corner: Array) -> PSFField:
    """Return one frame's field for its cutout. It is for fitting, and has no errors or WCS."""
    return replace(
        field,
        coefficients=Shifted(field.coefficients, corner),
        bounds=field.bounds - corner.repeat(2),
        stars=None if field.stars is None else field.stars - corner,
        errors=None,
        placements=(),
    )
