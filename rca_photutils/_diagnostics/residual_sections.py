"""The parts of a build report that show how the stars differ from the model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from .._numerics.arrays import Array
from .._psf import panels
from .._psf.model import RCAPSF
from .comparison import LIMITS, Comparison, compare
from .model_sections import STAMPS_A_LINE
from .page import new_figure, picture, tag
from .rho import BINS, FACTORS, rho_statistics


def stamps(comparison: Comparison) -> str:
    """Show stars from the brightest to the faintest, above their models and residuals."""
    ranked = comparison.rows[np.argsort(-comparison.fits.flux[comparison.rows])]
    rows = ranked[np.unique(np.linspace(0, len(ranked) - 1, STAMPS_A_LINE).astype(int))]
    figure = new_figure(4.2)
    stars = comparison.sample.stamps
    cells = figure.subplots(3, len(rows), squeeze=False)
    for (top, middle, bottom), row in zip(cells.T, rows, strict=True):
        model = comparison.fits.model[row]
        data = np.where(stars.weights[row] > 0, stars.data[row], np.nan)
        peak = np.abs(model).max()
        panels.light(top, data, peak)
        panels.light(middle, model, peak)
        panels.signed(bottom, data - model, 0.1 * peak)
        top.set_title("{:.0f}, {:.0f}".format(*comparison.sample.xy[row]), fontsize=8)
    for axes, name in zip(cells[:, 0], ("star", "model", "residual"), strict=True):
        axes.set_ylabel(name)
    return picture(
        figure,
        f"{comparison.name}, from the brightest to the faintest. The residuals' scale reaches 10% "
        "of the peak, and masked pixels are grey.",
    )


def maps(comparison: Comparison, frame: int) -> str:
    """Map one frame's size and ellipticity residuals."""
    rows = comparison.rows[comparison.sample.frame[comparison.rows] == frame]
    figure = new_figure(4.2)
    xy = comparison.sample.xy[rows]
    size = comparison.fits.size[rows, 0]
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    reach = max(np.percentile(np.abs(size), 90), LIMITS["size"])
    dots = left.scatter(*xy.T, c=size, vmin=-reach, vmax=reach, cmap="RdBu_r", ec="0.6", lw=0.4)
    figure.colorbar(dots, label="δT/T")
    panels.as_field(left)
    panels.whiskers(right, xy, comparison.fits.ellipticity[rows], "δe")
    where = comparison.sample.where(frame)
    return picture(figure, f"Star minus model{where}. A good model leaves no pattern.")


def trends(comparison: Comparison) -> str:
    """Plot the size and ellipticity residuals against position, flux and any colour."""
    sample = comparison.sample
    fits = comparison.fits
    rows = comparison.rows
    against = {
        "x (pixels)": sample.xy[rows, 0],
        "y (pixels)": sample.xy[rows, 1],
        "log₁₀ flux": np.log10(fits.flux[rows] * sample.stamps.unit),
    }
    if sample.labels.names.colors:
        low, _, high = sample.labels.names.colors
        against["colour"] = sample.labels.color[rows].clip(low, high)
    series = [
        ("δT/T", "size", fits.size[rows, 0]),
        ("δe₁", "ellipticity", fits.ellipticity[rows, 0]),
        ("δe₂", "ellipticity", fits.ellipticity[rows, 1]),
    ]
    figure = new_figure(6)
    cells = figure.subplots(len(series), len(against), sharex="col", sharey="row")
    for line, (name, kind, values) in zip(cells, series, strict=True):
        reach = max(1.3 * np.percentile(np.abs(values), 95), 2 * LIMITS[kind])
        line[0].set(ylabel=name, ylim=(-reach, reach))
        for axes, position in zip(line, against.values(), strict=True):
            axes.axhspan(-LIMITS[kind], LIMITS[kind], color="C2", alpha=0.15, linewidth=0)
            _binned(axes, position, values, comparison.weights[kind])
    for axes, name in zip(cells[-1], against, strict=True):
        axes.set_xlabel(name)
    caption = (
        "Star minus model. Stars are grey, weighted means are blue, and the band is the limit."
    )
    return picture(figure, caption)


def brightness(comparison: Comparison, psf: RCAPSF, window: float) -> str:
    """Plot the stars' excess of size against their flux, and the part that the model explains."""
    rows = comparison.rows
    against_faint = compare(comparison.sample, [(psf.select(flux=0), rows)], window)
    flux = against_faint.flux[rows] * comparison.sample.stamps.unit
    excess = against_faint.size[rows, 0]
    figure = new_figure(3.5)
    axes = figure.subplots()
    _binned(axes, flux, excess, comparison.weights["size"])
    modelled = excess - comparison.fits.size[rows, 0]
    axes.plot(*_bin_means(flux, modelled, comparison.weights["size"])[:2], color="C1")
    axes.set(xlabel="flux", ylabel="δT/T", ylim=np.percentile(excess, [2, 99]))
    return picture(
        figure,
        "Each star's size relative to the model of a faint source, with weighted means in blue. "
        "The line is the model's dependence on flux, which the tests above allow for.",
    )


def _binned(axes: Any, position: Array, values: Array, weights: Array) -> None:
    """Draw each star, and the weighted means of bins with their standard errors."""
    axes.plot(position, values, ".", color="0.65", markersize=3)
    axes.errorbar(*_bin_means(position, values, weights), fmt="o", markersize=4)


def _bin_means(position: Array, values: Array, weights: Array) -> Array:
    order = np.argsort(position)[: np.isfinite(position).sum()]
    points = []
    for rows in np.array_split(order, np.clip(len(order) // 5, 1, BINS)):
        if len(rows):
            share = weights[rows] / weights[rows].sum()
            mean = share @ values[rows]
            error = np.linalg.norm(share * (values[rows] - mean))
            points.append((position[rows].mean(), mean, error))
    return np.reshape(points, (-1, 3)).T


def rho(comparison: Comparison) -> Iterator[str]:
    """Plot each rho statistic against separation."""
    yield tag("h2", "Rho statistics")
    statistics = rho_statistics(comparison)
    if not len(statistics.separation_px):
        yield tag("p", "There are too few pairs of stars.")
        return
    figure = new_figure(4.6)
    for index, (a, b) in enumerate(FACTORS):
        axes = figure.add_subplot(2, 3, index + 1)
        axes.axhline(0, color="0.6", linewidth=0.8)
        points = (statistics.separation_px, statistics.value[index], statistics.sigma[index])
        axes.errorbar(*points, fmt="o", markersize=4)
        axes.ticklabel_format(axis="y", scilimits=(0, 0))
        axes.set(xlabel="separation (pixels)", ylabel=rf"$\rho_{index + 1}$:  {a} $\times$ {b}")
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
    yield picture(
        figure,
        "Correlations of the model's ellipticity e and the residuals, in detector coordinates "
        "(Rowe 2010; Jarvis et al. 2016). The bars show the scatter that a perfect model would "
        "leave. The bins of rho 2 and rho 5 share their stars, so they move together.",
    )
