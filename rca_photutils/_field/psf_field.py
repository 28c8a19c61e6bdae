"""The factorisation H(u) = S A(u) of Schmitz et al. 2020, section 4.2."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._numerics.arrays import Array
from .labels import Labels
from .placement import Placement
from .wings import Wings

LEAST_FLUX = 0.2  # of the first component's: keeps the division safe where coefficients run wild


def at_unit_flux(coefficients: Array, fluxes: Array) -> Array:
    """Scale ``[position, component]`` so that components of these ``fluxes`` add up to one."""
    return coefficients / np.maximum(coefficients @ fluxes, LEAST_FLUX)[:, None]


def grid_positions(bounds: Array, side: int, margin: float = 0.0) -> Array:
    """Return ``[position, (x, y)]`` on a square grid, with x running fastest."""
    steps = np.linspace(-margin, 1 + margin, side)
    xs, ys = (low + steps * (high - low) for low, high in np.reshape(bounds, (2, 2)))
    return np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)


class Coefficients(Protocol):
    """A(u), as a frozen dataclass of arrays and numbers. One with ``labels`` has ``select`` too."""

    def __call__(self, xy: Array) -> Array:
        """Coefficients ``[position, component]`` at zero-based ``[position, (x, y)]``."""


@dataclass(frozen=True, eq=False)
class ComponentErrors:
    """Draws of the components' errors, kept on a smaller basis: ``rows @ draw @ columns.T``."""

    draws: Array  # [draw, component, basis y, basis x]
    rows: Array
    columns: Array
    joint: bool = False  # a draw is one sample of all components and coefficients together


@dataclass(frozen=True, eq=False)
class PSFField:
    """An effective PSF at every position. The middle of the sample grid is the star's centre."""

    components: Array  # S, [component, y, x]
    coefficients: Coefficients
    oversampling: float  # samples per pixel
    bounds: Array  # (x min, x max, y min, y max) of the region that the stars covered
    lanczos_order: int = 7  # within 0.1% of exact, even at two samples per pixel
    errors: ComponentErrors | None = None
    stars: Array | None = None  # [star, (x, y)] of every star that was offered to the fit
    wings: Wings | None = None
    exposure_wings: tuple[Wings | None, ...] = ()  # for each exposure, if it has its own
    is_whole: bool = False  # whether the model includes the wings, and sums to one with them
    placements: tuple[Placement, ...] = ()  # of the frames that can still be selected

    @property
    def middle(self) -> Array:
        """The middle of the `bounds`, as ``[1, (x, y)]``."""
        return self.bounds.reshape(2, 2).mean(1)[None]

    @property
    def labels(self) -> Labels:
        """The chips, exposures, colours and fluxes that are still to be selected."""
        return getattr(self.coefficients, "labels", Labels())

    def images(self, xy: Array) -> Array:
        """Oversampled PSFs ``[position, y, x]``."""
        return np.tensordot(self.coefficients(xy), self.components, 1)
