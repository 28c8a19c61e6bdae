"""Artificial-star tests: add stars to the images, measure them again, and compare."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._base.errors import quietly, warn
from .._numerics.arrays import Array
from .._photometry.measured import Measured
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from . import completeness, injection
from .magnitudes import magnitude
from .zero_points import MAG_PER_LN

MEASURED_COLUMNS = ("x", "y", "flux", "flux_err", "chi2", "sharpness")


@dataclass(frozen=True)
class Target:
    """A chip to add stars to. Fluxes are in its image's unit."""

    chip: Measured
    real: StarList  # what was found without them
    limit: float  # the flux of a lone star at the threshold
    area: float  # noise-equivalent, in pixels
    per_count: float  # the variance that one unit of light adds, or 0 if that is unknown
    measure: Callable[[StarList, np.random.Generator], Table]  # the detections, with stars added


def draw(renderer: Renderer, stars: StarList) -> Array:
    """Return the light of stars whose fluxes are in the image's unit, in that unit."""
    return renderer.unit * renderer.draw(replace(stars, flux=stars.flux / renderer.unit))


def try_stars(
    target: Target,
    count: int,
    zero_point: Callable[[Array], Array],
    rng: np.random.Generator,
    progress: Callable[[int], object],
) -> Table:
    """Return a row for each of ``count`` artificial stars. ``zero_point`` is that of ``flux``."""
    image = target.chip.image
    if not (target.per_count or image.error_has_photons):
        warn(f"The artificial stars get no photon noise, as {image.name} has no gain. Give `gain`.")
    tracers = injection.tracers(target.real)
    stars = StarList.at(
        injection.draw_positions(count, tracers, image, rng),
        injection.draw_fluxes(count, target.limit, target.real.flux, rng),
    )
    measured = {name: np.full(count, np.nan) for name in MEASURED_COLUMNS}
    measured["flags"] = np.zeros(count, int)
    trial_of = np.zeros(count, int)
    trials = injection.into_trials(stars.xy, target.area, int(np.isfinite(image.data).sum()))
    for number, members in enumerate(trials, 1):
        with quietly():  # given the first time
            table = target.measure(stars[members], rng)
        table = table[np.isfinite(table["flux"])]
        found = StarList.at(np.c_[table["x"], table["y"]], np.asarray(table["flux"]))
        rows = injection.recovered(stars[members], target.real, found, target.area)
        for name in measured.keys() & table.colnames:
            measured[name][members[rows >= 0]] = table[name][rows[rows >= 0]]
        trial_of[members] = number
        progress(len(members))
    density = injection.density(tracers, stars.xy, image.data.shape)
    of_flux = zero_point(stars.xy)
    table = Table(
        {
            "x_true": stars.xy[:, 0],
            "y_true": stars.xy[:, 1],
            "flux_true": stars.flux,
            "mag_true": magnitude(stars.flux, of_flux),
            "found": np.isfinite(measured["flux"]),
            **measured,
            "mag": magnitude(measured["flux"], of_flux),
            "mag_err": MAG_PER_LN * measured["flux_err"] / measured["flux"],
            "density": density,
            "zone": completeness.zones(density),
            "trial": trial_of,
        },
        units={"mag_true": u.mag, "mag": u.mag, "mag_err": u.mag},
    )
    for name, label in target.chip.labels.items():
        table[name] = label
    return table


def describe_trials(stars: Table) -> dict[str, Sequence[Any]]:
    """Return the summary that goes in the metadata."""
    text = io.StringIO()
    completeness.binned(stars).write(text, format="ascii.csv")
    halves = [
        f"{place}: {completeness.half_complete(here)}" for place, here in completeness.places(stars)
    ]
    return {"half_mag": halves, "binned": text.getvalue().splitlines()}
