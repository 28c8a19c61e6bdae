"""Adding wings to a model that was built from stamps, without a fit of the whole images."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from threadpoolctl import threadpool_limits

from .._base.errors import RCAWarning
from .._detection.bayer import flatten_bayer
from .._field.wings import Wings
from .._io.image import Image
from .._numerics.arrays import REAL
from .._photometry.bright_stars import saturated_stars
from .._photometry.exposure import prepare
from .._photometry.rendering import Renderer
from .._photometry.shared_wings import shared_wings
from .._photometry.star_list import StarList
from .._photometry.wings import FIRST_ROUNDS, MOST_STARS, learn_wings
from .._psf.model import RCAPSF, field_of, model_of
from .._psf.result import RCAResult
from .collect import Frame, StarSet
from .inputs import each_chip

MOST_CHIPS = 3  # of an exposure: they share its optics, and more would only cost time


def add_wings(result: RCAResult, found: StarSet) -> RCAPSF:
    """Return the result's model with the wings that its images show."""
    psf = result.psf
    by_exposure: dict[Any, list[Wings]] = defaultdict(list)
    for frame, image in _images(found):
        stars = result.table[frame.rows]
        labels = {kind: stars[kind][0] for kind in ("chip", "exposure") if kind in found.labels}
        with threadpool_limits(1, "blas"):
            wings = frame.wings or _wings_in(image, psf.select(**labels), stars)
        if wings:
            by_exposure[labels.get("exposure")].append(wings)
    if not by_exposure:
        return psf
    own = {exposure: shared_wings(chips)[0] for exposure, chips in by_exposure.items()}
    shared, is_like = shared_wings(list(own.values()))
    odd = {name: own[name] for name, like in zip(own, is_like, strict=True) if not like}
    exposure_wings = tuple(map(odd.get, psf.exposures)) if odd else ()
    return model_of(replace(field_of(psf), wings=shared, exposure_wings=exposure_wings), psf.meta)


def _images(found: StarSet) -> Iterator[tuple[Frame, Image]]:
    """Yield the first chips of each exposure. Several are read again, which spares the memory."""
    if found.only_image is not None:
        yield found.frames[0], found.only_image
        return
    wanted = {frame.name: frame for frame in found.frames}
    counts: Counter[Any] = Counter()
    with warnings.catch_warnings(action="ignore", category=RCAWarning):  # given already
        for chip in each_chip(replace(found.inputs, catalog=None)) if wanted else ():
            if chip.name in wanted and counts[chip.exposure] < MOST_CHIPS:
                counts[chip.exposure] += 1
                yield wanted[chip.name], flatten_bayer(chip.read(found.inputs.finding.saturation))


def _wings_in(image: Image, psf: RCAPSF, fitted: Table) -> Wings | None:
    """Learn from the saturated stars and the ``fitted`` ones. The other sources count as noise."""
    exposure = prepare(image)
    renderer = Renderer(psf, image.data.shape, exposure.unit)
    fitted = fitted[fitted["dropped"] == ""]
    stars = StarList.at(np.c_[fitted["x"], fitted["y"]], np.array(fitted["flux"]) / exposure.unit)
    stars = stars + saturated_stars(exposure, renderer)
    stars = stars[np.argsort(-stars.flux)[:MOST_STARS]]
    left = np.where(exposure.is_usable, exposure.data - renderer.draw(stars), REAL(np.nan))
    # Without saturated stars, one round gives the profile and the next the pattern.
    rounds = FIRST_ROUNDS if len(exposure.saturated_discs) else 2
    return learn_wings(renderer, stars, left, rounds)[0].wings
