"""The report's pictures. None holds a user's text, which Matplotlib would parse."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .._numerics.arrays import Array
from .._psf import panels
from .._psf.model import RCAPSF, field_of
from .._psf.plot import cores
from .._psf.summary import NEGLIGIBLE, component_shares
from .comparison import LIMITS, Comparison
from .rho import FACTORS, Rho
from .star_fit import StarFits

WIDTH = 10  # inches
SHOWN_COMPONENTS = 24
SHOWN_STARS = 8
TREND_BINS = 8
SHOWN_SOURCES = 20_000


def _figure(height: float) -> Figure:
    return Figure((WIDTH, height), layout="constrained")


def model(psf: RCAPSF) -> Figure:
    """Draw what `RCAPSF.plot` does."""
    return psf.plot(_figure(10.5 if field_of(psf).wings else 7.5))


def components(psf: RCAPSF) -> Figure:
    """Draw the components that the model uses, each with its largest share of the PSF."""
    shares = component_shares(field_of(psf))
    used = np.flatnonzero(shares > NEGLIGIBLE)[:SHOWN_COMPONENTS]
    lines = -(-len(used) // SHOWN_STARS)
    figure = _figure(1.5 * lines)
    for place, image in enumerate(cores(psf.components[used], field_of(psf))):
        axes = figure.add_subplot(lines, SHOWN_STARS, place + 1)
        panels.signed(axes, image, np.abs(image).max())
        axes.set_title(f"{shares[used[place]]:.1%}", fontsize=9)
    return figure


def aberrations(optics: dict[str, Any]) -> Figure:
    """Map the wavefront's focus, astigmatism and coma, on one scale."""
    names = ("focus", "astigmatism_0", "astigmatism_45", "coma_x", "coma_y")
    reach = np.abs([optics[name] for name in names]).max()
    figure = _figure(2.6)
    cells = figure.subplots(1, len(names), sharex=True, sharey=True)
    for axes, name in zip(cells, names, strict=True):
        grid = (optics["x"], optics["y"], optics[name])
        mesh = axes.pcolormesh(*grid, vmin=-reach, vmax=reach, cmap="RdBu_r")
        panels.as_field(axes)
        axes.set_title(name.replace("_", " "), fontsize=10)
        axes.label_outer()
    figure.colorbar(mesh, ax=cells, label="waves RMS", shrink=0.7)
    return figure


def selection(sources: Table) -> Figure:
    """Draw the sources' ``fwhm_px`` against their ``flux``, coloured by ``reason``."""
    figure = _figure(4.2)
    axes = figure.subplots()
    reasons, counts = np.unique(np.array(sources["reason"], str), return_counts=True)
    step = 1 + len(sources) // SHOWN_SOURCES
    for reason, count in zip(reasons, counts, strict=True):
        rows = sources[sources["reason"] == reason][::step]
        style: dict[str, Any] = {} if reason else {"color": "black", "zorder": 3}
        label = f"{count} {reason.replace('`', '') or 'chosen'}"
        axes.plot(rows["flux"], rows["fwhm_px"], ".", markersize=3, label=label, **style)
    chosen = np.array(sources["fwhm_px"][sources["reason"] == ""])
    if np.isfinite(chosen).any():
        axes.set_ylim(0, 3 * np.nanmedian(chosen))
    axes.set(xlabel="flux", ylabel="rough FWHM (pixels)")
    axes.set_xscale("log", nonpositive="mask")
    figure.legend(loc="outside right upper", frameon=False, markerscale=3)
    return figure


def stars(comparison: Comparison) -> Figure:
    """Draw stars from the brightest to the faintest, above their models and residuals."""
    ranked = comparison.rows[np.argsort(-comparison.fits.flux[comparison.rows])]
    rows = ranked[np.unique(np.linspace(0, len(ranked) - 1, SHOWN_STARS).astype(int))]
    figure = _figure(4.2)
    stamps = comparison.sample.stamps
    cells = figure.subplots(3, len(rows), squeeze=False)
    for (top, middle, bottom), row in zip(cells.T, rows, strict=True):
        model = comparison.fits.model[row]
        data = np.where(stamps.weights[row] > 0, stamps.data[row], np.nan)
        peak = np.abs(model).max()
        panels.light(top, data, peak)
        panels.light(middle, model, peak)
        panels.signed(bottom, data - model, 0.1 * peak)
        top.set_title("{:.0f}, {:.0f}".format(*comparison.sample.xy[row]), fontsize=8)
    for axes, name in zip(cells[:, 0], ("star", "model", "residual"), strict=True):
        axes.set_ylabel(name)
    return figure


def residual_maps(comparison: Comparison, frame: int) -> Figure:
    """Draw one frame's size and ellipticity residuals at the stars' positions."""
    rows = comparison.rows[comparison.sample.frame[comparison.rows] == frame]
    figure = _figure(4.2)
    xy = comparison.sample.xy[rows]
    size = comparison.fits.size[rows, 0]
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    reach = max(np.percentile(np.abs(size), 90), LIMITS["size"])
    dots = left.scatter(*xy.T, c=size, vmin=-reach, vmax=reach, cmap="RdBu_r", ec="0.6", lw=0.4)
    figure.colorbar(dots, label="δT/T")
    panels.as_field(left)
    panels.whiskers(right, xy, comparison.fits.ellipticity[rows], "δe")
    return figure


def trends(comparison: Comparison) -> Figure:
    """Draw the size and ellipticity residuals against position, flux and any colour."""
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
    figure = _figure(6)
    cells = figure.subplots(len(series), len(against), sharex="col", sharey="row")
    for line, (name, kind, values) in zip(cells, series, strict=True):
        reach = max(1.3 * np.percentile(np.abs(values), 95), 2 * LIMITS[kind])
        line[0].set(ylabel=name, ylim=(-reach, reach))
        for axes, position in zip(line, against.values(), strict=True):
            axes.axhspan(-LIMITS[kind], LIMITS[kind], color="C2", alpha=0.15, linewidth=0)
            _binned(axes, position, values, comparison.weights[kind])
    for axes, name in zip(cells[-1], against, strict=True):
        axes.set_xlabel(name)
    return figure


def brightness(comparison: Comparison, against_faint: StarFits) -> Figure:
    """Draw the stars' excess of size against their flux, and what the model makes of it."""
    flux = against_faint.flux[comparison.rows] * comparison.sample.stamps.unit
    excess = against_faint.size[comparison.rows, 0]
    figure = _figure(3.5)
    axes = figure.subplots()
    _binned(axes, flux, excess, comparison.weights["size"])
    modelled = excess - comparison.fits.size[comparison.rows, 0]
    axes.plot(*_bin_means(flux, modelled, comparison.weights["size"])[:2], color="C1")
    axes.set(xlabel="flux", ylabel="δT/T", ylim=np.percentile(excess, [2, 99]))
    return figure


def _binned(axes: Any, position: Array, values: Array, weights: Array) -> None:
    """Draw each star, and the weighted means of bins with their standard errors."""
    axes.plot(position, values, ".", color="0.65", markersize=3)
    axes.errorbar(*_bin_means(position, values, weights), fmt="o", markersize=4)


def _bin_means(position: Array, values: Array, weights: Array) -> Array:
    order = np.argsort(position)[: np.isfinite(position).sum()]
    points = []
    for rows in np.array_split(order, np.clip(len(order) // 5, 1, TREND_BINS)):
        if len(rows):
            share = weights[rows] / weights[rows].sum()
            mean = share @ values[rows]
            error = np.linalg.norm(share * (values[rows] - mean))
            points.append((position[rows].mean(), mean, error))
    return np.reshape(points, (-1, 3)).T


def rho(statistics: Rho) -> Figure:
    """Draw each rho statistic against separation."""
    figure = _figure(4.6)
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
    return figure
