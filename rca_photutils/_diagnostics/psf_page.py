"""The page of a PSF's report."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table

from .._psf import panels
from .._psf.model import field_of
from .._psf.plot import FIGURE_SIZE
from .._psf.summary import summarize
from . import focal_plane
from .comparison import LIMITS, PASS_BOUNDS, Comparison
from .page import banner, document, new_figure, picture, table, tag
from .verdict import Verdict, checks_of

OUTCOMES = {True: "within", False: "over", None: "undecided"}
BINS = 8  # of stars, whose means are drawn
SHOWN_STAMPS = 8  # each is then over an inch wide


def psf_page(
    title: str,
    verdict: Verdict,
    comparisons: list[Comparison],
    deciding: Comparison,
    sources: Table | None,
) -> bytes:
    """Return the page. Its residuals are those of the ``deciding`` comparison."""
    sample, psf = deciding.sample, deciding.psf
    by_frame = {c.severity: c.frame for c in checks_of(deciding) if c.frame is not None}
    worst = by_frame[max(by_frame)] if by_frame else int(sample.frame[deciding.rows[:1]].sum())
    pieces = [banner(verdict.passed, verdict.headline, verdict.details)]
    if len(deciding.rows):
        pieces += _residuals(deciding, worst)
    pieces += _errors(comparisons)
    caption = (
        f"The model{sample.where(worst)} on an asinh scale, and its FWHM and shape over the field. "
        "The profile and the curve of growth are those of mid-field."
    )
    pieces += [
        tag("h2", "The PSF across the field"),
        table("The model", [], summarize(field_of(psf), psf.meta).items()),
        picture(sample.select(psf, worst).plot(new_figure(FIGURE_SIZE[1])), caption),
    ]
    if sources is not None:
        pieces += _selection(sources)
    if reasons := Counter(filter(None, deciding.reasons)):
        pieces.append(table("Dropped stars", ["Reason", "Stars"], reasons.most_common()))
    return document(title, pieces)


def _residuals(comparison: Comparison, worst: int) -> Iterator[str]:
    sample, stars = comparison.sample, focal_plane.PlaneStars.of(comparison)
    field = stars.field[sample.frame[comparison.rows] == worst][0]
    where = sample.where(worst, ["exposure"] if stars.on_sky else ["exposure", "chip"])
    yield tag("h2", "Shapes and sizes")
    if len(sample.frames) > 1:
        yield tag("p", f"The errors are largest{sample.where(worst)}.")
    yield focal_plane.maps(stars, field, where)
    yield _size_by_magnitude(comparison)
    yield from focal_plane.rho(stars)
    yield tag("h2", "Stars, models and residuals")
    yield _stamps(comparison)


def _errors(comparisons: list[Comparison]) -> Iterator[str]:
    yield tag("h2", "Errors")
    yield tag(
        "p",
        "Neighbouring stars share the model's error but not their noise, so each error is the RMS "
        "of what their residuals have in common. The flux error compares a PSF fit with an "
        "aperture. Size is T, the square of the core's width. Ellipticity is one component of e. "
        "The profile error is the relative difference of the core's pixels. An estimate of zero "
        "means that noise hides the error. The upper bound is two standard errors above it.",
    )
    for comparison in comparisons:
        rows = []
        for check in (each for each in checks_of(comparison) if each.frame is None):
            values = check.rms, LIMITS[check.kind], check.bound, PASS_BOUNDS[check.kind]
            rows.append([check.name, *map(check.show, values), OUTCOMES[check.passed]])
        header = ["Check", "Estimate", "Fails over", "Upper bound", "Passes under", "Outcome"]
        yield table(comparison.account, header, rows)
    if len(comparison.rows) and len(pairs := max(comparison.pairs.values(), key=len)):
        first, second = comparison.sample.xy[comparison.rows][pairs.T]
        spacing = np.median(np.linalg.norm(first - second, axis=1))
        yield tag("p", f"Errors that vary within about {spacing:.0f} pixels are not measured.")


def _size_by_magnitude(comparison: Comparison) -> str:
    """Plot each star's size residual, and weighted means with their standard errors."""
    rows, weights = comparison.rows, comparison.weights["size"]
    magnitude = -2.5 * np.log10(comparison.fits.flux[rows] * comparison.sample.stamps.unit)
    size = comparison.fits.size[rows, 0]
    figure = new_figure(2.8)
    axes = figure.subplots()
    axes.axhline(0, color="0.3", linewidth=0.8)
    axes.plot(magnitude, size, ".", color="0.65", markersize=3)
    for part in np.array_split(np.argsort(magnitude), np.clip(len(rows) // 5, 1, BINS)):
        share = weights[part] / weights[part].sum()
        mean = share @ size[part]
        error = np.linalg.norm(share * (size[part] - mean))
        axes.errorbar(magnitude[part].mean(), mean, error, fmt="C0o", markersize=4)
    reach = max(np.percentile(np.abs(size), 80), LIMITS["size"])
    axes.set(xlabel="instrumental magnitude", ylabel="δT/T", ylim=(-reach, reach))
    return picture(figure, "Star minus model, with weighted means in blue.")


def _stamps(comparison: Comparison) -> str:
    """Show stars from the brightest to the faintest, above their models and residuals."""
    ranked = comparison.rows[np.argsort(-comparison.fits.flux[comparison.rows])]
    rows = ranked[np.unique(np.linspace(0, len(ranked) - 1, SHOWN_STAMPS).astype(int))]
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
        "Stars from the brightest to the faintest. The residuals' scale reaches 10% "
        "of the peak, and masked pixels are grey.",
    )


def _selection(sources: Table) -> Iterator[str]:
    """Plot the sources' ``fwhm_px`` against their magnitude, coloured by ``reason``."""
    figure = new_figure(4.2)
    axes = figure.subplots()
    reasons, counts = np.unique(np.array(sources["reason"], str), return_counts=True)
    for reason, count in zip(reasons, counts, strict=True):
        rows = sources[(sources["reason"] == reason) & (sources["flux"] > 0)]
        style: dict[str, Any] = {"ms": 3} if reason else {"ms": 6, "color": "black", "zorder": 3}
        label = f"{count} {reason.replace('`', '') or 'chosen'}"
        axes.plot(-2.5 * np.log10(rows["flux"]), rows["fwhm_px"], ".", label=label, **style)
    chosen = np.array(sources["fwhm_px"][sources["reason"] == ""])
    if np.isfinite(chosen).any():
        axes.set_ylim(0, 3 * np.nanmedian(chosen))
    axes.set(xlabel="instrumental magnitude of the core", ylabel="rough FWHM (pixels)")
    figure.legend(loc="outside right upper", frameon=False, markerscale=2)
    yield tag("h2", "Which sources were chosen")
    yield picture(
        figure,
        "Stars have one size at every magnitude, so the chosen ones should form a level line. "
        "Galaxies and blends lie above it, and cosmic rays below. Saturation bends it up.",
    )
