"""Artificial-star tests: add stars to the images, measure them again, and compare."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._base.errors import RCAError, quietly, warn
from .._io.image import Image
from .._joint.frames import Frame
from .._numerics.arrays import Array
from .._photometry.image_fit import FitOptions, fit_image
from .._photometry.measured import Measured
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from .._photometry.table import detections, star_table
from . import completeness, injection
from .zero_points import MAG_PER_LN, magnitude

MEASURED_COLUMNS = ("x", "y", "flux", "flux_err", "chi2", "sharpness")
# `measure_jointly`, lacking only ``model_of`` and ``alter``
Again = Callable[..., tuple[Measured, list[Frame]]]


@dataclass(frozen=True)
class Target:
    """A chip to add stars to. Fluxes are in its image's unit."""

    chip: Measured
    real: StarList  # what was found without them
    limit: float  # the flux of a lone star at the threshold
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
    image, scene = target.chip.image, target.chip.scene
    assert scene is not None
    area = scene.renderer.area
    if not (scene.per_count or image.error_has_photons):
        warn(f"The artificial stars get no photon noise, as {image.name} has no gain. Give `gain`.")
    # The brighter half show where the stars are, since crowding hardly thins them.
    tracers = target.real.xy[target.real.flux >= np.median(target.real.flux)]
    stars = StarList.at(
        injection.draw_positions(count, tracers, image, rng),
        injection.draw_fluxes(count, target.limit, target.real.flux, rng),
    )
    measured = {name: np.full(count, np.nan) for name in MEASURED_COLUMNS}
    measured["flags"] = np.zeros(count, int)
    trial_of = np.zeros(count, int)
    trials = injection.into_trials(stars.xy, area, int(np.isfinite(image.data).sum()))
    for number, members in enumerate(trials, 1):
        with quietly():  # given the first time
            table = target.measure(stars[members], rng)
        table = table[np.isfinite(table["flux"])]
        found = StarList.at(np.c_[table["x"], table["y"]], np.asarray(table["flux"]))
        rows = injection.recovered(stars[members], target.real, found, area)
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


def with_stars(chip: Measured, stars: StarList, rng: np.random.Generator) -> Image:
    """Return a chip's image with more stars, drawn with its fit's PSF and photon noise."""
    scene = chip.scene
    assert scene is not None
    light = draw(scene.renderer, stars)
    return injection.with_light(chip.image, light, scene.per_count, scene.correlation, rng)


def lone_target(chip: Measured, options: FitOptions) -> Target:
    """Return the target for a chip that was fitted by itself, and whose pixels were kept."""
    scene = chip.scene
    assert scene is not None

    def measure(stars: StarList, rng: np.random.Generator) -> Table:
        again = fit_image(with_stars(chip, stars, rng), chip.psf, options)
        if not len(again.stars):
            return Table(names=(*MEASURED_COLUMNS, "flags"))
        return detections(star_table(again), options.threshold, chip.fwhm)

    limit = scene.limiting_flux(options.threshold)
    return Target(chip, scene.stars, limit, measure)


def joint_target(chip: Measured, frames: list[Frame], threshold: float, again: Again) -> Target:
    """Return the target for steady stars on the first frame, which go into every frame."""
    if len(chip.bands) > 1:
        raise RCAError(
            "The images are in several filters, and artificial stars have no colours. Measure "
            "each filter by itself."
        )
    scene = chip.scene
    assert scene is not None
    models = {frame.label: frame.psf for frame in frames if frame.psf is not None}
    by_index = {frame.index: frame for frame in frames}

    def measure(stars: StarList, rng: np.random.Generator) -> Table:
        seed = int(rng.integers(2**32))
        in_list = replace(stars, flux=stars.flux / frames[0].counts)

        def alter(index: int, image: Image) -> Image:
            if index not in by_index:
                return image
            frame = by_index[index]
            here = frame.from_list(in_list)
            renderer = Renderer(models[frame.label], frame.shape, frame.unit)
            light = draw(renderer, replace(here, flux=here.flux * frame.unit))
            noise = np.random.default_rng([seed, index])
            return injection.with_light(image, light, frame.per_count, scene.correlation, noise)

        return again(lambda one: models.get(one.exposure), alter=alter)[0].table

    rows = chip.bands[0].stars
    rows = rows[np.isfinite(rows["flux"])]
    real = StarList.at(np.c_[rows["x"], rows["y"]], np.asarray(rows["flux"]))
    depth = np.linalg.norm([frame.scale for frame in frames])
    limit = scene.limiting_flux(threshold) / float(depth)
    return Target(chip, real, limit, measure)
