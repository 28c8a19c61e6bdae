"""PSF photometry of a whole image, with every setting taken from the image and the model."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from photutils.psf import PSFPhotometry
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._base.errors import RCAError
from .._base.limits import MAX_STARS
from .._math.arrays import Array
from .._plugins.model import RCAPSF
from .finding import SKY_BOX_FWHMS
from .frame import Frame
from .peaks import cut, detect, smooth
from .records import NoStarsError
from .seeing import LEVEL, SHRINKAGE, at_least
from .sky import Scene, subtract_sky

MAX_GROUP = 8  # a fit's cost grows as the cube of its sources
COLOR_STEPS = 33  # photutils fits with one model at a time; this rounds by 1.6% of the range
UNFITTED = -1  # in the flags column
MIN_PIXELS = 6  # unmasked, for three parameters
COLUMNS = {"x_fit": "x", "y_fit": "y", "flux_fit": "flux", "x_err": "x_err", "y_err": "y_err",
           "flux_err": "flux_err", "qfit": "qfit", "group_size": "group_size",
           "flags": "flags"}  # fmt: skip


@dataclass(frozen=True)
class Settings:
    """The user's choices."""

    threshold: float = 5.0
    fit_size: int | None = None
    gain: float | None = None
    saturation: float | None = None
    fixed: bool = False


def measure_image(
    frame: Frame, psf: RCAPSF, xy: Array | None, settings: Settings, color: Array | None = None
) -> tuple[Table, Scene]:
    """Fit the sources at ``xy``, or all that are detected.

    The table has a row for each, of NaN if it could not be fitted.
    """
    covariance = _covariance(psf)
    short_px, long_px = gaussian_sigma_to_fwhm * np.sqrt(np.linalg.eigvalsh(covariance))
    scene = subtract_sky(frame, max(32, SKY_BOX_FWHMS * short_px))
    if xy is None:
        xy = _detect(scene, covariance, settings.threshold, frame.name)
    half = (settings.fit_size or 2 * max(2, round(1.2 * long_px)) + 1) // 2
    mask = np.isnan(scene.data)
    if level := settings.saturation or frame.saturation:
        mask |= frame.data >= level
    error = scene.error
    if frame.error is None and (gain := settings.gain or frame.gain):
        error = np.sqrt(error.astype(float) ** 2 + np.nan_to_num(scene.data).clip(0) / gain)

    # In units of the noise, since the fitter's tolerances suit numbers near one.
    unit = float(np.median(scene.noise[::7, ::7]))
    data = np.where(mask, np.nan, scene.data / unit)
    fits = _in_batches(lambda part: np.isfinite(cut(data, part, half)).sum((1, 2)), np.rint(xy))
    fits = fits >= MIN_PIXELS
    if not fits.any():
        raise NoStarsError(f"Every source on {frame.name} is masked. Check --mask, --saturation.")
    start = Table({"x": xy[fits, 0], "y": xy[fits, 1]})
    start["flux"] = _in_batches(lambda part: np.nansum(cut(data, part, half), (1, 2)), xy[fits])
    start["flux"] = np.maximum(start["flux"], 1)
    start["group_id"] = _groups(xy[fits], half + long_px / 2)
    table = Table({name: np.full(len(xy), np.nan) for name in COLUMNS.values()})
    table["group_size"], table["flags"] = 0, UNFITTED
    shades = np.zeros(len(start)) if color is None else _shades(psf, color[fits], start)
    bounds = None if settings.fixed else max(1.5, long_px / 2)
    data, error = np.nan_to_num(data), np.where(mask, 1, error / unit)
    for shade in np.unique(shades):
        model = psf.copy() if color is None else psf.select(color=shade)
        model.x_0.fixed = model.y_0.fixed = settings.fixed
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyUserWarning)  # the flags column says the same
            fitter = PSFPhotometry(model, 2 * half + 1, xy_bounds=bounds)
            fitted = fitter(data, mask=mask, error=error, init_params=start[shades == shade])
        rows = np.flatnonzero(fits)[shades == shade]
        for theirs, ours in COLUMNS.items():
            table[ours][rows] = fitted[theirs] * (unit if ours.startswith("flux") else 1)
    if color is not None:
        table["psf_color"] = np.nan
        table["psf_color"][fits] = shades
    given = slice(None) if settings.fixed else ~fits  # before 3.1, fixed groups report zeros
    table["x"][given], table["y"][given] = xy[given].T
    return table, scene


def residual_image(scene: Scene, psf: RCAPSF, table: Table) -> Array:
    """Return the image less its sky and its fitted sources."""
    residual = scene.data.copy()
    ny, nx = residual.shape
    half = int(max(psf.components.shape[1:]) / psf.oversampling / 2) + 2
    models = cache(lambda shade: psf.select(color=shade))
    for source in table[np.isfinite(table["flux"])]:
        x, y = source["x"], source["y"]
        model = models(source["psf_color"] if "psf_color" in table.colnames else None)
        near = np.s_[
            max(0, round(y) - half) : min(ny, round(y) + half + 1),
            max(0, round(x) - half) : min(nx, round(x) + half + 1),
        ]
        rows, columns = np.mgrid[near]
        residual[near] -= model.evaluate(columns, rows, source["flux"], x, y)
    return residual


def _shades(psf: RCAPSF, color: Array, start: Table) -> Array:
    """Return the colour to fit each source with: its group's brightest member's, rounded."""
    if psf.color_range is None:
        raise RCAError("This model has no colour. Leave out --color-column, or build one with it.")
    steps = np.linspace(psf.color_range[0], psf.color_range[-1], COLOR_STEPS)
    color = np.where(np.isnan(color), psf._evaluator.labels.colors[1], color)
    order = np.lexsort((-start["flux"], start["group_id"]))
    brightest = order[np.searchsorted(start["group_id"][order], start["group_id"])]
    return steps[np.abs(color[brightest, None] - steps).argmin(1)]


def _in_batches(function: Any, xy: Array) -> Array:
    return np.concatenate([function(xy[i : i + 2000]) for i in range(0, len(xy), 2000)])


def _covariance(psf: RCAPSF) -> Array:
    """Return the covariance in (x, y) of the Gaussian most like the PSF in mid-field."""
    image = psf.image(np.mean(psf._field.bounds[:2]), np.mean(psf._field.bounds[2:]))
    points = np.indices(image.shape)[::-1].reshape(2, -1) / psf.oversampling
    weights = (image.ravel() / image.max() - LEVEL).clip(0)
    covariance = np.cov(points, aweights=weights, bias=True) / SHRINKAGE
    return at_least(covariance, 0.25)


def _detect(scene: Scene, covariance: Array, threshold: float, name: str) -> Array:
    peaks = detect(scene, smooth(scene.data, covariance), covariance, threshold)
    if not len(peaks.xy):
        raise NoStarsError(
            f"Found no sources in {name} above {threshold:g} sigma. Lower --threshold, or give "
            "their positions with --catalog."
        )
    if len(peaks.xy) > MAX_STARS:
        raise RCAError(f"Found over {MAX_STARS:,} sources in {name}. Raise --threshold.")
    return peaks.xy.astype(float)


def _groups(xy: Array, reach_px: float) -> Array:
    """Link sources that overlap, breaking the longest links of chains too long to fit."""
    pairs = KDTree(xy).query_pairs(reach_px, output_type="ndarray")
    lengths = np.hypot(*(xy[pairs[:, 0]] - xy[pairs[:, 1]]).T)
    while True:
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(xy), len(xy)))
        groups = connected_components(links, directed=False)[1]
        too_long = np.bincount(groups)[groups[pairs[:, 0]]] > MAX_GROUP
        if not too_long.any():
            return groups + 1
        keep = ~too_long | (lengths < 0.9 * lengths[too_long].max())
        pairs, lengths = pairs[keep], lengths[keep]
