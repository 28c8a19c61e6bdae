"""Checks that a model from a file is usable. A checksum shows only that it was copied correctly."""

from operator import index
from typing import Any

import numpy as np

from .._base.limits import MAX_FRAMES
from .._field.harmonic_field import HarmonicField, realization
from .._field.labels import COLOR_DEGREE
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
        ranges += [("scatter", wings.scatter, 0, 1)]
    for name, value, low, high in ranges:
        if not low <= value <= high:
            raise ValueError(f"its {name} is {value}")
    if isinstance(part, HarmonicField) and not _fits_labels(part):
        raise ValueError("its terms do not match its labels")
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


def _fits_labels(part: HarmonicField) -> bool:
    """Whether each term has one entry for a label, or one for each of its values."""
    labels = part.labels
    counts = len(labels.chips), len(labels.exposures), COLOR_DEGREE * bool(labels.colors)
    shapes = np.array([term.shape[1:4] for term in part.terms])
    has_flux_term = part.brightness is not None
    return ((shapes == 1) | (shapes == counts)).all() and bool(labels.fluxes) == has_flux_term
