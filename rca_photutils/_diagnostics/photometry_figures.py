"""The pictures of a photometry report. None holds a user's text, which Matplotlib would parse."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from .._calibration import completeness
from .._calibration.magnitudes import magnitude
from .._calibration.zero_points import MAG_PER_LN
from .._detection.artefacts import MEANINGS
from .._numerics.arrays import Array
from .._photometry.measured import Measured
from .._psf import panels
from .figures import SHOWN_SOURCES, WIDTH

SHOWN_PX = 600  # a larger image is binned
DETAIL_PX = 100
RESIDUAL_SIGMA = 5.0
BRIGHTEST_SIGMA = 300.0
ARTEFACT_COLOURS = ("tab:orange", "tab:cyan", "tab:red")
LEAST_TRIED = 5  # in a bin of magnitude that is drawn


def _figure(height: float) -> Figure:
    return Figure((WIDTH, height), layout="constrained")


def images(chip: Measured) -> Figure:
    """Draw the image less its sky, and the residual: whole, and where the stars are densest."""
    scene = chip.scene
    assert scene is not None
    light = (chip.image.data - scene.sky) / scene.sky_sigma
    residual = scene.residual / scene.sky_sigma
    residual /= np.sqrt(1 + scene.per_count / scene.sky_sigma * (light - residual).clip(0))
    if chip.image.error is not None and chip.image.error_has_photons:
        error = chip.image.error
        residual = np.divide(scene.residual, error, residual, where=error > 0)
    rows, columns = chip.shape
    height = np.clip(WIDTH / 2 * rows / columns, 1.5, WIDTH / 2)
    figure = _figure(height + WIDTH / 2 + 0.2)
    whole, detail = figure.subplots(2, 2, height_ratios=[height, WIDTH / 2])
    step = -(-max(chip.shape) // SHOWN_PX)
    light += scene.artefacts.subtracted  # the picture is of the image as it came
    _pair(whole, step * _binned(light, step), step * _binned(residual, step))
    x, y = _densest_corner(chip)
    window = np.s_[y : y + DETAIL_PX, x : x + DETAIL_PX]
    _pair(detail, light[window], residual[window])
    _mark_artefacts(whole[0], np.broadcast_to(scene.artefacts.mask, chip.shape), step)
    whole[0].set_title("Image less sky" + f", binned by {step}" * (step > 1))
    whole[1].set_title("Residual")
    detail[0].set_title(f"Detail from x = {x}, y = {y}")
    detail[1].set_title("Its residual")
    return figure


def _mark_artefacts(axes: Any, mask: Array, step: int) -> None:
    for (bit, meaning), colour in zip(MEANINGS.items(), ARTEFACT_COLOURS, strict=True):
        y, x = np.nonzero(_binned((mask & bit).astype(np.float32), step))
        if len(x):
            axes.plot(
                x, y, "s", color=colour, ms=1, mew=0, label=meaning, scalex=False, scaley=False
            )
    if mask.any():
        axes.legend(fontsize="x-small", markerscale=5, loc="upper right")


def _pair(axes: Array, light: Array, residual: Array) -> None:
    shown = panels.light(axes[0], light, BRIGHTEST_SIGMA)
    shown.set_norm(AsinhNorm(2, -1, BRIGHTEST_SIGMA))
    panels.signed(axes[1], residual, RESIDUAL_SIGMA)


def _binned(image: Array, step: int) -> Array:
    """Average the known pixels of each square."""
    image = np.pad(image, [(0, -length % step) for length in image.shape], constant_values=np.nan)
    blocks = np.ma.masked_invalid(image).reshape(len(image) // step, step, -1, step)
    return blocks.mean((1, 3)).filled(np.nan)


def _densest_corner(chip: Measured) -> tuple[int, int]:
    xy = np.c_[chip.table["x"], chip.table["y"]]
    cells, counts = np.unique(xy // (DETAIL_PX / 2), axis=0, return_counts=True)
    corner = (cells[counts.argmax()] - 0.5) * DETAIL_PX / 2
    x, y = np.minimum(corner, np.subtract(chip.shape[::-1], DETAIL_PX)).clip(0)
    return int(x), int(y)


def quality(table: Table) -> Figure:
    """Draw each source's error and sharpness against its magnitude."""
    figure = _figure(4)
    errors, sharpness = figure.subplots(1, 2)
    table = table[table["flux"] > table["flux_err"]][:: 1 + len(table) // SHOWN_SOURCES]
    is_calibrated = "mag" in table.colnames
    mag = table["mag"] if is_calibrated else magnitude(np.asarray(table["flux_total"]), 0)
    relative = np.asarray(table["flux_err"]) / np.asarray(table["flux"])
    is_clean = table["flags"] == 0
    for rows, color, label in ((~is_clean, "tab:orange", "flagged"), (is_clean, "black", "clean")):
        style = {"color": color, "markersize": 2 if len(table) > 500 else 5, "label": label}
        errors.plot(mag[rows], MAG_PER_LN * relative[rows], ".", **style)
        sharpness.plot(mag[rows], table["sharpness"][rows], ".", **style)
    name = "magnitude" if is_calibrated else "instrumental magnitude"
    errors.set(xlabel=name, ylabel="error (magnitudes)", yscale="log")
    sharpness.set(xlabel=name, ylabel="sharpness", ylim=(-1, 1))
    errors.legend(markerscale=3, loc="upper left")
    return figure


def recovery(stars: Table, name: str) -> Figure:
    """Draw one chip's artificial stars: completeness, errors, and where they were lost."""
    figure = _figure(3.6)
    found, wrong, field = figure.subplots(1, 3)
    for _, here in completeness.places(stars):
        bins = completeness.binned(here)
        bins = bins[bins["stars"] >= LEAST_TRIED]
        (line,) = found.plot(bins["mag"], bins["completeness"], ".-", label=here["zone"][0])
        style = {"color": line.get_color(), "linewidth": 0, "alpha": 0.15}
        wrong.plot(bins["mag"], bins["bias"], ".-", color=line.get_color())
        wrong.fill_between(
            bins["mag"], bins["bias"] - bins["scatter"], bins["bias"] + bins["scatter"], **style
        )
        field.plot(here["x_true"], here["y_true"], ".", markersize=2, color=line.get_color())
    found.axhline(0.5, color="0.7", zorder=0)
    found.set(xlabel=f"true {name}", ylabel="share that is found", ylim=(-0.03, 1.03))
    found.legend(loc="lower left")
    wrong.axhline(0, color="0.7", zorder=0)
    wrong.set(xlabel=f"true {name}", ylabel="measured less true")
    panels.as_field(field)
    return figure
