"""The parts of a photometry report that plot the catalogue: errors, colours and completeness."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from astropy.table import Table

from .._base.limits import SURE_STARS
from .._calibration import completeness
from .._calibration.filters import blueness
from .._calibration.magnitudes import magnitude
from .._calibration.zero_points import MAG_PER_LN
from .._psf import panels
from .._results.result import Photometry
from .page import SHOWN_FRAMES, SHOWN_SOURCES, WIDTH, new_figure, picture, tag

LARGEST_COLOR_ERROR = 0.2  # in magnitudes: a 5-sigma detection


def quality(table: Table, axis_name: str) -> str:
    """Plot each source's error and sharpness against its magnitude."""
    figure = new_figure(4)
    errors, sharpness = figure.subplots(1, 2)
    table = table[table["flux"] > table["flux_err"]][:: 1 + len(table) // SHOWN_SOURCES]
    mag = table["mag"] if "mag" in table.colnames else magnitude(np.asarray(table["flux_total"]), 0)
    relative = np.asarray(table["flux_err"]) / np.asarray(table["flux"])
    is_clean = table["flags"] == 0
    for rows, color, label in ((~is_clean, "tab:orange", "flagged"), (is_clean, "black", "clean")):
        style = {"color": color, "markersize": 2 if len(table) > 500 else 5, "label": label}
        errors.plot(mag[rows], MAG_PER_LN * relative[rows], ".", **style)
        sharpness.plot(mag[rows], table["sharpness"][rows], ".", **style)
    errors.set(xlabel=axis_name, ylabel="error (magnitudes)", yscale="log")
    sharpness.set(xlabel=axis_name, ylabel="sharpness", ylim=(-1, 1))
    errors.legend(markerscale=3, loc="upper left")
    caption = (
        "Stars have a sharpness near zero. Galaxies and blends lie below, and cosmic rays above."
    )
    return picture(figure, caption)


def color_magnitude(result: Photometry) -> Iterator[str]:
    """Plot a diagram for the first few pairs of filters, if the images are in several."""
    bands = {band.image.filter or "unknown": band for band in result._chips[0].bands}
    if len(bands) == 1 and len({chip.image.filter for chip in result._chips}) == 1:
        return
    yield tag("h2", "Colour and magnitude")
    if len(bands) == 1:
        yield tag("p", "The diagram needs one list of stars for all filters. Add --joint.")
    for line in result.table.meta.get("zp_other", []):
        yield tag("p", line)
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
    figure = new_figure(0.7 * WIDTH)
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
    return picture(figure, caption)


def recovery(stars: Table, axis_name: str) -> str:
    """Plot one chip's artificial stars: completeness, errors and positions."""
    figure = new_figure(3.6)
    found, wrong, field = figure.subplots(1, 3)
    for _, here in completeness.places(stars):
        bins = completeness.binned(here)
        bins = bins[bins["stars"] >= SURE_STARS]
        (line,) = found.plot(bins["mag"], bins["completeness"], ".-", label=here["zone"][0])
        color = line.get_color()
        band = bins["bias"] - bins["scatter"], bins["bias"] + bins["scatter"]
        wrong.plot(bins["mag"], bins["bias"], ".-", color=color)
        wrong.fill_between(bins["mag"], *band, color=color, linewidth=0, alpha=0.15)
        field.plot(here["x_true"], here["y_true"], ".", markersize=2, color=color)
    found.axhline(0.5, color="0.7", zorder=0)
    found.set(xlabel=f"true {axis_name}", ylabel="share that is found", ylim=(-0.03, 1.03))
    found.legend(loc="lower left")
    wrong.axhline(0, color="0.7", zorder=0)
    wrong.set(xlabel=f"true {axis_name}", ylabel="measured minus true")
    panels.as_field(field)
    labels = [f"{stars[key][0]}. " for key in ("image", "chip") if key in stars.colnames]
    return picture(
        figure,
        f"{''.join(labels)}{len(stars)} artificial stars were added, in {stars['trial'].max()} "
        "trial(s). The panels show the share that was found, their bias and scatter, and where "
        "they were put.",
    )
