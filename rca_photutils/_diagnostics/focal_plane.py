"""The stars of a report on the focal plane: the maps of their shapes, and their rho statistics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from astropy.table import Table
from matplotlib.ticker import LogLocator

from .._base.errors import MissingExtraError
from .._numerics.arrays import Array
from .._psf import panels
from .._psf.model import field_of
from .._psf.shapes import shear_and_size
from .._psf.sky import angles, jacobians, sky_of, tangent_axes
from .comparison import LIMITS, Comparison
from .page import new_figure, picture, tag
from .rho import FACTORS, correlations

STARS_A_CELL = 4  # of a map, which halves their noise
CELLS = (8, 24)  # the fewest and the most across a map
RHO_BINS = 8  # each half as wide again as the last
RHO_DECADES = 1.5  # below the field's diagonal; closer pairs are too rare to measure


@dataclass(frozen=True)
class PlaneStars:
    """The stars that count in a comparison, on the sky if their frames have a WCS."""

    places: Array  # in arcminutes west and north of their field's first chip, or in pixels
    data: Array  # [star, (g1, g2, T)]
    model: Array  # of the model that the star was compared with, which holds none of its noise
    weights: Array
    field: Array  # the stars of one map: their exposure on the sky, or else their frame
    group: Array  # only stars of one group are paired: see `Comparison.group`
    on_sky: bool

    @classmethod
    def of(cls, comparison: Comparison) -> Self:
        """Lay the frames out by their WCS, if each has one."""
        sample, fits, rows = comparison.sample, comparison.fits, comparison.rows
        frames = np.unique(sample.frame[rows])
        models = (field_of(sample.select(comparison.psf, frame)) for frame in frames)
        own = [each for model in models for each in model.placements if each.wcs]
        on_sky = len(own) == len(set(own)) == len(frames)
        field = (sample.labels.exposure if on_sky else sample.frame)[rows]
        places, jacobian = sample.xy[rows], np.tile(np.eye(2), (len(rows), 1, 1))
        axes: dict[int, Array] = {}
        for frame, sky in zip(frames, map(sky_of, own), strict=True) if on_sky else ():
            here, middle = sample.frame[rows] == frame, angles(sky.middle[None])
            plane = axes.setdefault(field[here][0], tangent_axes(middle)[0])
            jacobian[here] = jacobians(sky.to_sky, places[here], middle)
            places[here] = sky.to_sky(places[here]) @ plane.T / 60
        shapes = shear_and_size(np.array([fits.moments, fits.model_moments])[:, rows], jacobian)
        weights = comparison.weights["ellipticity"] * np.isfinite(shapes).all((0, 2))
        data, model = np.nan_to_num(shapes, nan=1)
        group = field * (comparison.fold.max() + 1) + comparison.fold[rows]
        return cls(places, data, model, weights, field, group, on_sky)

    def rho(self) -> Table:
        """Return the weighted rho statistics, over the pairs within each group."""
        diagonal = np.hypot(*np.ptp(self.places, axis=0)) or 1.0
        apart = 3 * diagonal * np.unique(self.group, return_inverse=True)[1]
        kept = self.weights > 0
        x, y = self.places[kept].T
        data, model = self.data[kept], self.model[kept]
        return correlations(
            {"x": x + apart[kept], "y": y, "w": self.weights[kept]},
            model[:, :2] @ [1, 1j],  # a faint star's own shape is mostly noise
            (data - model)[:, :2] @ [1, 1j],
            data[:, 2] / model[:, 2] - 1,
            {"min_sep": diagonal / 10**RHO_DECADES, "max_sep": diagonal, "nbins": RHO_BINS},
        )


def maps(stars: PlaneStars, field: int, where: str) -> str:
    """Map the shapes and sizes of one field's stars, of the model, and of their difference."""
    rows = np.flatnonzero((stars.field == field) & (stars.weights > 0))
    if not len(rows):
        return ""
    width, height = np.ptp(stars.places[rows], axis=0).clip(1e-3)
    across = np.clip(np.sqrt(len(rows) / STARS_A_CELL), *CELLS)
    places = stars.places[rows]
    cells = (places - places.min(0)) // (max(width, height) / across)
    cell = np.unique(cells @ [1, 1j], return_inverse=True)[1]

    def means(values: Array) -> Array:
        sums = [np.bincount(cell, stars.weights[rows] * column) for column in values[rows].T]
        return np.transpose(sums / np.bincount(cell, stars.weights[rows]))

    places, data, model = map(means, (stars.places, stars.data, stars.model))
    residual = np.c_[(data - model)[:, :2], data[:, 2] / model[:, 2] - 1]
    figure = new_figure(2.0 + 6.0 * np.clip(height / width, 0.4, 1.4))
    top, bottom = figure.subplots(2, 3, sharex=True, sharey=True)
    key = panels.whisker_key(data[:, :2])
    low, high = np.percentile(np.r_[data[:, 2], model[:, 2]], [3, 97])
    reach = max(np.percentile(np.abs(residual[:, 2]), 90), LIMITS["size"])
    sizes: dict[str, Any] = {"vmin": low, "vmax": high, "cmap": "viridis"}
    columns = {
        "Stars": (data, sizes),
        "Model": (model, sizes),
        "Stars minus model": (residual, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}),
    }
    dots = []
    for upper, lower, (name, (values, scale)) in zip(top, bottom, columns.items(), strict=True):
        panels.whiskers(upper, places, values[:, :2], "g", key)
        upper.set_title(name, loc="right", fontsize=11)
        dots.append(lower.scatter(*places.T, (150 / across) ** 2, values[:, 2], lw=0, **scale))
    for axes in (*top, *bottom):
        panels.as_field(axes)
        axes.margins(0.1)
        if stars.on_sky:
            axes.set(xlabel="west (arcmin)", ylabel="north (arcmin)")
        axes.label_outer()
    unit = "arcsec²" if stars.on_sky else "pixels²"
    figure.colorbar(dots[0], ax=bottom[:2], label=f"T ({unit})", location="bottom", aspect=40)
    figure.colorbar(dots[2], ax=bottom[2], label="δT/T", location="bottom")
    caption = (
        f"The reduced shear g and the size T{where}, as weighted means of neighbouring stars. A "
        "good model leaves no pattern on the right."
    )
    return picture(figure, caption)


def rho(stars: PlaneStars) -> Iterator[str]:
    """Plot each rho statistic against separation."""
    yield tag("h2", "Rho statistics")
    try:
        statistics = stars.rho()
    except MissingExtraError as error:
        yield tag("p", error)
        return
    if not len(statistics):
        yield tag("p", "There are too few pairs of stars.")
        return
    figure = new_figure(2.5)
    cells = figure.subplots(1, len(FACTORS))
    for number, (axes, (a, b)) in enumerate(zip(cells, FACTORS, strict=True), 1):
        axes.axhline(0, color="0.6", linewidth=0.8)
        points = (statistics[name] for name in ("theta", f"rho{number}", f"rho{number}_err"))
        axes.errorbar(*points, fmt="o", markersize=4)
        axes.ticklabel_format(axis="y", scilimits=(0, 0))
        axes.set_title(rf"$\rho_{number}$: {a} $\times$ {b}", fontsize=10, pad=14)
        axes.set(xlabel="arcmin" if stars.on_sky else "pixels", xscale="log")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
    yield picture(
        figure,
        "Correlations of the model's shear g and the residuals, against separation (Rowe 2010; "
        "Jarvis et al. 2016). Bright stars count most, and the bars are jackknife errors. The bins "
        "of rho 2 and rho 5 share their stars, so they move together.",
    )
