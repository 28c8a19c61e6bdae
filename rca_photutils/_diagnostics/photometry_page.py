"""One web page on a finished photometry."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._base.errors import listing
from .._calibration import completeness
from .._photometry.flags import UNFITTED
from .._results.result import Photometry
from . import page
from .catalog_sections import color_magnitude, quality, recovery
from .image_section import image_and_residual
from .night_page import night_sections
from .page import SHOWN_FRAMES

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
    return page.document(title, _sections(result, stars))


def _sections(result: Photometry, stars: Table | None) -> Iterator[str]:
    table = result.table
    axis_name = "magnitude" if "mag" in table.colnames else "instrumental magnitude"
    yield from night_sections(result)
    yield from _summary(result)
    yield from color_magnitude(result)

    yield page.tag("h2", "Image and residual")
    yield from map(image_and_residual, result._chips[:SHOWN_FRAMES])
    if len(result._chips) > SHOWN_FRAMES:
        yield page.tag("p", f"Only the first {SHOWN_FRAMES} of {len(result._chips)} are drawn.")

    yield page.tag("h2", "Errors and sharpness")
    yield quality(table, axis_name)
    yield from _flags(table)

    yield page.tag("h2", "Completeness")
    if stars is None:
        yield page.tag("p", "It was not measured. Add --artificial-stars to measure it.")
    else:
        yield from (
            recovery(chip, axis_name) for chip in completeness.by_chip(stars)[:SHOWN_FRAMES]
        )
        places = completeness.places(stars)
        rows = [(place, len(here), completeness.half_complete(here)) for place, here in places]
        yield page.table("", ["Place", "Artificial stars", f"Half are found at {axis_name}"], rows)

    yield page.tag("h2", "How it was made")
    for key, heading in MAKING.items():
        if values := np.atleast_1d(table.meta.get(key, [])).tolist():
            text = ", ".join(values) if key == "settings" else listing(values)
            yield page.tag("p", f"{heading}: {text}")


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


def _flags(table: Table) -> Iterator[str]:
    flags = np.asarray(table["flags"])
    rows = []
    for line in table.meta["flags"]:
        bit, meaning = line.split(": ", 1)
        has = flags == UNFITTED if int(bit) == UNFITTED else (flags > 0) & (flags & int(bit) > 0)
        if has.any():
            rows.append((bit, has.sum(), meaning))
    if rows:
        yield page.table("Flags", ["Flag", "Sources", "Meaning"], rows)
