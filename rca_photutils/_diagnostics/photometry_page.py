"""One web page on a finished photometry."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._calibration.filters import blueness
from .._calibration.zero_points import magnitude
from .._results.result import Photometry
from . import page
from .image_section import image_and_residual
from .night_page import night_sections

SHOWN_FRAMES = 4  # that get pictures of their own, which keeps a page to a few megabytes
LARGEST_COLOR_ERROR = 0.2  # in magnitudes: a 5-sigma detection


def photometry_page(result: Photometry) -> bytes:
    """Return the page of a result whose images were kept."""
    names = [Path(name).name for name in result.table.meta["images"]]
    title = f"Photometry of {names[0]}" + f" and {len(names) - 1} more" * (len(names) > 1)
    pieces = [*night_sections(result), *_color_magnitude(result)]
    pieces.append(page.tag("h2", "Image and residual"))
    pieces += map(image_and_residual, result._chips[:SHOWN_FRAMES])
    if len(result._chips) > SHOWN_FRAMES:
        pieces.append(page.tag("p", f"Only {SHOWN_FRAMES} of {len(result._chips)} are drawn."))
    return page.document(title, pieces)


def _color_magnitude(result: Photometry) -> Iterator[str]:
    """Plot a diagram for the first few pairs of filters, if the images are in several."""
    bands = {band.image.filter or "unknown": band for band in result._chips[0].bands}
    if len(bands) > 1:
        yield page.tag("h2", "Colour and magnitude")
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
