"""Matching a user's images to the chips and exposures that a model knows."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from .._base.errors import NoStarsError, RCAError, warn
from .._field.grid import Grid
from .._io.chips import Chip
from .._io.files import is_path, stem
from .._io.headers import detector_number, subarray
from .._psf.model import RCAPSF, field_of, model_of

OWN_EXTENT = 1.2  # of an image's size: a grid exported from its own model ends within this


def labels_in(psf: RCAPSF, chip: Chip, asked: dict[str, Any], alone: bool) -> dict[str, Any] | None:
    """Return the model's labels for a chip, or None if another one was ``asked`` for.

    With several images or chips, the ``chip`` or ``exposure`` that the user asked for picks which
    are measured. With one that is ``alone``, it says which part of the model to use.
    """
    labels = {}
    for kind, choices in (("chip", psf.chips), ("exposure", psf.exposures)):
        wanted = asked.get(kind)
        is_of_mosaic = kind == "chip" and chip.in_mosaic
        own = _as_chip(psf, chip) if kind == "chip" else _by_file(choices, chip)
        if wanted is not None and is_of_mosaic and not choices:
            if wanted != chip.label:
                return None
        elif wanted is not None:
            psf.select(**{kind: wanted})  # refuses an unknown one, and lists the choices
            if (is_of_mosaic or not alone) and str(wanted) not in map(str, own):
                return None
            labels[kind] = next((choice for choice in choices if str(choice) == wanted), wanted)
        elif len(own) == 1 or len(choices) == 1:
            labels[kind] = (own or choices)[0]
        elif choices:
            # A chip that had no stars is not in the model, which need not stop the others.
            settings = f"`{kind}` and `ext`" if is_of_mosaic else f"`{kind}`"
            raise (NoStarsError if is_of_mosaic else RCAError)(
                f"Cannot tell which of the model's {kind}s {chip.name} is. Name it with "
                f"{settings}, one image at a time: {', '.join(map(str, choices))}."
            )
    return labels


def on_subarray(psf: RCAPSF, chip: Chip) -> RCAPSF:
    """Return the model of a whole detector in the pixels of a subarray, or warn that it is not."""
    x, y, is_binned = subarray(chip.header)
    field = field_of(psf)
    if not (x or y or is_binned):
        return psf
    if (field.bounds[1::2] < OWN_EXTENT * np.array(chip.shape[:-3:-1])).all():
        return psf  # it was built on the subarray itself
    grid = field.coefficients
    if is_binned or not isinstance(grid, Grid):
        warn(
            f"{chip.name} is a subarray or is binned, and the model is of a larger frame, so each "
            "star gets the PSF of another place. Build the model on this image."
        )
        return psf
    grid = replace(grid, xs=grid.xs - x, ys=grid.ys - y)
    return model_of(replace(field, coefficients=grid, bounds=field.bounds - [x, x, y, y]), psf.meta)


def _as_chip(psf: RCAPSF, chip: Chip) -> list[Any]:
    """Return the labels that name a chip by file, by extension or, as PSFEx does, by number."""
    choices = psf.chips
    is_grid = isinstance(field_of(psf).coefficients, Grid)
    if is_grid and detector_number(chip.header) in choices:
        return [detector_number(chip.header)]
    highest = max((choice for choice in choices if isinstance(choice, int)), default=0)
    is_numbered = chip.in_mosaic or 1 < highest <= chip.n_images
    return (
        _by_file(choices, chip, f"[{chip.label}]" if chip.in_mosaic else "")
        or [choice for choice in choices if choice == chip.label]
        or [choice for choice in choices if is_numbered and choice == chip.number(highest)]
    )


def _by_file(choices: Sequence[Any], chip: Chip, suffix: str = "") -> list[Any]:
    """Return the labels that are the end of the chip's path, whether or not it is compressed."""
    if not is_path(chip.path):
        return [choice for choice in choices if choice == chip.exposure]
    parts = PurePath(stem(os.path.abspath(chip.path))).parts
    named = [choice for choice in choices if isinstance(choice, str) and choice.endswith(suffix)]
    tails = {choice: PurePath(stem(choice.removesuffix(suffix))).parts for choice in named}
    return [choice for choice, tail in tails.items() if parts[-len(tail) :] == tail]
