"""What a star's PSF depends on besides its position: chip, exposure, colour and flux."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from .._numerics.arrays import Array
from .focal_plane import FocalPlane

Label = str | int | float

COLOR_DEGREE = 3  # smooth, and enough for the bend of a stellar locus
COLOR_FENCE = 5.0  # times the central 80% range; a colour further out is a placeholder like 99


@dataclass(frozen=True)
class Labels:
    """The values that are still to be chosen among. Empty where there is no choice."""

    chips: tuple[Label, ...] = ()
    exposures: tuple[Label, ...] = ()
    colors: tuple[float, ...] = ()  # the lowest, the median and the highest
    fluxes: tuple[float, ...] = ()  # the lowest and the highest that a selection follows


@dataclass(frozen=True)
class StarLabels:
    """Each star's labels: indices into ``names``, and a colour that may be NaN."""

    names: Labels
    chip: Array
    exposure: Array
    color: Array
    plane: FocalPlane | None = None  # where the chips lie, if that is known

    @property
    def frames(self) -> tuple[int, int]:
        """The number of chips and of exposures, each at least one."""
        return max(len(self.names.chips), 1), max(len(self.names.exposures), 1)

    def of_stars(self, rows: Array) -> "StarLabels":
        """Keep some of the stars, and all the names."""
        kept = {kind: getattr(self, kind)[rows] for kind in ("chip", "exposure", "color")}
        return replace(self, **kept)


def plausible_colors(color: Array) -> Array:
    """Return the colours with NaN for those that are infinite or far from all the rest."""
    known = np.isfinite(color)
    if known.any():
        low, median, high = np.percentile(color[known], [10, 50, 90])
        if high > low:
            known &= np.abs(color - median) <= COLOR_FENCE * (high - low)
    return np.where(known, color, np.nan)


def color_summary(color: Array) -> tuple[float, ...]:
    """Return the lowest, median and highest colour, or nothing if the stars do not differ."""
    known = color[~np.isnan(color)]
    if not known.size or not np.ptp(known):
        return ()
    return float(known.min()), float(np.median(known)), float(known.max())


def color_basis(color: Array, summary: tuple[float, ...]) -> Array:
    """Legendre polynomials ``[star, degree]`` that vanish at the median colour, and for NaN.

    They are constant beyond the range seen, so that the PSF stays bounded.
    """
    low, median, high = summary
    values = np.append(np.where(np.isnan(color), median, color), median)
    basis = legendre.legvander(2 * (values.clip(low, high) - low) / (high - low) - 1, COLOR_DEGREE)
    return (basis[:-1] - basis[-1])[:, 1:]
