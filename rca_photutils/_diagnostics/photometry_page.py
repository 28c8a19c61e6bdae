"""One web page on a finished photometry."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._calibration import completeness
from .._photometry.flags import UNFITTED
from .._results.result import Photometry
from . import page
from . import photometry_figures as figures
from .color_magnitude import color_magnitude
from .night_sections import night_sections

SHOWN_CHIPS = 4
MOST_LISTED = 12  # of the values of one key of the metadata
MAKING = {
    "creator": "Made by",
    "software": "With",
    "images": "Images",
    "psf": "PSF",
    "catalog": "Catalogue",
    "settings": "Settings",
    "left_out": "Left out",
}


def photometry_page(result: Photometry, stars: Table | None = None) -> bytes:
    """Return the page of a result whose images were kept, and of its artificial ``stars``."""
    names = [Path(name).name for name in result.table.meta["images"]]
    title = f"Photometry of {names[0]}" + f" and {len(names) - 1} more" * (len(names) > 1)
    pieces = [
        *night_sections(result),
        *_summary(result),
        *color_magnitude(result),
        *_images(result),
        *_quality(result.table),
        *_completeness(result, stars),
        *_making(result.table),
    ]
    return page.document(title, pieces)


def _summary(result: Photometry) -> Iterator[str]:
    rows = [
        (
            Path(chip.image.name).name,
            len(chip.table),
            np.count_nonzero(chip.table["flags"]),
            f"{chip.fwhm:.2f} px",
            zero_point or "no zero point",
        )
        for chip, zero_point in zip(result._chips, result._zero_points, strict=True)
    ]
    if result.epochs is not None:
        yield page.tag("h2", "The first image")
    yield page.table("", ["Image", "Sources", "Flagged", "FWHM", "Calibration"], rows)


def _images(result: Photometry) -> Iterator[str]:
    yield page.tag("h2", "Image and residual")
    for chip in result._chips[:SHOWN_CHIPS]:
        caption = (
            f"{chip.image.name}. The residual runs from -{figures.RESIDUAL_SIGMA:g} sigma in blue "
            f"to {figures.RESIDUAL_SIGMA:g} in red; grey pixels are masked or saturated. Red spots "
            "are missed sources, and the same pattern under every bright star is a poor PSF."
        )
        if chip.scene and (found := str(chip.scene.artefacts)):
            caption += f" Found and taken out: {found}."
        yield page.picture(figures.images(chip), caption)
    if len(result._chips) > SHOWN_CHIPS:
        yield page.tag("p", f"Only the first {SHOWN_CHIPS} of {len(result._chips)} are drawn.")


def _quality(table: Table) -> Iterator[str]:
    yield page.tag("h2", "Errors and sharpness")
    yield page.picture(
        figures.quality(table),
        "Stars have a sharpness near zero. Galaxies and blends lie below, and cosmic rays above.",
    )
    flags = np.asarray(table["flags"])
    rows = []
    for line in table.meta["flags"]:
        bit, meaning = line.split(": ", 1)
        has = flags == UNFITTED if int(bit) == UNFITTED else (flags > 0) & (flags & int(bit) > 0)
        if has.any():
            rows.append((bit, has.sum(), meaning))
    if rows:
        yield page.table("Flags", ["Flag", "Sources", "Meaning"], rows)


def _completeness(result: Photometry, stars: Table | None) -> Iterator[str]:
    yield page.tag("h2", "Completeness")
    if stars is None:
        yield page.tag("p", "Not measured. It needs artificial stars.")
        return
    name = "magnitude" if "mag" in result.table.colnames else "instrumental magnitude"
    for chip in completeness.by_chip(stars)[:SHOWN_CHIPS]:
        labels = [f"{chip[key][0]}. " for key in ("image", "chip") if key in chip.colnames]
        caption = (
            f"{''.join(labels)}{len(chip)} artificial stars, added in {chip['trial'].max()} "
            "trial(s): the share that is found, the bias and scatter of those, and their places."
        )
        yield page.picture(figures.recovery(chip, name), caption)
    rows = [
        (place, len(here), completeness.half_complete(here))
        for place, here in completeness.places(stars)
    ]
    yield page.table("", ["Place", "Artificial stars", f"Half are found at {name}"], rows)


def _making(table: Table) -> Iterator[str]:
    yield page.tag("h2", "How it was made")
    for key, heading in MAKING.items():
        values = np.atleast_1d(table.meta.get(key, [])).tolist()
        if key != "settings" and len(values) > MOST_LISTED:
            values[MOST_LISTED:] = [f"and {len(values) - MOST_LISTED} more"]
        if values:
            yield page.tag("p", f"{heading}: {', '.join(values)}")
