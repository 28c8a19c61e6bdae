"""Each filter's zero point: given, read from its header, or fitted to a reference catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from astropy.table import Table

from .._base.errors import RCAError, listing, warn
from .._base.limits import MIN_STARS
from .._io.image import Image
from .._numerics.arrays import Array
from .._numerics.robust import SURE_SIGMA
from .._photometry.measured import Band, Measured
from .reference import Color, Reference, cross_match, positions
from .zero_points import MAG_PER_LN, ZeroPoint, fit_zero_point, magnitude

LARGEST_ZERO_POINT = 100.0  # beyond this, it is a flux and not a magnitude
LARGE_SCATTER = 0.3  # magnitudes; more than a colour term explains


@dataclass(frozen=True)
class Calibrated:
    """What turns one chip's fluxes into magnitudes."""

    zero_points: list[ZeroPoint]  # of its bands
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
                shown = listing(filters)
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
        given = ZeroPoint({"zp": self.given, "zp_from": "as given"}, chip.image.pixel_area)
        others = [_of_header(band.image, chip) for band in chip.bands[1:]]
        for band in (x for x, one in zip(chip.bands[1:], others, strict=True) if not one.meta):
            warn(
                f"`zero_point` is of the first image's filter, so {band.image.filter} gets no "
                "magnitudes. Give a `reference` with a column for each filter."
            )
        return Calibrated([given, *others])


def _of_header(image: Image, chip: Measured) -> ZeroPoint:
    stated = image.zero_point
    if stated and stated.doubt:
        warn(f"There are no magnitudes: {stated.doubt}")
    if stated is None or np.isnan(stated.value):
        return ZeroPoint({})
    if chip.image.lacks_area:
        warn(
            f"{chip.image.name} is not drizzled, and has no area map or SIP distortion. Its "
            "magnitudes leave out the pixel area, and may be off by several percent."
        )
    meta = {"zp": stated.value, "zp_from": f"from the header's {stated.origin}"}
    return ZeroPoint(meta, chip.image.pixel_area)


def _fitted(
    chip: Measured, reference: Reference, columns: dict[str | None, str], color: Color
) -> Calibrated:
    """Fit each of a chip's filters to its column of the reference."""
    own = [columns.get(band.image.filter) for band in chip.bands]
    placed = reference.placed_on(chip, own[0] or next(iter(columns.values())))

    def fit(band: Band, column: str) -> ZeroPoint:
        name, area = band.image.name, chip.image.pixel_area
        xy, flux = positions(band.stars), np.asarray(band.stars["flux"])
        listed = cross_match(reference.magnitudes(column), placed, band.stars, chip)
        stars = Table({"xy": xy, "color": cross_match(color.values, placed, band.stars, chip)})
        stars["zp"] = listed - magnitude(flux * band.total * (area(xy) if area else 1), 0)
        stars["error"] = MAG_PER_LN * band.stars["flux_err"].data / np.where(flux > 0, flux, np.nan)
        # A magnitude is biased by 0.54 / SNR**2.
        is_clean = (stars["error"] < MAG_PER_LN / SURE_SIGMA) & (band.stars["flags"] == 0)
        stars = stars[is_clean & np.isfinite(listed)]
        if len(stars) < MIN_STARS:
            warn(
                f"Only {len(stars)} clean stars of {name} are in `reference`, so it gets no "
                "magnitudes. Check the reference's positions, or give `zero_point`."
            )
            return ZeroPoint({})
        fitted = fit_zero_point(stars, chip.shape)
        fitted.meta["zp_from"] = f"fitted to {column} of {reference.name}"
        if fitted.meta["zp_rms"] > LARGE_SCATTER:
            warn(
                f"The stars of {name} scatter by {fitted.meta['zp_rms']:.2f} magnitudes about the "
                "reference's. Check that `reference_column` is of this filter, and the WCS."
            )
        if "ct" in fitted.meta:
            fitted.meta["ct_color"] = color.name
        elif reference.color_name not in (None, "none"):
            warn(
                f"No colour term is applied to {name}: its reference stars are too few, or too "
                f"alike in {color.name}."
            )
        return replace(fitted, area=area)

    zero_points = [
        fit(band, column) if column else _of_header(band.image, chip)
        for band, column in zip(chip.bands, own, strict=True)
    ]
    if not any("ct" in one.meta for one in zero_points):
        return Calibrated(zero_points)
    pair = tuple(own.index(column) for column in color.columns if column in own)
    return Calibrated(zero_points, cross_match(color.values, placed, chip.table, chip), pair)
