"""Artificial stars in a chip that was fitted by itself."""

import numpy as np
from astropy.table import Table

from .._calibration.artificial import MEASURED_COLUMNS, Target, draw
from .._io.image import Image
from .._photometry import injection
from .._photometry.image_fit import FitOptions, fit_image
from .._photometry.measured import Measured
from .._photometry.star_list import StarList
from .._photometry.table import detections, star_table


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
