"""Which rows of a catalogue fall on an image, and where."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.wcs import NoConvergence
from scipy import ndimage

from .._base.errors import NoStarsError, RCAError, listing, warn
from .._numerics.arrays import Array
from . import columns
from .catalogs import has_position
from .chips import Chip
from .headers import keyword, number, positive
from .image import ABSURD_VALUE, Image
from .values import numbers

SPOILT_FLAGS = 0xFC  # SourceExtractor's FLAGS from 4 up: saturated, cut by the edge, or incomplete
# A catalogue's pixel positions may be of another image, or have another origin.
AGREEMENT_PX = 0.4  # under half a pixel, which is the smallest mistake in an origin
CLEAR_ODDS = 4  # sky coordinates win if they land on the brighter pixel this many times as often


@dataclass(frozen=True)
class Listed:
    """A catalogue's positions on one image."""

    xy: Array
    rows: Array  # in the catalogue
    all_stars: bool  # False for a list of everything that was detected


class LostRows:
    """Finds the rows that are on none of the chips that share a catalogue."""

    def __init__(self) -> None:
        self._unseen: dict[int, tuple[Table, Array]] = {}

    def note(self, chip: Chip, ids: Array) -> None:
        """Tick off the rows that a chip reports, counted from 1."""
        catalog = chip.catalog
        if catalog is not None and (chip.in_mosaic or chip.shares_catalog):
            _, unseen = self._unseen.setdefault(id(catalog), (catalog, has_position(catalog)))
            unseen[np.asarray(ids) - 1] = False

    def warn(self) -> None:
        """Warn of the rows that no chip reported."""
        for catalog, unseen in self._unseen.values():
            if unseen.any():
                warn(
                    f"{unseen.sum()} of the catalogue's {len(catalog)} rows are on none of the "
                    f"measured chips, and are left out: row {listing(np.flatnonzero(unseen) + 1)}."
                )


def place(chip: Chip, image: Image, margin: float = 0.0) -> Listed:
    """Return the rows of a chip's catalogue that lie on its image, or ``margin`` pixels off it."""
    catalog: Table = chip.catalog
    xy = _positions(catalog, chip, image, margin)
    ny, nx = image.data.shape
    inside = (np.abs(xy + 0.5 - (nx / 2, ny / 2)) < (nx / 2 + margin, ny / 2 + margin)).all(1)
    if not inside.any():
        raise NoStarsError(
            f"The catalogue misses {image.name}: none of its {len(catalog)} rows is on the "
            f"{nx} x {ny} pixels. Check that it is of this field, and its `columns`."
        )
    return Listed(xy[inside], np.flatnonzero(inside), not is_detection_list(catalog))


def unflagged(listed: Listed, chip: Chip) -> Listed:
    """Leave out the rows that SourceExtractor found saturated or truncated."""
    clean = ~is_flagged(chip.catalog)[listed.rows]
    if not clean.any():
        raise NoStarsError(f"Every listed source on {chip.name} is flagged. List some clean stars.")
    return Listed(listed.xy[clean], listed.rows[clean], listed.all_stars)


def is_detection_list(catalog: Table) -> bool:
    """Whether SourceExtractor wrote this, so that it lists galaxies and artefacts too."""
    return bool(columns.find_pair(catalog.colnames, columns.SEXTRACTOR + columns.SEXTRACTOR_SKY))


def is_flagged(catalog: Table) -> Array:
    """Return which rows SourceExtractor found saturated or truncated."""
    if not (is_detection_list(catalog) and "FLAGS" in catalog.colnames):
        return np.zeros(len(catalog), bool)
    flags = np.nan_to_num(numbers(catalog, "the catalogue", "FLAGS")).astype(int)
    return (flags & SPOILT_FLAGS) != 0


def _positions(catalog: Table, chip: Chip, image: Image, margin: float) -> Array:
    """Return each row's pixel position, NaN for those of other chips."""
    has_pixels = "x" in catalog.colnames
    has_sky = "skycoord" in catalog.colnames and image.wcs is not None
    on_chip = _on_chip(catalog, chip)
    if has_pixels and not chip.shares_catalog and on_chip is not None:
        xy = np.where(on_chip[:, None], _pixels(catalog, image), np.nan)
        return _better_of(xy, catalog["skycoord"], image) if has_sky else xy
    if has_sky:
        return _to_pixels(catalog["skycoord"], image, margin)
    if not has_pixels:
        raise RCAError(
            f"The catalogue has sky coordinates, but {image.name} has no readable WCS. Give "
            "pixel positions, or no catalogue."
        )
    if chip.shares_catalog:
        raise RCAError(
            "One catalogue of pixel positions cannot serve several images. Give sky coordinates, "
            "or a catalogue for each image, as in `catalog='{}.csv'`."
        )
    if chip.in_mosaic:
        raise RCAError(
            f"The catalogue does not say which chip its pixel positions are on. Add a column "
            f"'chip' with names such as {chip.label!r}, or choose one chip with `ext`."
        )
    warn(
        f"The catalogue has rows of several chips, and all are placed on {image.name}. Keep only "
        "this chip's rows, or give the whole mosaic."
    )
    return _pixels(catalog, image)


def _pixels(catalog: Table, image: Image) -> Array:
    """Return the pixel positions. DS9's physical ones are moved to the cut or binned image."""
    xy = np.c_[catalog["x"], catalog["y"]]
    if not catalog.meta.get(columns.PHYSICAL):
        return xy
    scale = [positive(image.header, card) or 1 for card in ("LTM1_1", "LTM2_2")]
    shift = [number(image.header, card, 0) for card in ("LTV1", "LTV2")]
    return (xy + 1) * scale + shift - 1


def _better_of(xy: Array, coordinates: Any, image: Image) -> Array:
    """Return the pixel positions, unless the sky coordinates land on clearly brighter pixels."""
    try:
        by_sky = _to_pixels(coordinates, image)
    except RCAError:
        return xy
    both = np.isfinite(xy + by_sky).all(1)
    if not both.any() or np.median(np.hypot(*(xy - by_sky)[both].T)) < AGREEMENT_PX:
        return xy
    at_pixels, at_sky = (
        ndimage.map_coordinates(image.data, points[both].T[::-1], order=1, cval=-ABSURD_VALUE)
        for points in (xy, by_sky)
    )
    if np.sum(at_sky > at_pixels) <= CLEAR_ODDS * np.sum(at_sky < at_pixels) + 1:
        return xy
    warn(
        f"The catalogue's pixel positions miss the stars of {image.name}, so its sky coordinates "
        "are used. To choose for yourself, name two columns with `columns`."
    )
    return by_sky


def _on_chip(catalog: Table, chip: Chip) -> Array | None:
    """Return which rows are on the chip, or None if that is needed and cannot be told."""
    for wanted in columns.CHIP:
        for name in columns.matching(catalog.colnames, wanted):
            values = np.ma.getdata(catalog[name])
            rows = _rows_of_chip(values, wanted, chip, catalog.meta.get(columns.N_TABLES, 0))
            if rows is not None and (chip.in_mosaic or rows.any()):
                return rows
            if chip.is_alone and wanted != "ext" and len(np.unique(values)) > 1:
                return None
    return np.ones(len(catalog), bool) if chip.is_alone else None


def _rows_of_chip(values: Array, column: str, chip: Chip, n_tables: int) -> Array | None:
    """Return which of a column's values name the chip, or None if the column cannot tell."""
    card = keyword(chip.header, column.upper()) if column.startswith("ccd") else None
    if values.dtype.kind == "U" and np.char.isdecimal(values).all():
        values = values.astype(float)  # such as 01
    if values.dtype.kind not in "iuf":
        names = np.char.upper(np.char.strip(values.astype(str)))
        return names == str(card or chip.label).strip().upper()
    if column.startswith("ccd"):
        return None if card is None else values == card
    if column in ("ext", "extension"):
        return values == chip.index
    highest = max(np.nanmax(values), n_tables)
    is_of_this_file = chip.in_mosaic or highest <= chip.n_images
    return values == chip.number(highest) if is_of_this_file else None


def _to_pixels(coordinates: Any, image: Image, margin: float = 0.0) -> Array:
    """Return pixel positions, NaN for those that a distortion folds in from far away."""
    ny, nx = image.data.shape
    xy = np.full((len(coordinates), 2), np.nan)
    with warnings.catch_warnings(action="ignore"):  # about points beyond the image
        try:
            outline = image.wcs.pixel_to_world([nx / 2, -1, nx, -1, nx], [ny / 2, -1, -1, ny, ny])
            radius = np.nanmax(outline[0].separation(outline).deg)
            reach = radius * (1.05 + 2 * margin / min(nx, ny))
            near = outline[0].separation(coordinates).deg <= reach
            if near.any():
                xy[near] = np.transpose(image.wcs.world_to_pixel(coordinates[near]))
        except (ValueError, AttributeError, NoConvergence) as error:
            raise RCAError(
                f"The WCS of {image.name} cannot place sky coordinates. Give pixel positions, or "
                "no catalogue."
            ) from error
    return xy
