"""One web page on a finished photometry."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._calibration import completeness
from .._calibration.filters import blueness
from .._calibration.magnitudes import magnitude
from .._photometry.flags import UNFITTED
from .._results.result import Photometry
from . import page
from .image_section import image_and_residual
from .night_page import night_sections

SHOWN_FRAMES = 4  # that get pictures of their own, which keeps a page to a few megabytes
LARGEST_COLOR_ERROR = 0.2  # in magnitudes: a 5-sigma detection


def photometry_page(result: Photometry, stars: Table | None = None) -> bytes:
    """Return the page of a result whose images were kept, and of its artificial ``stars``."""
    names = [Path(name).name for name in result.table.meta["images"]]
    title = f"Photometry of {names[0]}" + f" and {len(names) - 1} more" * (len(names) > 1)
    return page.document(title, _sections(result, stars))


def _sections(result: Photometry, stars: Table | None) -> Iterator[str]:
    yield from night_sections(result)
    yield from _summary(result)
    yield from _flags(result.table)
    yield from _color_magnitude(result)
    yield page.tag("h2", "Image and residual")
    yield from map(image_and_residual, result._chips[:SHOWN_FRAMES])
    if len(result._chips) > SHOWN_FRAMES:
        yield page.tag("p", f"Only the first {SHOWN_FRAMES} of {len(result._chips)} are drawn.")
    if stars is not None:
        scale = "magnitude" if "mag" in result.table.colnames else "instrumental magnitude"
        places = completeness.places(stars)
        rows = [(place, len(here), completeness.half_complete(here)) for place, here in places]
        header = ["Place", "Artificial stars", f"Half are found at {scale}"]
        yield page.table("Completeness", header, rows)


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


def _color_magnitude(result: Photometry) -> Iterator[str]:
    """Plot a diagram for the first few pairs of filters, if the images are in several."""
    bands = {band.image.filter or "unknown": band for band in result._chips[0].bands}
    if len(bands) == 1 and len({chip.image.filter for chip in result._chips}) == 1:
        return
    yield page.tag("h2", "Colour and magnitude")
    if len(bands) == 1:
        yield page.tag("p", "The diagram needs one list of stars for all filters. Add --joint.")
    for line in result.table.meta.get("zp_other", []):
        yield page.tag("p", line)
    pairs = combinations(sorted(bands, key=blueness, reverse=True), 2)
    for pair in list(pairs)[:SHOWN_FRAMES]:
        yield _diagram(result.table, {name: bands[name].suffix for name in pair})


def _diagram(table: Table, suffixes: dict[str, str]) -> str:
    """Plot two filters, the bluer first. ``suffixes`` end the names of their columns."""
    ends = suffixes.values()
    flux, error = (np.array([table[name + end] for end in ends]) for name in ("flux", "flux_err"))
    is_calibrated = all("mag" + end in table.colnames for end in ends)
    blue, red = (
        np.array([table["mag" + end] for end in ends]) if is_calibrated else magnitude(flux, 0)
    )
    shown = np.hypot(*error / np.where(flux > 0, flux, np.nan)) < LARGEST_COLOR_ERROR
    is_clean = np.asarray(table["flags"]) == 0
    figure = page.new_figure(0.7 * page.WIDTH)
    axes = figure.subplots()
    size = np.clip(100 / np.sqrt(shown.sum() + 1), 1, 12)
    for rows, color in ((shown & ~is_clean, "tab:orange"), (shown & is_clean, "black")):
        axes.scatter((blue - red)[rows], red[rows], size, color, linewidths=0)
    axes.set_xlabel(" - ".join(suffixes), parse_math=False)
    axes.set_ylabel(list(suffixes)[1], parse_math=False)
    axes.invert_yaxis()
    caption = (
        f"The {shown.sum()} of {len(table)} sources whose colour error is under about "
        f"{LARGEST_COLOR_ERROR} magnitudes. Flagged ones are orange."
    )
    if not is_calibrated:
        caption += " A filter has no zero point, so the magnitudes are instrumental."
    return page.picture(figure, caption)
