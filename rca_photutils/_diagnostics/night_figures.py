"""The pictures of a night: light curves, their scatter, and the weather."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from .._calibration.magnitudes import magnitude
from .._numerics.arrays import Array
from .._results.light_curve import draw_curve, time_axis
from .page import SHOWN_SOURCES, WIDTH

CURVES_A_LINE = 2
CONDITIONS = {"fwhm": "FWHM (pixels)", "sky": "sky", "transparency": "transparency"}


def light_curves(epochs: Table, ids: Array) -> Figure:
    """Draw these sources' fluxes, against time if every image has its own."""
    columns = min(len(ids), CURVES_A_LINE)
    lines = -(-len(ids) // columns)
    figure = Figure((WIDTH, 0.8 + 2.3 * lines), layout="constrained")
    for place, source in enumerate(ids, 1):
        axes = figure.add_subplot(lines, columns, place)
        draw_curve(axes, epochs[epochs["id"] == source])
        axes.set_title(f"Source {source}", fontsize=10)
    return figure


def scatter(stars: Table, frames: Table, targets: Table, zero_point: float) -> Figure:
    """Draw each star's scatter against its magnitude. The ``zero_point`` of flux may be NaN."""
    figure = Figure((WIDTH, 4), layout="constrained")
    axes = figure.add_subplot()
    name = "magnitude" if np.isfinite(zero_point) else "instrumental magnitude"
    zero_point = np.nan_to_num(zero_point)
    stars = stars[(stars["flux"] > 0) & (stars["scatter"] > 0)]
    stars = stars[:: 1 + len(stars) // SHOWN_SOURCES]
    is_clean = stars["flags"] == 0
    for rows, label, style in (
        (stars[~is_clean], "flagged", {"color": "tab:orange"}),
        (stars[is_clean], "clean", {"color": "black"}),
        (targets, "listed", {"color": "tab:red", "marker": "o", "ms": 9, "mfc": "none"}),
    ):
        if len(rows):
            flux = np.asarray(rows["flux"])
            own: dict[str, Any] = {
                "marker": ".",
                "ms": 2 if len(stars) > 500 else 5,
                "ls": "",
                **style,
            }
            axes.plot(magnitude(flux, zero_point), 100 * rows["scatter"] / flux, label=label, **own)
    if len(stars):
        flux = np.geomspace(stars["flux"].min() / 1.5, stars["flux"].max() * 1.5)
        axes.plot(
            magnitude(flux, zero_point), 100 * photon_limit(frames, flux), label="photons' limit"
        )
        axes.legend(loc="upper left")
    axes.set(xlabel=name, ylabel="scatter from frame to frame (%)", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    return figure


def photon_limit(frames: Table, flux: Array) -> Array:
    """Return the relative error that the sky's noise and its own photons give a lone star."""
    counts = np.outer(frames["scale"], flux)
    variance = frames["faint_err"].data[:, None] ** 2 + frames["per_count"].data[:, None] * counts
    return np.nanmedian(np.sqrt(variance) / counts, 0)


def conditions(frames: Table) -> Figure:
    """Draw the seeing, the sky and the transparency through the night, a colour for each filter."""
    figure = Figure((WIDTH, 5), layout="constrained")
    panels = figure.subplots(len(CONDITIONS), sharex=True)
    time = time_axis(panels[-1], frames)
    filters = np.asarray(frames["filter"] if "filter" in frames.colnames else [""] * len(frames))
    for axes, (column, label) in zip(panels, CONDITIONS.items(), strict=True):
        for name in dict.fromkeys(filters):
            axes.plot(time[filters == name], frames[column][filters == name], "o", ms=4)
        axes.set_ylabel(label)
    return figure
