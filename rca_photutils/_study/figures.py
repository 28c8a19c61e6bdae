"""The study's figures, drawn from its tables alone."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from .._base.atomic import atomic_path
from .._psf import panels
from .settings import MODELS

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = dict(zip(MODELS, ("#0072B2", "#CC79A7", "#009E73", "#D55E00", "#E69F00"), strict=True))
PANEL_INCHES = 3.0  # four of them fill a page's width


def draw_figures(tables: Mapping[str, Table], snr: float, folder: Path) -> None:
    """Save every figure that the tables allow. Maps are of stars at ``snr``."""
    residuals = select(tables["psf_residuals"], snr=snr)
    figures = {
        "psf_errors": psf_errors(tables["psf_errors"]),
        "psf_whiskers": whiskers(residuals),
    }
    if "bias_by_size" in tables:
        figures["bias_by_size"] = bias_by_size(tables["bias_by_size"])
    for name, figure in figures.items():
        with atomic_path(folder / f"{name}.png", overwrite=True) as scratch:
            figure.savefig(scratch, dpi=90)


def select(table: Table, **values: Any) -> Table:
    """Return the rows that have these values."""
    return table[np.all([table[name] == value for name, value in values.items()], axis=0)]


def _by_model(table: Table) -> list[tuple[str, Table]]:
    return [(model, select(table, model=model)) for model in MODELS if model in table["model"]]


def _panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((PANEL_INCHES * columns, PANEL_INCHES * rows + 0.8), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False)
    return figure


def _points(axis: Any, rows: Table, x: str, y: str, model: str, **style: Any) -> None:
    axis.errorbar(rows[x], rows[y], rows[f"{y}_err"], color=COLORS[model], markersize=4, **style)


def psf_errors(table: Table) -> Figure:
    """Draw each RMS error against the stars' SNR."""
    titles = {"e1": "$e_1$", "e2": "$e_2$", "size": "Relative $R^2$", "pixel": "Pixels"}
    figure, (axes,) = _panels(1, 4)
    for axis, (name, title) in zip(axes, titles.items(), strict=True):
        for model, rows in _by_model(table):
            _points(axis, rows, "snr", name, model, marker="o", label=model)
        axis.set(title=title, xlabel="Star SNR", yscale="log")
    axes[0].set_ylabel("RMS error")
    return _legend(figure)


def whiskers(table: Table) -> Figure:
    """Map the true ellipticity, and each model's residual, as sticks on one scale."""
    models = _by_model(table)
    maps = [("True ellipticity", models[0][1], ["true_e1", "true_e2"])]
    maps += [(f"{model} residual", rows, ["e1", "e2"]) for model, rows in models]
    figure, (axes,) = _panels(1, len(maps), sharex=True, sharey=True)
    for axis, (title, rows, (e1, e2)) in zip(axes, maps, strict=True):
        panels.whiskers(axis, np.c_[rows["x"], rows["y"]], np.c_[rows[e1], rows[e2]], key=0.05)
        axis.set_title(title, pad=24)
    figure.supxlabel(f"Star SNR {table['snr'][0]:g}", fontsize="medium")
    return figure


def bias_by_size(table: Table) -> Figure:
    """Draw measured biases beside the prediction, for Sérsic galaxies and the Gaussian control."""
    figure, grid = _panels(2, 3, sharex=True, sharey="col")
    for axes, prefix in zip(grid, ("", "gaussian-"), strict=True):
        for axis, (bias, component) in zip(axes, [("m", 1), ("c", 1), ("c", 2)], strict=True):
            for model, rows in _by_model(select(table, component=component)):
                _size_panel(axis, rows, f"delta_{bias}", model, prefix)
            axis.set_title(rf"$\Delta {bias}_{component}$")
        axes[0].set_ylabel("All Gaussian" if prefix else "Sérsic galaxies, optical PSFs")
    figure.supxlabel(
        "Half-light radius (arcsec). Band: prediction. Open: KSB. Filled: forward fit.",
        fontsize="medium",
    )
    return _legend(figure)


def _size_panel(axis: Any, rows: Table, name: str, model: str, prefix: str) -> None:
    line = select(rows, method="prediction")
    radius, middle, error = (np.array(line[key]) for key in ("radius_arcsec", name, f"{name}_err"))
    axis.plot(radius, middle, color=COLORS[model], label=model)
    axis.fill_between(radius, middle - error, middle + error, color=COLORS[model], alpha=0.2, lw=0)
    for method, fill in [("ksb", "none"), ("fit", "full")]:
        points = select(rows, method=prefix + method)
        _points(axis, points, "radius_arcsec", name, model, fmt="o", fillstyle=fill, elinewidth=0.6)
