"""Checks that a model from a file is usable. A checksum shows only that it was copied correctly."""

from operator import index
from typing import Any

import numpy as np

from .._base.limits import MAX_FRAMES
from .._field.harmonic_field import HarmonicField, realization
from .._field.labels import COLOR_DEGREE, Labels
from .._field.placement import Placement
from .._field.psf_field import PSFField
from .._field.selecting import selected
from .._field.whole import joined

MAX_LANCZOS_ORDER = 32  # we write 7 at most, and memory grows with the order
MAX_NEIGHBORS = 100  # we write 15, and time grows as the cube
MAX_COORDINATE_PX = 1e9  # far beyond any mosaic
MAX_WIDTH_PX = 4096  # a whole detector
FLUX_RANGE = (0.1, 10.0)  # about a true flux of one


def check_field(field: PSFField) -> None:
    """Raise if a number is out of range, or if the model cannot be evaluated."""
    part: Any = field.coefficients
    labels = field.labels
    ranges = [
        ("bounds", np.abs(field.bounds).max(), 0, MAX_COORDINATE_PX),
        ("width", max(field.components.shape[1:]) / field.oversampling, 1, MAX_WIDTH_PX),
        ("lanczos_order", index(field.lanczos_order), 1, MAX_LANCZOS_ORDER),
        ("neighbors", getattr(part, "neighbors", 1), 1, MAX_NEIGHBORS),
        ("number of frames", len(labels.chips) * len(labels.exposures), 0, MAX_FRAMES),
    ]
    for wings in filter(None, (field.wings, *field.exposure_wings)):
        ranges += [("join_px", wings.join_px, 1, len(wings.light))]
        ranges += [("scatter", wings.scatter, 0, 1), ("total_error", wings.total_error, 0, 10)]
    for name, value, low, high in ranges:
        if not low <= value <= high:
            raise ValueError(f"its {name} is {value}")
    # These would give a wrong PSF or fail later, where the others fail below.
    is_sound = {
        "bounds": (np.diff(np.reshape(field.bounds, (2, 2))) >= 0).all(),
        "is_whole": isinstance(field.is_whole, bool),
        "exposure_wings": len(field.exposure_wings) in (0, len(labels.exposures)),
        "labels": all(list(each) == sorted(each) for each in (labels.colors, labels.fluxes)),
        "placements": all(_is_placed(each, labels) for each in field.placements),
        "terms or grids": not isinstance(part, HarmonicField) or _fits_labels(part),
    }
    if faults := [name for name, sound in is_sound.items() if not sound]:
        raise ValueError(f"impossible {' and '.join(faults)}")
    # The last choices show an array that is too short.
    chip, exposure = (len(each) - 1 if each else None for each in (labels.chips, labels.exposures))
    color, flux = (each[-1] if each else None for each in (labels.colors, labels.fluxes))
    last = selected(field, chip, exposure, color, flux)
    for model in (field, last, joined(last)):
        flux = model.images(model.middle).sum() / model.oversampling**2
        if not FLUX_RANGE[0] < flux < FLUX_RANGE[1]:
            raise ValueError(f"its PSF has a flux of {flux:g}")
    if field.errors is not None:
        realization(field, np.random.default_rng(0))


def _is_placed(placement: Placement, labels: Labels) -> bool:
    """Whether a frame has a size and an origin, and is one that the labels name."""
    is_named = placement.chip in (labels.chips or [placement.chip])
    is_named &= placement.exposure in (labels.exposures or [placement.exposure])
    is_sound = [index(side) > 0 for side in placement.shape] + [*np.isfinite(placement.origin)]
    return is_named and is_sound == [True] * 4 and isinstance(placement.wcs, str)


def _fits_labels(part: HarmonicField) -> bool:
    """Whether each term and grid has one entry for a label, or one for each of its values."""
    labels = part.labels
    counts = len(labels.chips), len(labels.exposures), COLOR_DEGREE * bool(labels.colors)
    grids = [(*part.grids.values.shape[1:3], 1)] if part.grids else []
    shapes: Any = np.array([term.shape[1:4] for term in part.terms] + grids)
    has_flux_term = part.brightness is not None
    return ((shapes == 1) | (shapes == counts)).all() and bool(labels.fluxes) == has_flux_term
