"""One web page on a finished photometry."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._calibration import completeness
from .._photometry.flags import EXTENDED, POOR_FIT, SATURATED, UNFITTED
from .._results.result import Photometry
from . import page
from . import photometry_figures as figures
from .color_magnitude import color_magnitude

SHOWN_CHIPS = 4
SHOWN_CURVES = 6
SPOILT = SATURATED | EXTENDED | POOR_FIT  # such a source's flux varies with the seeing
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
        *_summary(result),
        *color_magnitude(result),
        *_images(result),
        *_quality(result.table),
        *_completeness(result, stars),
        *_light_curves(result),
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
    yield page.table("", ["Image", "Sources", "Flagged", "FWHM", "Calibration"], rows)


def _images(result: Photometry) -> Iterator[str]:
    yield page.tag("h2", "Image and residual")
    for chip in result._chips[:SHOWN_CHIPS]:
        caption = (
            f"{chip.image.name}. The residual runs from -{figures.RESIDUAL_SIGMA:g} sigma in blue "
            f"to {figures.RESIDUAL_SIGMA:g} in red; grey pixels are masked or saturated. Red spots "
            "are missed sources, and the same pattern under every bright star is a poor PSF."
        )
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


def _light_curves(result: Photometry) -> Iterator[str]:
    if result.epochs is None:
        return
    yield page.tag("h2", "The most variable stars")
    table = result.table[result.table["flags"] & SPOILT == 0]
    table = table[np.isfinite(table["variability"])]
    table = table[np.argsort(-table["variability"])[:SHOWN_CURVES]]
    if not len(table):
        yield page.tag("p", "No star was measured in enough images to tell.")
        return
    epochs = result.epochs
    caption = (
        "Saturated, extended and poorly fitted sources are passed over. Fluxes are on the first "
        "image's scale, and flagged points are orange."
    )
    if "filter" in epochs.colnames:
        epochs = epochs[epochs["filter"] == (result._chips[0].image.filter or "unknown")]
        caption += " Only the first image's filter is drawn."
    yield page.picture(figures.light_curves(epochs, np.asarray(table["id"])), caption)
    rows = [
        (r["id"], f"{r['x']:.1f}", f"{r['y']:.1f}", f"{r['variability']:.3g}", r["flags"])
        for r in table
    ]
    yield page.table("", ["Star", "x", "y", "Variability", "Flags"], rows)


def _making(table: Table) -> Iterator[str]:
    yield page.tag("h2", "How it was made")
    for key, heading in MAKING.items():
        values = np.atleast_1d(table.meta.get(key, [])).tolist()
        if key != "settings" and len(values) > MOST_LISTED:
            values[MOST_LISTED:] = [f"and {len(values) - MOST_LISTED} more"]
        if values:
            yield page.tag("p", f"{heading}: {', '.join(values)}")
