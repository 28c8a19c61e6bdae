"""The wings of a model that was built from stamps: learnt on each image, and then shared."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from threadpoolctl import threadpool_limits

from .._detection.cutouts import resized
from .._detection.saturation import saturated_discs
from .._field.selecting import chip_turn, turned_wings
from .._field.wings import Wings
from .._io.image import Image
from .._numerics.arrays import REAL
from .._numerics.profiles import radii
from .._numerics.robust import PRESENT_SIGMA
from .._psf.model import RCAPSF, field_of, model_of
from .._psf.result import RCAResult
from .._stars.choosing import ChipStars
from .._stars.star_set import StarSet
from .exposure import level_and_noise, saturated_pixels
from .rendering import Renderer
from .star_list import StarList
from .wing_stars import Residual, clipped_stars
from .wings import FIRST_ROUNDS, bright_enough, fit_wings

CANDIDATES = 5  # the best measured wings, with which all are compared
LEAST_ERROR = 0.002  # of the total flux: the repeatability of wings, measured on simulated images
OWN_PATTERN = 0.4  # of the norm: noise gives less, and turned spikes give 0.7 or more


def add_wings(
    result: RCAResult, found: StarSet, images: Iterable[tuple[ChipStars, Image]]
) -> RCAPSF:
    """Return the result's model with the wings that these of its chips show."""
    psf = result.psf
    names = np.array([chip.name for chip in found.chips for _ in range(len(chip.stars))])
    by_exposure: dict[Any, list[Wings]] = defaultdict(list)
    for chip, image in images:
        stars = result._fits[names == chip.name]
        labels = {kind: stars[kind][0] for kind in ("chip", "exposure") if kind in found.labels}
        selected = psf.select(**labels)
        with threadpool_limits(1, "blas"):
            wings = chip.wings or _wings_in(image, selected, stars)
        if wings := turned_wings(wings, chip_turn(field_of(selected))):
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
    data, level, noise, _ = level_and_noise(image.data)
    saturation, is_saturated = saturated_pixels(replace(image, data=data), level, noise)
    discs = saturated_discs(is_saturated)
    renderer = Renderer(psf, data.shape, noise)
    fitted = fitted[fitted["dropped"] == ""]
    stars = StarList.at(np.c_[fitted["x"], fitted["y"]], np.array(fitted["flux"]) / noise)
    peak = (min(saturation, np.fmax.reduce(data, None)) - level) / noise
    stars = stars + clipped_stars(renderer, discs, peak)
    stars = stars[bright_enough(renderer, stars)]
    # Without saturated stars, one round gives the profile and the next the pattern.
    rounds = FIRST_ROUNDS if len(discs) else 2
    return fit_wings(renderer, stars, Residual(data, noise, saturation), rounds)[0].wings


def shared_wings(found: Sequence[Wings]) -> tuple[Wings, list[bool]]:
    """Average the wings that are like most of the others, and say which those are."""
    candidates = sorted(found, key=lambda wings: _error(wings) / wings.radius_px)[:CANDIDATES]
    votes = [[not _differs(wings, candidate) for wings in found] for candidate in candidates]
    is_like = max(votes, key=sum)
    best = candidates[votes.index(is_like)]
    alike = [wings for wings, like in zip(found, is_like, strict=True) if like]
    half = max(wings.radius_px for wings in alike)
    radius = radii((2 * half + 1,) * 2)
    # An image with fainter stars shows less far, and says nothing of what lies beyond.
    weights = np.array([(radius <= each.radius_px) / _error(each) ** 2 for each in alike])
    light = (weights * [resized(each.light, half) for each in alike]).sum(0)
    light /= weights.sum(0).clip(1)
    scatter = float(np.median([wings.scatter for wings in alike]))
    return Wings(light.astype(REAL), best.join_px, scatter, best.total_error), is_like


def _error(wings: Wings) -> float:
    return float(np.hypot(wings.total_error, LEAST_ERROR))


def _differs(wings: Wings, best: Wings) -> bool:
    """Whether the wings hold more or less light than the best ones, or features that those lack."""
    half = min(wings.radius_px, best.radius_px)
    radius = radii((2 * half + 1,) * 2)
    ours, theirs = (resized(each.light, half) * (radius <= half) for each in (wings, best))
    if abs(np.sum(ours - theirs)) > PRESENT_SIGMA * np.hypot(_error(wings), _error(best)):
        return True
    levelled = radius**2 * (radius > best.join_px)
    excess = np.linalg.norm(levelled * (ours - theirs).clip(0))
    return bool(excess > OWN_PATTERN * np.linalg.norm(levelled * ours))
