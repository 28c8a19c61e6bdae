"""What a joint fit's report opens with: the targets, all the stars' scatter, and the weather."""

from collections.abc import Iterator

import numpy as np
from astropy.table import Table

from .._base.errors import listing
from .._numerics.arrays import Array
from .._results.light_curve import draw_curve, filters_of, time_axis
from .._results.result import Photometry
from . import page

SHOWN_CURVES = 12  # two to a line, they fill a page
CONDITIONS = {"fwhm": "FWHM (pixels)", "sky": "sky", "transparency": "transparency"}


def night_sections(result: Photometry) -> Iterator[str]:
    """Yield the sections, or nothing if there are no light curves."""
    chip, table, is_listed = result._chips[0], result.table, result._run.is_listed
    frames = chip.frames
    # With one frame for each filter, nothing can have varied.
    if frames is None or (len(frames) == len(set(filters_of(frames))) and not is_listed):
        return
    if not is_listed:
        table = table[np.argsort(-table["variability"])[: np.isfinite(table["variability"]).sum()]]
    if len(table):
        yield page.tag("h2", "Light curves" if is_listed else "The most variable stars")
        yield _curves(result.epochs, table)
    for note in chip.note.splitlines()[2:]:  # of a poor field
        yield page.tag("p", note.strip())
    if len(frames) > 1:
        yield from _scatter(chip.bands[0].stars, frames)
        yield from _conditions(frames)


def _curves(epochs: Table, table: Table) -> str:
    shown = table[:SHOWN_CURVES]
    lines = (len(shown) + 1) // 2
    figure = page.new_figure(0.8 + 2.3 * lines)
    for place, row in enumerate(shown, 1):
        axes = figure.add_subplot(lines, min(len(shown), 2), place)
        draw_curve(axes, epochs[epochs["id"] == row["id"]])
        axes.set_title(f"Source {row['id']}, at x = {row['x']:.0f}, y = {row['y']:.0f}")
    names = next((column for column in table.colnames if column.lower() == "name"), "id")
    caption = (
        f"Sources {listing(shown[names])}, of {len(table)}. Fluxes are on the scale of each "
        "filter's first image. Flagged points are hollow."
    )
    return page.picture(figure, caption)


def _scatter(stars: Table, frames: Table) -> Iterator[str]:
    """Draw each star's scatter against its flux, in the first image's filter."""
    stars = stars[(stars["flux"] > 0) & (stars["scatter"] > 0)]
    if not len(stars):
        return
    figure = page.new_figure(4)
    axes = figure.add_subplot()
    for rows, style in ((stars[stars["flags"] != 0], "C1."), (stars[stars["flags"] == 0], "k.")):
        axes.loglog(rows["flux"], 100 * rows["scatter"] / rows["flux"], style, ms=3)
    flux = np.geomspace(stars["flux"].min() / 1.5, stars["flux"].max() * 1.5)
    limit = photon_limit(frames[filters_of(frames) == filters_of(frames)[0]], flux)
    axes.plot(flux, 100 * limit)
    axes.set(xlabel="flux", ylabel="scatter from frame to frame (%)")
    axes.yaxis.set_major_formatter("{x:g}")
    caption = (
        "The field's stars in the first image's filter, with flagged ones in orange. Steady stars "
        "lie near the line, which is the photon noise of a typical frame. Variables lie above it."
    )
    yield page.tag("h2", "Scatter against flux")
    yield page.picture(figure, caption)


def photon_limit(frames: Table, flux: Array) -> Array:
    """Return the relative error that the sky's noise and its own photons give an isolated star."""
    counts = np.outer(frames["scale"], flux)
    variance = frames["faint_err"].data[:, None] ** 2 + frames["per_count"].data[:, None] * counts
    return np.nanmedian(np.sqrt(variance) / counts, 0)


def _conditions(frames: Table) -> Iterator[str]:
    """Draw the seeing, the sky and the transparency through the night, a colour for each filter."""
    figure = page.new_figure(5)
    panels = figure.subplots(len(CONDITIONS), sharex=True)
    time, filters = time_axis(panels[-1], frames), filters_of(frames)
    for axes, (column, label) in zip(panels, CONDITIONS.items(), strict=True):
        for name in dict.fromkeys(filters):
            axes.plot(time[filters == name], frames[column][filters == name], "o", ms=4)
        axes.set_ylabel(label)
    caption = (
        "Transparency is the comparison stars' light for each second of exposure, as a share of "
        "the clearest frame's in that filter. It includes the extinction."
    )
    yield page.tag("h2", "Seeing, sky and transparency")
    yield page.picture(figure, caption)
