"""Stars as plain arrays, so that a build need not wait for photutils, and as photutils' own."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from .._base import limits
from .._base.errors import RCAError
from .._field.labels import StarLabels
from .._numerics.arrays import Array, Rows
from .._solvers.stamps import Stamps
from .footprint import Footprint
from .photutils_private import mark_fitted

if TYPE_CHECKING:
    from photutils.psf import EPSFStars

CORRELATED = 1.5  # faint sources alone raise the variance of a flux by less than this factor


@dataclass(frozen=True)
class Cutouts(Rows):
    """Sky-subtracted stamps of one size."""

    data: Array  # [star, y, x], 0 where masked
    weights: Array  # 1 / sigma, 0 where masked
    centres: Array  # (x, y) within the stamp
    origins: Array  # (x, y) of the stamp's first pixel on the detector
    ids: Sequence[object] | Array
    correlation: Array  # a flux's variance over what independent pixels would give

    @classmethod
    def of(
        cls,
        data: Array,
        error: Array,
        centres: Array,
        origins: Array,
        ids: Array,
        correlation: float = 1.0,
    ) -> "Cutouts":
        """Take stamps that are NaN where they are masked, and their standard deviations."""
        usable = np.isfinite(data) & (error > 0)
        weights = 1 / np.where(usable, error, np.inf)
        return cls(
            np.where(usable, data, 0),
            weights,
            centres,
            origins,
            ids,
            np.full(len(data), correlation),
        )

    @property
    def size(self) -> int:
        """The stamps' width in pixels."""
        return self.data.shape[2]

    def resized(self, size: int) -> "Cutouts":
        """Cut square stamps down about their middle, or pad them with masked pixels."""
        margin = (self.size - size) // 2
        kept = slice(max(margin, 0), self.size - max(margin, 0))
        padding = [(0, 0), *[(max(-margin, 0),) * 2] * 2]
        data, weights = (np.pad(a[:, kept, kept], padding) for a in (self.data, self.weights))
        centres, origins = self.centres - margin, self.origins + margin
        return replace(self, data=data, weights=weights, centres=centres, origins=origins)

    def to_photutils(self) -> "EPSFStars":
        """Return photutils' stars."""
        from photutils.psf import EPSFStar, EPSFStars

        stars = []
        for data, weights, centre, origin, label in zip(
            self.data, self.weights, self.centres, self.origins, self.ids, strict=True
        ):
            # Masking afterwards skips the slow interpolation with which photutils guesses a flux.
            star = EPSFStar(data.astype(float), cutout_center=centre, origin=origin, id_label=label)
            star.weights = weights.astype(float)
            star.mask = weights == 0
            stars.append(star)
        return EPSFStars(stars)


def as_stars(stars: Any) -> "EPSFStars":
    """Check the number and the shapes of the stars."""
    from photutils.psf import EPSFStar, EPSFStars, LinkedEPSFStar  # slow to import

    if isinstance(stars, list | tuple) and all(
        isinstance(star, EPSFStar | LinkedEPSFStar) for star in stars
    ):
        stars = EPSFStars(list(stars))
    if not isinstance(stars, EPSFStars):
        raise RCAError(
            f"stars is a {type(stars).__name__}. Give the EPSFStars that "
            "photutils.psf.extract_stars returns."
        )
    count = len(stars.all_stars)
    if count < limits.MIN_STARS:
        found = {0: "are no stars", 1: "is one star"}.get(count, f"are {count} stars")
        raise RCAError(
            f"There {found}, and a PSF needs at least {limits.MIN_STARS}. Add "
            "stars, and check that their positions lie well inside the image."
        )
    if count > limits.MAX_STARS:
        raise RCAError(f"There are {count} stars. Keep the best {limits.MAX_STARS} or fewer.")
    shapes = sorted({star.data.shape for star in stars.all_stars})
    if len(shapes) > 1:
        raise RCAError(
            f"The stamps differ in size, from {shapes[0]} to {shapes[-1]}. Extract them all with "
            "one size."
        )
    if min(shapes[0]) < limits.MIN_STAMP_SIZE or max(shapes[0]) > limits.MAX_STAMP_SIZE:
        raise RCAError(
            f"The stamps are {shapes[0]} pixels. Extract them with a size from "
            f"{limits.MIN_STAMP_SIZE} to {limits.MAX_STAMP_SIZE}."
        )
    return stars


def to_cutouts(stars: "EPSFStars") -> Cutouts:
    """Copy the stars into arrays."""
    flat = stars.all_stars
    data = np.array([np.ma.getdata(star.data) for star in flat], float)
    weights = np.array([np.ma.getdata(star.weights) for star in flat], float)
    masked = np.array([star.mask | np.ma.getmaskarray(star.data) for star in flat])
    masked |= ~(np.isfinite(data) & np.isfinite(weights) & (weights > 0))
    data[masked] = weights[masked] = 0
    # Before 3.0, photutils leaves a centre that was not given as None.
    centres = np.array([np.full(2, star.cutout_center, float) for star in flat])
    centres = np.where(np.isfinite(centres), centres, (np.array(data.shape[:0:-1]) - 1) / 2)
    origins = np.array([star.origin for star in flat], float)
    ids = [i if star.id_label is None else star.id_label for i, star in enumerate(flat, 1)]
    return Cutouts(data, weights, centres, origins, ids, np.ones(len(data)))


def footprints_of(stars: "EPSFStars", labels: StarLabels) -> list[Footprint]:
    """Return a footprint for each frame whose stars share one ``wcs_large``."""
    frames = defaultdict(list)
    for star, chip, exposure in zip(stars.all_stars, labels.chip, labels.exposure, strict=True):
        frames[chip, exposure].append(star)
    chips, exposures = labels.names.chips or [None], labels.names.exposures or [None]
    footprints = []
    for (chip, exposure), own in frames.items():
        wcs = own[0].wcs_large
        if wcs is not None and all(star.wcs_large is wcs for star in own):
            corners = np.array([star.origin[::-1] for star in own])
            guess = corners.min(0).clip(0) + corners.max(0) + own[0].shape
            shape = getattr(wcs, "array_shape", None) or tuple(guess)
            footprints.append(Footprint(chips[chip], exposures[exposure], shape, wcs))
    return footprints


def to_stamps(cutouts: Cutouts) -> Stamps:
    """Scale copies of the stars and their weights to about one, for the solvers."""
    data = cutouts.data.astype(float)
    weights = cutouts.weights.astype(float)
    masked = weights == 0
    peaks = data.max((1, 2))
    if (peaks > 0).sum() < limits.MIN_STARS:
        cause = "All pixels are masked" if masked.all() else "Too few stars have any positive pixel"
        raise RCAError(
            f"{cause}. Check the mask (True means bad), the uncertainties (they must be finite "
            "and above zero), and that the sky was subtracted once."
        )
    unit = float(np.median(peaks[peaks > 0]))
    data /= unit
    error_unit = 1 / float(np.median(weights[~masked]))
    weights *= error_unit
    # Far beyond any star, and within single precision when squared and summed.
    data = data.clip(-1e8, 1e8).astype(np.float32)
    weights = (weights.clip(0, 1e4) ** 2).astype(np.float32)
    origins, correlation = cutouts.origins.astype(float), float(np.median(cutouts.correlation))
    correlation = correlation if correlation > CORRELATED else 1.0
    return Stamps(data, weights, cutouts.centres, origins, unit, error_unit, correlation)


def fitted_stars(stars: "EPSFStars", table: Table) -> "EPSFStars":
    """Return copies of the stars, linked as they were, with their fitted centres and fluxes."""
    from photutils.psf import EPSFStars, LinkedEPSFStar

    copies = [copy(star) for star in stars.all_stars]
    kinds = [kind for kind in ("chip", "exposure", "color") if kind in table.colnames]
    columns = (table[name].tolist() for name in ("x", "y", "flux", "dropped", *kinds))
    for star, x, y, flux, reason, *labels in zip(copies, *columns, strict=True):
        star.rca_labels = dict(zip(kinds, labels, strict=True))  # for `RCAPSF.evaluate`
        centre = np.subtract((x, y), star.origin)
        if flux > 0 and (centre >= 0).all() and (centre < star.data.shape[::-1]).all():
            star.cutout_center = centre
            star.flux = flux
        mark_fitted(star, bool(reason))
    remaining = iter(copies)
    items = []
    for item in stars:
        if isinstance(item, LinkedEPSFStar):
            items.append(LinkedEPSFStar([next(remaining) for _ in item.all_stars]))
        else:
            items.append(next(remaining))
    return EPSFStars(items)
