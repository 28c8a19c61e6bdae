"""Users' chips, exposures and colours, checked and turned into indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import limits
from .._base.errors import RCAError, listing
from .._field.labels import Label, Labels, StarLabels, color_summary, plausible_colors
from .._numerics.arrays import Array
from .focal_plane import focal_plane, ordered
from .footprint import Footprint

LISTED = 70  # choices in a message: every chip of the larger cameras


def star_labels(
    count: int, color: Any, chip: Any, exposure: Any, footprints: Sequence[Footprint] = ()
) -> StarLabels:
    """Check that each label has one value per star. On a focal plane, chips need no stars."""
    chips, chip_index = _categories("chip", chip, count)
    all_chips, plane = focal_plane(footprints, chips)
    if plane:
        chip_index = np.array(list(map(all_chips.index, chips)))[chip_index]
        chips = tuple(all_chips)
    exposures, exposure_index = _categories("exposure", exposure, count)
    if (frames := max(len(chips), 1) * max(len(exposures), 1)) > limits.MAX_FRAMES:
        raise RCAError(
            f"{len(chips) or 1} chips times {len(exposures) or 1} exposures make {frames} frames, "
            f"and one model holds at most {limits.MAX_FRAMES}. Check that the stars of a frame "
            "share their labels, or build a model for each group of exposures."
        )
    colors = np.full(count, np.nan)
    if color is not None:
        values = _one_per_star("color", color, count)
        try:
            colors = np.array([np.nan if v is None else float(v) for v in values])
        except (TypeError, ValueError) as error:
            raise RCAError(f"color must hold numbers ({error}). Use NaN for no colour.") from error
        colors = plausible_colors(colors)
    names = Labels(chips, exposures, color_summary(colors))
    return StarLabels(names, chip_index, exposure_index, colors, plane)


def label_index(kind: str, value: Any, choices: tuple[Label, ...]) -> int | None:
    """Find a label by its value or its text. None means that none was asked for."""
    if value is None:
        return None
    if not choices:
        raise RCAError(f"This model has no {kind}s to choose among. Leave out {kind}={value!r}.")
    value = _plain(value)
    texts = [str(choice) for choice in choices]
    if not np.ndim(value) and value in choices:
        return choices.index(value)
    if str(value) in texts:
        return texts.index(str(value))
    offered = listing(list(map(repr, choices)), LISTED)
    raise RCAError(f"This model has no {kind} {value!r}. Choose one of: {offered}.")


def one_number(name: str, value: Any, unknown: float) -> float | None:
    """Check a colour or a flux to select. A masked value or NaN becomes ``unknown``."""
    if value is None:
        return None
    try:
        number = np.nan if np.ma.is_masked(value) else float(_plain(value))
    except (TypeError, ValueError) as error:
        raise RCAError(f"`{name}` is {value!r}. Give one number.") from error
    return unknown if np.isnan(number) else number


def require_selected(labels: Labels) -> None:
    """Refuse to guess among several chips or exposures."""
    for kind, choices in (("chip", labels.chips), ("exposure", labels.exposures)):
        if len(choices) > 1:
            raise RCAError(
                f"This model holds {len(choices)} {kind}s. Use psf.select({kind}=...) with one "
                f"of: {listing(list(map(repr, choices)), LISTED)}."
            )


def _plain(value: Any) -> Any:
    value = getattr(value, "value", value)  # of a Quantity
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _one_per_star(kind: str, values: Any, count: int) -> list[Any]:
    array: Any = np.ma.asarray(getattr(values, "value", values), dtype=object)
    if array.shape != (count,):
        raise RCAError(
            f"{kind} has shape {array.shape}, but there are {count} stars. Give one value per "
            "star, in the order of stars.all_stars."
        )
    return [_plain(value) for value in array.tolist()]


def _categories(kind: str, values: Any, count: int) -> tuple[tuple[Label, ...], Array]:
    if values is None:
        return (), np.zeros(count, int)
    values = _one_per_star(kind, values, count)
    for value in values:
        if not isinstance(value, str | int | float) or value != value:
            raise RCAError(f"A star's {kind} is {value!r}. Give every star a number or a name.")
    names = ordered(set(values))
    index = {name: i for i, name in enumerate(names)}
    return names, np.array([index[value] for value in values])
