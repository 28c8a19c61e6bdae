"""Each filter's zero point: given, read from its header, or fitted to a reference catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._base.errors import RCAError, warn
from .._base.limits import MIN_STARS
from .._io.image import Image
from .._numerics.arrays import Array
from .._numerics.robust import SURE_SIGMA
from .._photometry.measured import Band, Measured
from .reference import Color, Reference, cross_match, positions
from .zero_points import MAG_PER_LN, Standards, ZeroPoint, fit_zero_point

LARGEST_ZERO_POINT = 100.0  # beyond this, it is a flux and not a magnitude
LARGE_SCATTER = 0.3  # magnitudes; more than a colour term explains


@dataclass(frozen=True)
class Calibrated:
    """What turns one chip's fluxes into magnitudes."""

    zero_points: list[ZeroPoint | None]  # of its bands
    colors: Array | None = None  # of its table's rows, from the reference
    pair: tuple[int, ...] = ()  # the two bands whose difference is that colour, if it has both


@dataclass(frozen=True)
class Calibration:
    """Where the zero points come from: a given value, a reference, or else the headers."""

    given: float | None = None
    reference: Reference | None = None

    @classmethod
    def of(
        cls, zero_point: Any, reference: Any, columns: Any, color: str | None = None
    ) -> "Calibration":
        """Check the arguments of `measure_stars`, and read the reference."""
        if reference is None and (columns is not None or color is not None):
            name = "reference_column" if color is None else "reference_color"
            raise RCAError(f"`{name}` needs a catalogue. Give one with `reference`.")
        if reference is not None and zero_point is not None:
            raise RCAError("`zero_point` and `reference` both set the zero point. Give only one.")
        if reference is not None:
            return cls(None, Reference.of(reference, columns, color))
        if zero_point is None:
            return cls()
        if not (isinstance(zero_point, Real) and abs(float(zero_point)) < LARGEST_ZERO_POINT):
            raise RCAError(
                f"`zero_point` is {zero_point!r}. Give the magnitude of a flux of one, such as 25."
            )
        return cls(float(zero_point))

    @property
    def reference_name(self) -> str | None:
        """The name of the reference's file."""
        return self.reference.name if self.reference else None

    def solve(self, chips: Sequence[Measured]) -> list[Calibrated]:
        """Return every chip's zero points, and warn of those that are missing or in doubt."""
        filters = list(dict.fromkeys(band.image.filter for chip in chips for band in chip.bands))
        if self.reference is None:
            if self.given is not None and len({chip.image.filter for chip in chips} - {None}) > 1:
                shown = ", ".join(sorted(filter(None, filters)))
                warn(f"One `zero_point` serves several filters ({shown}). Measure each by itself.")
            return [self._stated(chip) for chip in chips]
        columns = self.reference.columns_of(filters)
        for name in (name or "unknown" for name in filters if name not in columns):
            warn(
                f"No column of {self.reference.name} is of filter {name}, so its images get their "
                f"header's zero point or none. Add {name}=COLUMN to `reference_column`."
            )
        color = self.reference.color(list(columns.values()))
        return [_fitted(chip, self.reference, columns, color) for chip in chips]

    def _stated(self, chip: Measured) -> Calibrated:
        if self.given is None:
            return Calibrated([_of_header(band.image, chip) for band in chip.bands])
        given = ZeroPoint(self.given, "as given", area=chip.image.pixel_area)
        zero_points: list[ZeroPoint | None] = [given]
        for band in chip.bands[1:]:
            zero_points.append(_of_header(band.image, chip))
            if zero_points[-1] is None:
                warn(
                    f"`zero_point` is of the first image's filter, so {band.image.filter} gets no "
                    "magnitudes. Give a `reference` with a column for each filter."
                )
        return Calibrated(zero_points)


def _of_header(image: Image, chip: Measured) -> ZeroPoint | None:
    stated = image.zero_point
    if stated and stated.doubt:
        warn(f"There are no magnitudes: {stated.doubt}")
    if stated is None or np.isnan(stated.value):
        return None
    if chip.image.lacks_area:
        warn(
            f"{chip.image.name} is not drizzled, and has no area map or SIP distortion. Its "
            "magnitudes leave out the pixel area, and may be off by several percent."
        )
    return ZeroPoint(stated.value, f"from the header's {stated.origin}", area=chip.image.pixel_area)


def _fitted(
    chip: Measured, reference: Reference, columns: dict[str | None, str], color: Color | None
) -> Calibrated:
    """Fit each of a chip's filters to its column of the reference."""
    own = [columns.get(band.image.filter) for band in chip.bands]
    placed = reference.placed_on(chip, own[0] or next(iter(columns.values())))

    def fit(band: Band, column: str) -> ZeroPoint | None:
        name = band.image.name
        stars = _standards(band, chip, placed, reference.magnitudes(column), color)
        if len(stars.offsets) < MIN_STARS:
            warn(
                f"Only {len(stars.offsets)} clean stars of {name} are in `reference`, so it gets "
                "no magnitudes. Check the reference's positions, or give `zero_point`."
            )
            return None
        fitted = fit_zero_point(stars, f"fitted to {column} of {reference.name}")
        if (fitted.scatter or 0) > LARGE_SCATTER:
            warn(
                f"The stars of {name} scatter by {fitted.scatter:.2f} magnitudes about the "
                "reference's. Check that `reference_column` is of this filter, and the WCS."
            )
        if reference.color_name and color and not fitted.color_term:
            warn(
                f"No colour term is applied to {name}: its reference stars are too few, or too "
                f"alike in {color.name}."
            )
        return replace(fitted, area=chip.image.pixel_area)

    zero_points = [
        fit(band, column) if column else _of_header(band.image, chip)
        for band, column in zip(chip.bands, own, strict=True)
    ]
    if color is None or not any(one and one.color_term for one in zero_points):
        return Calibrated(zero_points)
    pair = tuple(own.index(column) for column in color.columns if column in own)
    return Calibrated(zero_points, cross_match(color.values, placed, chip.table, chip), pair)


def _standards(
    band: Band, chip: Measured, placed: Array, magnitudes: Array, color: Color | None
) -> Standards:
    """Return the clean stars that the reference has a magnitude for."""
    flux, error, flags = (np.asarray(band.stars[name]) for name in ("flux", "flux_err", "flags"))
    xy = positions(band.stars)
    listed = cross_match(magnitudes, placed, band.stars, chip)
    # A magnitude is biased by 0.54 / SNR**2.
    used = np.isfinite(listed) & (flux > SURE_SIGMA * error) & (flags == 0)
    area = chip.image.pixel_area(xy[used]) if chip.image.pixel_area else 1
    return Standards(
        offsets=listed[used] + 2.5 * np.log10(flux[used] * band.total * area),
        errors=MAG_PER_LN * error[used] / flux[used],
        xy=xy[used],
        shape=chip.shape,
        colors=cross_match(color.values, placed, band.stars, chip)[used] if color else None,
        color_name=color.name if color else "",
    )
