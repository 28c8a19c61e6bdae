"""The PSF at one place as a plain array."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import RCAError, RCAWarning
from .._field.psf_field import PSFField
from .._field.whole import reach, sampled
from .._numerics.arrays import Array

MOST_SAMPLES = 8193  # along a side, which takes half a gigabyte


def stamp_of(field: PSFField, xy: Array, size: Any, oversampling: Any, cure: str = "") -> Array:
    """Return `RCAPSF.stamp` of a `modelled` field. ``cure`` ends the warning of a large size."""
    if not _is_whole_number(oversampling) or oversampling < 1:
        raise RCAError(f"`oversampling` is {oversampling!r}. Give a whole number from 1.")
    widest = 2 * int(reach(field).max()) + 1
    size = widest if size is None else size
    if not _is_whole_number(size) or size < 1 or size % 2 == 0:
        raise RCAError(f"`size` is {size!r}. Give an odd number of pixels, such as {widest}.")
    half = int(size) * int(oversampling) // 2
    if 2 * half + 1 > MOST_SAMPLES:
        raise RCAError(
            f"`size` is {size} and `oversampling` is {oversampling}, which is over {MOST_SAMPLES} "
            f"samples across. Give less: the model is {widest} pixels wide."
        )
    if size > widest:
        message = f"`size` is {size}, and the model is {widest} pixels wide. The rest is zeros."
        warnings.warn(message + cure, RCAWarning, stacklevel=3)
    offsets = np.arange(-half, half + 1) / oversampling
    return sampled(field, xy, offsets, offsets)[0] / oversampling**2


def _is_whole_number(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
