"""A zero point, and how it changes with a star's colour and place."""

from dataclasses import dataclass

import numpy as np

from .._field.polynomial import monomials
from .._io.pixel_area import PixelArea
from .._numerics.arrays import Array

MAG_PER_LN = 2.5 / np.log(10)


@dataclass(frozen=True)
class ColorTerm:
    """Adds ``slope * (colour - pivot)`` to a magnitude."""

    color: str
    slope: float
    error: float
    pivot: float  # the reference stars' median

    def __str__(self) -> str:
        return f"({self.slope:+.4f} +/- {self.error:.4f}) x ({self.color} - {self.pivot:.3f})"


@dataclass(frozen=True)
class Surface:
    """The terms of a polynomial in the place. Each is zero at the image's centre."""

    name: str
    powers: Array  # [term, (x, y, squared radius)]
    shape: tuple[int, ...]  # of the image
    bounds: Array  # [(low, high), (x, y)]: beyond them it is held, for want of stars

    def __call__(self, xy: Array) -> Array:
        """Return ``[position, term]``."""
        middle = (np.array(self.shape[::-1]) - 1) / 2
        scaled = (np.clip(xy, *self.bounds) - middle) / np.hypot(*middle)
        return monomials(np.c_[scaled, np.sum(scaled**2, 1)], self.powers)


@dataclass(frozen=True)
class FieldTerm:
    """Adds a smooth function of the place to a magnitude."""

    surface: Surface
    coefficients: Array
    span: float  # from its lowest to its highest among the reference stars
    error: float  # of that

    def __str__(self) -> str:
        return f"{self.span:.3f} +/- {self.error:.3f} from end to end ({self.surface.name})"


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a source whose ``flux_total`` is one."""

    value: float  # at the image's centre, and for the pivot's colour
    origin: str
    error: float | None = None  # this and the next four are known only from a fit
    scatter: float | None = None
    stars: int | None = None
    color_term: ColorTerm | None = None
    field_term: FieldTerm | None = None
    area: PixelArea | None = None

    def at(self, xy: Array) -> Array:
        """Return it at these places, for the pivot's colour."""
        values = self.value - area_magnitudes(self.area, xy)
        if self.field_term:
            values += self.field_term.surface(xy) @ self.field_term.coefficients
        return values

    def __str__(self) -> str:
        if self.stars is None:
            return f"zero point {self.value:.3f} {self.origin}"
        return (
            f"zero point {self.value:.3f} +/- {self.error:.3f} {self.origin}: "
            f"{self.stars} stars, scatter {self.scatter:.3f}"
            + (f"; colour term {self.color_term}" if self.color_term else "")
            + (f"; field term {self.field_term}" if self.field_term else "")
        )


INSTRUMENTAL = ZeroPoint(0.0, "for want of one")


def area_magnitudes(area: PixelArea | None, xy: Array) -> Array:
    """Return by how much stars seem too faint for the area of their pixels."""
    return 2.5 * np.log10(area(xy)) if area else np.zeros(len(xy))


def flux_zero_point(zero_point: ZeroPoint | None, total: float, xy: Array) -> Array:
    """Return the magnitude of a ``flux`` of one, whose ``flux_total`` is ``total``, or NaN."""
    return zero_point.at(xy) - 2.5 * np.log10(total) if zero_point else np.full(len(xy), np.nan)
