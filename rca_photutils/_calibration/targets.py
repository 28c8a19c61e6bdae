"""How artificial stars are added and measured: on one chip, or in all the frames of a night."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from astropy.table import Table

from .._base.errors import RCAError
from .._io.image import Image
from .._joint.frames import Frame
from .._photometry.image_fit import FitOptions, fit_image
from .._photometry.measured import Measured
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from .._photometry.table import detections, star_table
from . import injection
from .artificial import MEASURED_COLUMNS, Target, draw

# `measure_jointly`, lacking only ``model_of`` and ``alter``
Again = Callable[..., tuple[Measured, list[Frame]]]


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
        again = fit_image(with_stars(chip, stars, rng), chip.psf, None, options)
        if not len(again.stars):
            return Table(names=(*MEASURED_COLUMNS, "flags"))
        return detections(star_table(again), options.threshold, chip.fwhm)

    limit = scene.limiting_flux(options.threshold)
    return Target(chip, scene.stars, limit, scene.renderer.area, scene.per_count, measure)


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
    return Target(chip, real, limit, scene.renderer.area, scene.per_count, measure)
