"""A chip's zero point: given, read from its header, or fitted to a reference catalogue."""

import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table
from scipy import optimize
from scipy.spatial import KDTree

from .._base.errors import NoStarsError, RCAError, RCAWarning
from .._io.catalogs import NO_MAGNITUDE, as_catalog
from .._io.columns import matching
from .._io.files import is_path
from .._io.placing import place
from .._io.values import numbers
from .._numerics.arrays import Array
from .measured import MeasuredChip

MAG_PER_LN = 2.5 / np.log(10)
LARGEST_ZERO_POINT = 100.0  # beyond this, it is a flux and not a magnitude
LEAST_STARS = 3
LEAST_SNR = 10.0
WCS_ERROR_PX = 12.0  # how far the reference's offset is sought
VOTING_STARS = 500
CLIP_SIGMA = 3.0
LARGE_SCATTER = 0.3  # magnitudes; more than a colour term explains


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a source whose ``flux_total`` is one."""

    value: float
    origin: str
    error: float | None = None  # this and the rest are known only from a fit
    scatter: float | None = None
    stars: int | None = None

    def __str__(self) -> str:
        if self.stars is None:
            return f"zero point {self.value:.3f} {self.origin}"
        return (
            f"zero point {self.value:.3f} +/- {self.error:.3f} {self.origin}: "
            f"{self.stars} stars, scatter {self.scatter:.3f}"
        )


INSTRUMENTAL = ZeroPoint(0.0, "for want of one")


def from_header(value: float | None, system: str | None) -> ZeroPoint | None:
    """Return the zero point that a header states, if it does."""
    if value is None:
        return None
    return ZeroPoint(value, "from the header" + (f" ({system})" if system else ""))


def flux_zero_point(zero_point: ZeroPoint | None, total: float) -> float:
    """Return the magnitude of a ``flux`` of one, whose ``flux_total`` is ``total``, or NaN."""
    return np.nan if zero_point is None else zero_point.value - 2.5 * np.log10(total)


@dataclass(frozen=True)
class Calibration:
    """Where the user wants the zero point from. With nothing, it is the header's."""

    given: float | None = None
    reference: Table | None = None  # positions, and ``mag``
    reference_name: str = ""

    @classmethod
    def of(cls, zero_point: Any, reference: Any, column: str | None) -> "Calibration":
        """Check the arguments of `measure_stars`, and read the reference."""
        if reference is None and column is not None:
            raise RCAError("`reference_column` needs a catalogue. Give one with `reference`.")
        if reference is not None and zero_point is not None:
            raise RCAError("`zero_point` and `reference` both set the zero point. Give only one.")
        if reference is not None:
            return cls._of_reference(reference, column)
        if zero_point is None:
            return cls()
        if not (isinstance(zero_point, Real) and abs(float(zero_point)) < LARGEST_ZERO_POINT):
            raise RCAError(
                f"`zero_point` is {zero_point!r}. Give the magnitude of a flux of one, such as 25."
            )
        return cls(float(zero_point))

    @classmethod
    def _of_reference(cls, reference: Any, column: str | None) -> "Calibration":
        table = as_catalog(reference)
        name = str(reference) if is_path(reference) else "the reference"
        if column is None and not matching(table.colnames, "mag"):
            raise RCAError(
                f"There is no column 'mag' in {name}. Name its magnitudes with "
                f"`reference_column`: one of {', '.join(table.colnames[:40])}."
            )
        column = column or "mag"
        magnitudes = numbers(table, name, column)
        is_known = np.isfinite(magnitudes) & ~np.isin(magnitudes.round(2), NO_MAGNITUDE)
        if is_known.sum() < LEAST_STARS:
            raise RCAError(
                f"Only {is_known.sum()} rows of {name} have a magnitude in {column!r}, and a zero "
                f"point needs {LEAST_STARS}. Choose another `reference_column`."
            )
        table["mag"] = magnitudes
        return cls(None, table[is_known], f"{column} of {name}")

    def zero_point(self, chip: MeasuredChip) -> ZeroPoint | None:
        """Return a chip's zero point, if it can be known."""
        if self.given is not None:
            return ZeroPoint(self.given, "as given")
        if self.reference is not None:
            return self._fitted(self.reference, chip)
        return from_header(chip.image.zero_point, chip.image.zero_point_system)

    def _fitted(self, reference: Table, chip: MeasuredChip) -> ZeroPoint | None:
        offsets, errors = _differences(reference, chip)
        if len(offsets) < LEAST_STARS:
            warnings.warn(
                f"Only {len(offsets)} clean stars of {chip.image.name} are in `reference`, so it "
                "gets no magnitudes. Check the reference's positions, or give `zero_point`.",
                RCAWarning,
                stacklevel=2,
            )
            return None
        fitted = fit_zero_point(offsets, errors, f"fitted to {self.reference_name}")
        if (fitted.scatter or 0) > LARGE_SCATTER:
            warnings.warn(
                f"The stars of {chip.image.name} scatter by {fitted.scatter:.2f} magnitudes about "
                "the reference's. Check that `reference_column` is of this filter, and the WCS.",
                RCAWarning,
                stacklevel=2,
            )
        return fitted


def fit_zero_point(offsets: Array, errors: Array, origin: str) -> ZeroPoint:
    """Average the stars' own zero points, allowing for the reference's errors and for outliers."""
    value = np.median(offsets)
    variance = errors**2 + mad_std(offsets) ** 2
    for _ in range(5):
        distance = (offsets - value) ** 2 / variance
        kept = distance <= max(CLIP_SIGMA**2, np.sort(distance)[LEAST_STARS - 1])
        variance = errors**2 + _excess_variance((offsets - value)[kept], errors[kept])
        value = np.average(offsets[kept], weights=1 / variance[kept])
    error = np.sum(1 / variance[kept]) ** -0.5
    scatter = offsets[kept].std(ddof=1)
    return ZeroPoint(float(value), origin, float(error), float(scatter), int(kept.sum()))


def _excess_variance(residuals: Array, errors: Array) -> float:
    """Return what must be added to each variance for a reduced chi-square of one."""

    def surplus(excess: float) -> float:
        return float(np.sum(residuals**2 / (errors**2 + excess)) - (len(residuals) - 1))

    return optimize.brentq(surplus, 0, np.sum(residuals**2)) if surplus(0) > 0 else 0.0


def _differences(reference: Table, chip: MeasuredChip) -> tuple[Array, Array]:
    """Return the zero point that each clean, matched star implies, and its error."""
    if "skycoord" in reference.colnames and chip.image.wcs is not None:
        reference = reference["skycoord", "mag"]  # any pixel positions are another image's
    blank = replace(chip.image, data=np.broadcast_to(np.float32(0), chip.shape))
    try:
        listed = place(replace(chip.chip, catalog=reference), blank)
    except NoStarsError:
        return np.zeros(0), np.zeros(0)
    magnitudes = np.asarray(reference["mag"])[listed.rows]
    table = chip.table[chip.table["flux"] > LEAST_SNR * chip.table["flux_err"]]
    if not len(table):
        return np.zeros(0), np.zeros(0)
    xy = np.c_[table["x"], table["y"]]
    radius = max(1.0, chip.fwhm / 2)
    brightest = xy[np.argsort(-table["flux"])[:VOTING_STARS]]
    shift = _offset(listed.xy[np.argsort(magnitudes)[:VOTING_STARS]], brightest, radius)
    distance, rows = KDTree(listed.xy + shift).query(xy)
    is_mutual = KDTree(xy).query(listed.xy[rows] + shift)[1] == np.arange(len(xy))
    used = is_mutual & (distance < radius) & (table["flags"] == 0)
    table = table[used]
    offsets = magnitudes[rows[used]] + 2.5 * np.log10(np.asarray(table["flux_total"]))
    return offsets, MAG_PER_LN * np.asarray(table["flux_err"]) / np.asarray(table["flux"])


def _offset(listed: Array, found: Array, radius: float) -> Array:
    """Return the shift from listed to found positions that most pairs agree on."""
    distance, nearest = KDTree(found).query(listed, 4, distance_upper_bound=WCS_ERROR_PX)
    is_near = np.isfinite(distance)
    shifts = found[nearest[is_near]] - listed[is_near.nonzero()[0]]
    agreeing: list[int] = max(KDTree(shifts).query_ball_point(shifts, radius), key=len, default=[])
    return np.median(shifts[agreeing], 0) if len(agreeing) >= LEAST_STARS else np.zeros(2)
