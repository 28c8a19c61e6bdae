"""What a joint fit's report opens with: the targets, all the stars' scatter, and the weather."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._calibration.magnitudes import magnitude
from .._numerics.arrays import Array
from .._results.light_curve import draw_curve, filters_of, time_axis
from .._results.result import Photometry
from . import page

SHOWN_CURVES = 12  # two to a line, they fill a page
CONDITIONS = {"fwhm": "FWHM (pixels)", "sky": "sky", "transparency": "transparency"}


def night_sections(result: Photometry) -> Iterator[str]:
    """Yield the sections, or nothing if there are no light curves."""
    frames = result._chips[0].frames
    if frames is None:
        return
    is_listed = result._run.is_listed
    if len(frames) == len(set(filters_of(frames))) and not is_listed:  # nothing can have varied
        return
    if is_listed:
        yield page.tag("h2", "Light curves")
        yield from _curves(result, result.table[:SHOWN_CURVES])
        if len(result.table) > SHOWN_CURVES:
            yield page.tag("p", f"Only the first {SHOWN_CURVES} of {len(result.table)} are drawn.")
    else:
        yield from _variables(result)
    for note in result._chips[0].note.splitlines()[2:]:  # of a poor field
        yield page.tag("p", note.strip())
    if len(frames) > 1:
        yield from _scatter(result, frames)
        yield from _conditions(frames)
    if is_listed and len(result.table) > SHOWN_CURVES:
        yield from _variables(result)


def _variables(result: Photometry) -> Iterator[str]:
    yield page.tag("h2", "The most variable stars")
    table = result.table[np.isfinite(result.table["variability"])]
    if len(table):
        yield from _curves(result, table[np.argsort(-table["variability"])[: SHOWN_CURVES // 2]])
    else:
        yield page.tag("p", "No star was measured in enough images to tell.")


def _curves(result: Photometry, table: Table) -> Iterator[str]:
    epochs: Table = result.epochs
    lines = (len(table) + 1) // 2
    figure = page.new_figure(0.8 + 2.3 * lines)
    for place, source in enumerate(table["id"], 1):
        axes = figure.add_subplot(lines, min(len(table), 2), place)
        draw_curve(axes, epochs[epochs["id"] == source])
        axes.set_title(f"Source {source}", fontsize=10)
    caption = "Fluxes are on the scale of each filter's first image. Flagged points are hollow."
    yield page.picture(figure, caption)
    columns = {
        "Source": table["id"],
        "x": [f"{x:.1f}" for x in table["x"]],
        "y": [f"{y:.1f}" for y in table["y"]],
        "Variability": [f"{value:.3g}" for value in table["variability"]],
        "Flags": table["flags"],
    }
    columns |= {name: table[name] for name in table.colnames if name.lower() == "name"}
    yield page.table("", columns, zip(*columns.values(), strict=True))


def _scatter(result: Photometry, frames: Table) -> Iterator[str]:
    """Draw each star's scatter against its magnitude, in the first image's filter."""
    chip, table = result._chips[0], result.table
    stars = chip.bands[0].stars
    stars = stars[(stars["flux"] > 0) & (stars["scatter"] > 0)]
    if not len(stars):
        return
    is_calibrated = isinstance(table.meta.get("zp"), float)
    zero_point = table.meta["zp"] - 2.5 * np.log10(chip.total) if is_calibrated else 0.0
    figure = page.new_figure(4)
    axes = figure.add_subplot()

    def draw(rows: Table, style: str, **more: Any) -> None:
        if len(rows):
            flux = np.asarray(rows["flux"])
            axes.plot(magnitude(flux, zero_point), 100 * rows["scatter"] / flux, style, **more)

    shown = stars[:: 1 + len(stars) // page.SHOWN_SOURCES]
    size = 2 if len(shown) > 500 else 5
    draw(shown[shown["flags"] != 0], "C1.", ms=size, label="flagged")
    draw(shown[shown["flags"] == 0], "k.", ms=size, label="clean")
    if result._run.is_listed:
        tree = KDTree(np.c_[stars["x"], stars["y"]])
        distance, nearest = tree.query(np.c_[table["x"], table["y"]][:SHOWN_CURVES])
        draw(stars[nearest[distance < 1]], "C3o", ms=9, mfc="none", label="listed")
    flux = np.geomspace(stars["flux"].min() / 1.5, stars["flux"].max() * 1.5)
    limit = photon_limit(frames[filters_of(frames) == filters_of(frames)[0]], flux)
    axes.plot(magnitude(flux, zero_point), 100 * limit, label="photon noise")
    axes.legend(loc="upper left")
    axes.set_xlabel("magnitude" if is_calibrated else "instrumental magnitude")
    axes.set(ylabel="scatter from frame to frame (%)", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    caption = (
        "Each point is a star of the field. Steady stars lie near the line, which is the noise of "
        "the sky and of the star's own photons in a typical frame. Variables lie above it."
    )
    if "filter" in frames.colnames:
        caption += " Only the first image's filter is drawn."
    yield page.tag("h2", "Scatter against magnitude")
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
