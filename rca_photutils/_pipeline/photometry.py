"""From a chip to its table: read it, place its catalogue, fit it, and name its rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from .._base.errors import warn
from .._detection.bayer import flatten_bayer
from .._io.catalogs import colors, has_position
from .._io.chips import Chip
from .._io.image import Image
from .._io.inputs import Inputs
from .._io.placing import Listed, place
from .._photometry.fit import Fit
from .._photometry.image_fit import FitOptions, exposure_and_psf, fit_exposure
from .._photometry.learning import Learning
from .._photometry.measured import Measured, without_pixels
from .._photometry.noise import LEAST_MODEL_ERROR
from .._photometry.star_list import StarList
from .._photometry.table import detections, star_table
from .._psf.model import RCAPSF
from .._results.rows import add_names, carry_columns, reported_rows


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
    exposure, first_psf = exposure_and_psf(image, psf)
    clip_level = image.data[exposure.is_saturated].min(initial=np.inf)
    image = image if keep_images else without_pixels(image)
    fit = fit_exposure(exposure, first_psf, image.name, options, stars, progress)
    fwhm = fit.renderer.fwhm
    fitted = found = Table()
    if len(fit.stars):
        fitted = star_table(fit)
        found = detections(fitted, options.threshold, fwhm)
    table = reported_rows(fitted, found, stars, options.threshold, fwhm, image.name)
    add_names(table, chip, image, alone=len(inputs.images) == 1)
    if listed is not None and chip.catalog is not None:
        carry_columns(table, chip.catalog[listed.rows])
    measured = Measured.of(chip, image, fit, table, found, keep_images)
    return replace(measured, note=_describe(table, image, fit, chip, clip_level))


def listed_stars(chip: Chip, listed: Listed, psf: Any, inputs: Inputs, fixed: bool) -> StarList:
    """Return the catalogue's stars that are on the chip, and warn of those that are not."""
    assert chip.catalog is not None
    # A mosaic's catalogue, or one for many exposures, is meant to reach beyond each chip.
    missing = has_position(chip.catalog).sum() - len(listed.rows)
    if missing and not (chip.in_mosaic or chip.shares_catalog):
        message = f"{missing} of the catalogue's {len(chip.catalog)} rows are off {chip.name}."
        warn(f"{message} They are left out.")
    stars = replace(
        StarList.at(listed.xy), row=listed.rows, is_fixed=np.full(len(listed.rows), fixed)
    )
    color = colors(chip.catalog, inputs.listing.color_column)
    return stars if color is None else replace(stars, color=color[listed.rows])


def _describe(table: Table, image: Image, fit: Fit, chip: Chip, clip_level: float) -> str:
    noise, unit = fit.noise, fit.exposure.unit
    notes = list(image.notes)
    if noise.per_count and noise.per_count != fit.exposure.per_count:
        notes.append(
            f"photon noise as for a gain of {1 / (noise.per_count * unit):.3g}, from the residuals"
        )
    if noise.correlation > 1:
        notes.append(f"correlated noise widens errors {noise.correlation**0.5:.1f} times")
    if clip_level < (image.saturation or np.inf):
        notes.append(f"pixels clip from {clip_level:.5g}")
    bound = "at most " if noise.model_error <= LEAST_MODEL_ERROR else ""
    assumed = f" ({', '.join(notes)})" if notes else ""
    off = 0 if chip.catalog is None else len(chip.catalog) - len(table)
    return (
        f"{image.name}{assumed}\n  {len(table)} sources, {np.count_nonzero(table['flags'])} flagged"
        + (f"; {found}" if (found := str(fit.exposure.artefacts)) else "")
        + (f"; {off} rows of the catalogue are off it" if off else "")
        + f"; FWHM {fit.renderer.fwhm:.2f} px, PSF error {bound}{noise.model_error:.1%}"
    )
