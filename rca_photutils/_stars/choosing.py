"""Choosing the stars among an image's sources, and cutting them out."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._base.errors import NoStarsError, warn
from .._base.limits import MAX_STARS
from .._detection.seeing import Seeing
from .._detection.shapes import Shapes, measure
from .._detection.sources import Detections
from .._field.wings import Wings
from .._io.image import Image
from .._io.options import FindOptions
from .._io.placing import Listed
from .._numerics.arrays import REAL, Array
from .._psf.stars import Cutouts
from . import stamps
from .classifying import EXTENDED, classify
from .search import JUDGES

DEFAULT_MAX_STARS = 1000  # a chip; more cost time and add little
ENOUGH_STARS = 100  # to follow the PSF roughly over a chip
FIRST_PER_STAR = 2  # candidates, which are enough if half of them are clean stars
CANDIDATES_PER_STAR = 10  # bounds the time where galaxies are the most
POOR_SNR = 8.0  # a fainter source has no measurable shape
SURE_MATCHES = 100  # that many are no coincidence, however deep the catalogue goes
MOST_BLENDS = 0.65  # of the bright sources, even in a crowd of stars
OTHER_SEEING = 0.1  # in the log of the width: a window further off tells stars less well
FLAT = 0.85  # of the window's variance along an axis: a star shows half, and a line all
MAX_MASKED_CORE = 0.15  # about one pixel of a narrow core
MAX_MASKED_STAMP = 0.5  # a star at an edge of the image
SPARE = "beyond `max_stars`"
NOT_REJECTED = ("", "faint", "repeated", SPARE)  # reasons that leave a star a star


class NoPointSourceError(NoStarsError):
    """All the sources may be galaxies, so not even a fit of all of them could give a PSF."""


@dataclass(frozen=True)
class ChipStars:
    """One chip's stars, and how they were chosen."""

    name: str
    stars: Cutouts
    rows: Array  # in the catalogue, if there was one
    fwhm_px: float
    sky: float
    noise: float
    left_out: Counter[str]
    sources: Table  # a `source_table` of all that were considered
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    filter: str | None = None
    pixel_scale_arcsec: float | None = None
    labels: dict[str, Any] = field(default_factory=dict)  # one value per star
    shows_wings: bool = False  # it has stars that are bright enough
    wings: Wings | None = None  # if a fit of the whole chip has learnt them already
    image: Image | None = None  # kept only if there is no other

    def __str__(self) -> str:
        notes = f" ({', '.join(self.notes)})" if self.notes else ""
        left_out = f"; left out {tally(self.left_out)}" if self.left_out else ""
        return (
            f"{self.name}{notes}: sky {self.sky:.4g}, noise {self.noise:.3g}, FWHM about "
            f"{self.fwhm_px:.1f} px\n  {len(self.stars)} stars{left_out}"
        )

    @property
    def is_among_galaxies(self) -> bool:
        """Whether extended sources are too many to be blends of stars."""
        brightest = np.argsort(-self.sources["flux"])[:JUDGES]
        return bool(np.mean(self.sources["reason"][brightest] == EXTENDED) > MOST_BLENDS)


@dataclass(frozen=True)
class Tiles:
    """How ready stamps were laid out as an image."""

    half: int
    offsets: Array  # whole pixels, from each listed stamp to its place on the detector


def choose_stars(
    found: Detections,
    listed: Listed | None,
    options: FindOptions,
    tiles: Tiles | None = None,
) -> ChipStars:
    """Measure the sources, give each that is no clean star a reason, and cut out the rest."""
    most = options.max_stars or (MAX_STARS if listed and listed.all_stars else DEFAULT_MAX_STARS)
    if listed:
        return _choose_listed(found, listed, most, options.size, tiles)
    rows = np.flatnonzero(found.peaks.snr > POOR_SNR * 0.7)[: CANDIDATES_PER_STAR * max(most, 200)]
    if not len(rows):
        raise NoStarsError(f"The sources in {found.name} are too faint. Use a deeper image.")

    def among(rows: Array) -> ChipStars:
        candidates = Listed(found.peaks.xy[rows].astype(float), rows, all_stars=False)
        return _choose_listed(found, candidates, most, options.size, None)

    # In a rich field, the best few sources of each part give all the stars that are wanted.
    few = FIRST_PER_STAR * max(most, 2 * JUDGES)
    if len(rows) > 2 * few:
        with suppress(NoStarsError):
            chosen = among(
                np.sort(rows[_spread(found.peaks.xy[rows], found.peaks.snr[rows])[:few]])
            )
            if chosen.left_out[SPARE]:
                return chosen
    return among(rows)


def _choose_listed(
    found: Detections, listed: Listed, most: int, size: int | None, tiles: Tiles | None
) -> ChipStars:
    image = found.image
    offsets = tiles.offsets if tiles else np.zeros((len(listed.xy), 2), int)
    shapes, reasons = _classified(found, listed, offsets)
    if not listed.all_stars and (seeing := _seeing_of(shapes, reasons, found.seeing)):
        found = replace(found, seeing=seeing)
        shapes, reasons = _classified(found, listed, offsets)
    widths = shapes.fwhm_px(found.seeing.window)
    chosen = _remaining(reasons, found.name)
    half = int(size or 0) // 2 or stamps.choose_half(image, shapes[chosen], found.seeing)
    half = min(half, tiles.half) if tiles else half
    best = _spread(shapes.xy[chosen] + offsets[chosen], shapes.snr[chosen])
    reasons[chosen[best[most:]]] = SPARE

    chosen = _remaining(reasons, found.name)
    data, error, spoilt = _cut(found, shapes[chosen], half)
    reasons[chosen] = spoilt
    chosen = _remaining(reasons, found.name)
    clean = spoilt == ""
    corners = np.rint(shapes.xy[chosen]).astype(int) - half
    centres = shapes.xy[chosen] - corners
    rows = listed.rows[chosen]
    origins = corners + offsets[chosen]
    data, error = data[clean].astype(REAL), error[clean].astype(REAL)  # a mosaic has thousands
    stars = Cutouts.of(data, error, centres, origins, rows + 1, found.peaks.correlation**2)
    return ChipStars(
        name=found.name,
        stars=stars,
        rows=rows,
        fwhm_px=found.seeing.fwhm_px,
        sky=image.level,
        noise=image.typical_noise,
        left_out=Counter(reasons[reasons != ""]),
        sources=source_table(shapes.xy + offsets, shapes.flux, shapes.snr, widths, reasons),
    )


def _classified(found: Detections, listed: Listed, offsets: Array) -> tuple[Shapes, Array]:
    """Measure the sources under the seeing's window, and give the reasons against them."""
    shapes = measure(found.image, listed.xy, found.seeing.window)
    reasons = _unusable(shapes, listed, found.seeing)
    if listed.all_stars:
        _check_match(shapes, listed, reasons, found.name)
    rows = _remaining(reasons, found.name)
    reasons[rows] = classify(found, shapes[rows], offsets[rows], listed.all_stars)
    return shapes, reasons


def _seeing_of(shapes: Shapes, reasons: Array, first: Seeing) -> Seeing | None:
    """Return the stars' seeing, if the first was that of other sources."""
    stars = shapes[reasons == ""]
    if not len(stars):
        return None
    examples = shapes[KDTree(shapes.xy).query(first.examples)[1]]
    ratio = np.median(stars.fwhm_px(first.window)) / np.median(examples.fwhm_px(first.window))
    is_other = OTHER_SEEING < abs(np.log(ratio)) < np.inf
    return Seeing(first.covariance * ratio**2, stars.xy) if is_other else None


def source_table(xy: Array, flux: Array, snr: Array, fwhm_px: Array, reasons: Array) -> Table:
    """Return a row for each source. A star's reason is empty."""
    columns = [*xy.T, flux, snr, fwhm_px, reasons.astype(str)]
    return Table(columns, names=["x", "y", "flux", "snr", "fwhm_px", "reason"])


def _unusable(shapes: Shapes, listed: Listed, seeing: Seeing) -> Array:
    """Return, for each source, why it cannot be measured, or an empty string."""
    reasons = np.full(len(shapes), "", object)
    close = KDTree(shapes.xy).query_pairs(max(1, seeing.fwhm_px / 2), output_type="ndarray")
    reasons[close[:, 1]] = "repeated"
    moved = np.hypot(*(shapes.xy - listed.xy).T)
    reasons[moved > max(2.5, seeing.length_px / 2)] = "blended"
    # A trail's peaks are many and alike, but their light does not fall off along it.
    stretch = np.hypot(*shapes.moments[:, 1:].T)
    reasons[(shapes.moments[:, 0] + stretch > 2 * FLAT) & (stretch > 1 / 4)] = EXTENDED
    reasons[shapes.snr < (3 if listed.all_stars else POOR_SNR)] = "faint"
    reasons[shapes.masked > MAX_MASKED_CORE] = "masked or at the edge"
    return reasons


def _check_match(shapes: Shapes, listed: Listed, reasons: Array, name: str) -> None:
    """Notice a catalogue of another field, or one that counts pixels from another origin."""
    there = (reasons == "") & (shapes.snr > 5)
    tried = np.isin(reasons, ("", "faint", "blended"))
    if there.sum() < min(0.15 * tried.sum(), SURE_MATCHES):
        raise NoStarsError(
            f"The catalogue misses the stars of {name}: only {there.sum()} of {tried.sum()} "
            "positions have a source. Check that it is of this field, and its `columns`."
        )
    if there.any():
        dx, dy = np.median((shapes.xy - listed.xy)[there], 0)
        if min(abs(dx), abs(dy)) > 0.7:
            warn(
                f"The stars of {name} lie ({dx:+.1f}, {dy:+.1f}) pixels from their listed "
                "positions, and were centred anew. Check the catalogue's `origin`, or the WCS."
            )


def _spread(xy: Array, snr: Array) -> Array:
    """Order stars so that any first few are the best of every part of the field."""
    cells = ((xy - xy.min(0)) / (np.ptp(xy, axis=0) + 1) * 8).astype(int) @ (1, 8)
    order = np.lexsort((-snr, cells))
    ranks = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return order[np.lexsort((-snr[order], ranks))]


def _cut(found: Detections, shapes: Shapes, half: int) -> tuple[Array, Array, Array]:
    """Return stamps with their neighbours masked, their errors, and why some are spoilt."""
    image = found.image
    middle = np.rint(shapes.xy).astype(int).clip(0, np.subtract(image.shape[::-1], 1))
    data = image.light(middle, half)
    star = stamps.template(image, shapes, half)
    noise = found.peaks.correlation * image.noise_at(middle)
    others = stamps.neighbours(data, noise, star, shapes.flux, found.seeing)
    reasons = np.full(len(data), "", object)
    reasons[np.isnan(data).mean((1, 2)) > MAX_MASKED_STAMP] = "masked or at the edge"
    data[others] = np.nan
    core = star > 0.1 * star.max()
    crowded = others[:, core].any(1) | (np.isnan(data).mean((1, 2)) > MAX_MASKED_STAMP)
    reasons[crowded & (reasons == "")] = "crowded"
    return data, image.errors(middle, half), reasons


def _remaining(reasons: Array, name: str) -> Array:
    """Return the sources that have no reason against them; at least one."""
    if (reasons != "").all():
        if EXTENDED in reasons and "crowded" not in reasons:
            raise NoPointSourceError(
                f"Found no stars in {name}: none of its sources are surely point sources "
                f"({tally(Counter(reasons))}). Use a wider image, give the stars with `catalog` or "
                "their width with `fwhm`, or check `saturation`."
            )
        raise NoStarsError(
            f"Found no usable stars in {name}; its sources are: {tally(Counter(reasons))}. Check "
            "`saturation` and `mask`, give the stars with `catalog`, or use a deeper image."
        )
    return np.flatnonzero(reasons == "")


def tally(left_out: Counter[str]) -> str:
    """Return, for example, "12 faint, 3 crowded"."""
    return ", ".join(f"{count} {reason}" for reason, count in left_out.most_common())
