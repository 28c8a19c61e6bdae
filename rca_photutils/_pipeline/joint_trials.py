"""Artificial stars in all the frames of a joint fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from astropy.table import Table

from .._base.errors import RCAError
from .._calibration.artificial import Target, draw
from .._io.image import Image
from .._joint.frames import Frame
from .._photometry import injection
from .._photometry.measured import Measured
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from .joint import Joint

Again = Callable[..., Joint]  # `measure_jointly`, lacking only ``model_of`` and ``alter``


def joint_target(chip: Measured, frames: list[Frame], threshold: float, again: Again) -> Target:
    """Return the target for steady stars on the first frame, which go into every frame."""
    if len(chip.bands) > 1:
        raise RCAError(
            "The images are in several filters, and artificial stars have no colours. Measure "
            "each filter by itself."
        )
    scene = chip.scene
    assert scene is not None
    models = {frame.label: frame.conditions.psf for frame in frames}
    by_index = {frame.index: frame for frame in frames}

    def measure(stars: StarList, rng: np.random.Generator) -> Table:
        seed = int(rng.integers(2**32))
        in_list = replace(stars, flux=stars.flux / frames[0].counts)

        def alter(index: int, image: Image) -> Image:
            if index not in by_index:
                return image
            noise = np.random.default_rng([seed, index])
            return _with_stars(image, by_index[index], in_list, scene.correlation, noise)

        return again(lambda one: models.get(one.exposure), alter=alter).measured.table

    rows = chip.bands[0].stars
    rows = rows[np.isfinite(rows["flux"])]
    real = StarList.at(np.c_[rows["x"], rows["y"]], np.asarray(rows["flux"]))
    depth = np.linalg.norm([frame.placement.scale for frame in frames])
    limit = scene.limiting_flux(threshold) / float(depth)
    return Target(chip, real, limit, scene.renderer.area, scene.per_count, measure)


def _with_stars(
    image: Image, frame: Frame, stars: StarList, correlation: float, rng: np.random.Generator
) -> Image:
    here = StarList.at(frame.to_frame(stars.xy), stars.flux * frame.counts)
    light = draw(Renderer(frame.conditions.psf, image.data.shape, frame.look.unit), here)
    return injection.with_light(image, light, frame.conditions.per_count, correlation, rng)
