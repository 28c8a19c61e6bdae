"""Adding wings to a model that was built from stamps, without a fit of the whole images."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from threadpoolctl import threadpool_limits

from .._field.wings import Wings
from .._io.image import Image
from .._numerics.arrays import REAL
from .._psf.model import RCAPSF, field_of, model_of
from .._psf.result import RCAResult
from .._stars.choosing import ChipStars
from .._stars.star_set import StarSet
from .bright_stars import saturated_stars
from .exposure import prepare
from .rendering import Renderer
from .shared_wings import shared_wings
from .star_list import StarList
from .wings import FIRST_ROUNDS, MOST_STARS, learn_wings


def add_wings(
    result: RCAResult, found: StarSet, images: Iterable[tuple[ChipStars, Image]]
) -> RCAPSF:
    """Return the result's model with the wings that these of its chips show."""
    psf = result.psf
    names = np.array([chip.name for chip in found.chips for _ in range(len(chip.stars))])
    by_exposure: dict[Any, list[Wings]] = defaultdict(list)
    for chip, image in images:
        stars = result.table[names == chip.name]
        labels = {kind: stars[kind][0] for kind in ("chip", "exposure") if kind in found.labels}
        with threadpool_limits(1, "blas"):
            wings = chip.wings or _wings_in(image, psf.select(**labels), stars)
        if wings:
            by_exposure[labels.get("exposure")].append(wings)
    if not by_exposure:
        return psf
    own = {exposure: shared_wings(chips)[0] for exposure, chips in by_exposure.items()}
    shared, is_like = shared_wings(list(own.values()))
    odd = {name: own[name] for name, like in zip(own, is_like, strict=True) if not like}
    exposure_wings = tuple(map(odd.get, psf.exposures)) if odd else ()
    return model_of(replace(field_of(psf), wings=shared, exposure_wings=exposure_wings), psf.meta)


def _wings_in(image: Image, psf: RCAPSF, fitted: Table) -> Wings | None:
    """Learn from the saturated stars and the ``fitted`` ones. The other sources count as noise."""
    exposure = prepare(image)
    renderer = Renderer(psf, image.data.shape, exposure.unit)
    fitted = fitted[fitted["dropped"] == ""]
    stars = StarList.at(np.c_[fitted["x"], fitted["y"]], np.array(fitted["flux"]) / exposure.unit)
    stars = stars + saturated_stars(exposure, renderer)
    stars = stars.brightest(MOST_STARS)
    left = np.where(exposure.is_usable, exposure.data - renderer.draw(stars), REAL(np.nan))
    # Without saturated stars, one round gives the profile and the next the pattern.
    rounds = FIRST_ROUNDS if len(exposure.saturated_discs) else 2
    return learn_wings(renderer, stars, left, rounds)[0].wings
