"""From a chip to its table: read it, place its catalogue, fit it, and name its rows."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import Column, Table

from .._base.errors import NoStarsError, RCAError, RCAWarning
from .._base.limits import MAX_STARS
from .._detection.bayer import flatten_bayer
from .._io.catalogs import colors
from .._io.chips import Chip
from .._io.image import Image
from .._io.placing import Listed, place
from .._numerics.arrays import Array
from .._photometry import flags
from .._photometry.fit import Fit
from .._photometry.listing import listed_rows
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from .._photometry.table import detections, star_table
from .._psf.model import RCAPSF
from .image_fit import FitOptions, Learning, fit_image
from .inputs import Inputs

RELEASED_COLUMNS = 10  # id to flags. The first release put ra, dec, image and chip right after.
CALIBRATED_COLUMNS = ("mag", "mag_err", "mag_limit", "flux_limit")  # may be added later


@dataclass(frozen=True)
class Scene:
    """What outlives a fit, in the image's unit. The fit itself is several times larger."""

    residual: Array  # NaN where unusable
    sky: Array
    stars: StarList
    renderer: Renderer  # which takes fluxes in its own `unit`
    sky_sigma: float  # of a typical pixel
    per_count: float  # as in `Noise`
    correlation: float

    @classmethod
    def of(cls, fit: Fit) -> "Scene":
        """Convert from the fit's unit."""
        exposure = fit.exposure
        unit = exposure.unit
        return cls(
            residual=np.where(exposure.is_usable, fit.residual * unit, np.float32(np.nan)),
            sky=fit.sky * unit + exposure.level,
            stars=StarList.at(fit.stars.xy, fit.stars.flux * unit),
            renderer=replace(fit.renderer),  # without its cached tables
            sky_sigma=float(np.median(fit.noise.sky[exposure.is_usable])) ** 0.5 * unit,
            per_count=fit.noise.per_count * unit,
            correlation=fit.noise.correlation,
        )

    def limiting_flux(self, threshold: float) -> float:
        """Return the flux of a lone star on typical sky that is ``threshold`` sigma."""
        area = 1 / np.sum(self.renderer.typical**2)
        return threshold * self.sky_sigma * float(np.sqrt(area * self.correlation))


@dataclass(frozen=True)
class Measured:
    """One chip's photometry, in its image's unit."""

    table: Table
    chip: Chip  # its names alone: it can no longer be read
    image: Image  # without its pixels, unless they are kept
    shape: tuple[int, ...]
    psf: RCAPSF
    fwhm: float
    total: float  # flux_total over flux
    note: str
    scene: Scene | None  # kept with the pixels

    @classmethod
    def of(cls, chip: Chip, image: Image, fit: Fit, table: Table, keep_images: bool) -> "Measured":
        """Keep what is needed of a finished fit."""
        return cls(
            table=table,
            chip=replace(chip, load=tuple, path=None, catalog=None),
            image=image if keep_images else replace(image, data=np.empty((0, 0)), error=None),
            shape=image.data.shape,
            psf=fit.renderer.psf,
            fwhm=fit.renderer.fwhm,
            total=fit.renderer.total,
            note=_describe(table, image, fit, chip),
            scene=Scene.of(fit) if keep_images else None,
        )

    @property
    def labels(self) -> dict[str, Any]:
        """What tells its rows from those of other chips."""
        names = self.table.colnames[: self.table.index_column("flux_total")]
        return {name: self.table[name][0] for name in ("image", "chip") if name in names}


def measure_chip(
    chip: Chip,
    psf: "RCAPSF | Learning",
    inputs: Inputs,
    options: FitOptions,
    keep_images: bool,
    progress: Callable[[], object],
) -> Measured:
    """Measure all of a chip's stars, or those of its catalogue."""
    image = flatten_bayer(chip.read(inputs.finding.saturation, options.gain))
    listed = None if chip.catalog is None else place(chip, image)
    stars = None if listed is None else listed_stars(chip, listed, psf, inputs, options.fixed)
    fit = fit_image(image, psf, stars, options, progress)
    if listed is None or stars is None:
        table = _detected_rows(fit, options.threshold, image.name)
    else:
        table = _listed_rows(fit, stars, image.name)
    table.remove_columns(["significance", "source"])
    add_names(table, chip, image, alone=len(inputs.images) == 1)
    if listed is not None and chip.catalog is not None:
        carry_columns(table, chip.catalog[listed.rows])
    return Measured.of(chip, image, fit, table, keep_images)


def listed_stars(chip: Chip, listed: Listed, psf: Any, inputs: Inputs, fixed: bool) -> StarList:
    """Return the catalogue's stars that are on the chip, and warn of those that are not."""
    assert chip.catalog is not None
    # A mosaic's catalogue, or one for many exposures, is meant to reach beyond each chip.
    missing = len(chip.catalog) - len(listed.rows)
    if missing and not (chip.in_mosaic or chip.shares_catalog):
        message = f"{missing} of the catalogue's {len(chip.catalog)} rows are off {chip.name}."
        warnings.warn(f"{message} They are left out.", RCAWarning, stacklevel=2)
    stars = replace(
        StarList.at(listed.xy), row=listed.rows, is_fixed=np.full(len(listed.rows), fixed)
    )
    color = colors(chip.catalog, inputs.listing.color_column)
    return stars if color is None else replace(stars, color=color[listed.rows])


def _detected_rows(fit: Fit, threshold: float, name: str) -> Table:
    table = detections(star_table(fit), threshold, fit.renderer.fwhm) if len(fit.stars) else Table()
    if not len(table):
        raise NoStarsError(
            f"Found no sources in {name} above {threshold:g} sigma. Lower `threshold`, or give "
            "their positions with `catalog`."
        )
    if len(table) > MAX_STARS:
        raise RCAError(f"Found over {MAX_STARS:,} sources in {name}. Raise `threshold`.")
    table.add_column(np.arange(1, len(table) + 1), 0, "id")
    return table


def _listed_rows(fit: Fit, listed: StarList, name: str) -> Table:
    table = listed_rows(star_table(fit), listed, fit.renderer.fwhm)
    if (table["flags"] == flags.UNFITTED).all():
        raise NoStarsError(f"Every source on {name} is masked. Check `mask` and `saturation`.")
    return table


def add_names(table: Table, chip: Chip, image: Image, alone: bool) -> None:
    """Add where each source is on the sky, and which image it is in."""
    columns = []
    with suppress(ValueError, AttributeError):  # no WCS, or coordinates that astropy does not know
        sky = image.wcs.pixel_to_world(table["x"].data, table["y"].data).icrs
        columns += [Column(sky.ra.deg, "ra", unit="deg"), Column(sky.dec.deg, "dec", unit="deg")]
    if not alone:
        columns.append(Column([chip.exposure] * len(table), "image"))
    if chip.in_mosaic:
        columns.append(Column([chip.label] * len(table), "chip"))
    table.add_columns(columns, [RELEASED_COLUMNS] * len(columns))
    # The model's own names, by which photutils' make_model_image draws a table.
    table["x_0"] = table["x"]
    table["y_0"] = table["y"]


def carry_columns(table: Table, catalog: Table) -> None:
    """Append the catalogue's plain columns, with ``_in`` after a name that is taken."""
    for name in catalog.colnames:
        column = catalog[name]
        if isinstance(column, Column) and column.ndim == 1 and column.dtype.kind != "O":
            while name.lower() in (*map(str.lower, table.colnames), *CALIBRATED_COLUMNS):
                name += "_in"
            table[name] = column


def _describe(table: Table, image: Image, fit: Fit, chip: Chip) -> str:
    noise, unit = fit.noise, fit.exposure.unit
    notes = list(image.notes)
    if noise.per_count and noise.per_count != fit.exposure.per_count:
        notes.append(
            f"photon noise as for a gain of {1 / (noise.per_count * unit):.3g}, from the residuals"
        )
    if noise.correlation > 1:
        notes.append(f"correlated noise widens errors {noise.correlation**0.5:.1f} times")
    clipped = image.data[fit.exposure.is_saturated]
    if clipped.size and clipped.min() < (image.saturation or np.inf):
        notes.append(f"pixels clip from {clipped.min():.5g}")
    assumed = f" ({', '.join(notes)})" if notes else ""
    off = 0 if chip.catalog is None else len(chip.catalog) - len(table)
    return (
        f"{image.name}{assumed}\n  {len(table)} sources, {np.count_nonzero(table['flags'])} flagged"
        + (f"; {off} rows of the catalogue are off it" if off else "")
        + f"; FWHM {fit.renderer.fwhm:.2f} px, PSF error {noise.model_error:.1%}"
    )
