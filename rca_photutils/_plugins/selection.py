"""Users' chips, exposures and colours, checked and turned into indices."""

from typing import Any

import numpy as np

from .._base.errors import RCAError
from .._math.arrays import Array
from .._math.labels import Label, Labels, StarLabels, color_summary

LISTED = 70  # choices in a message: every chip of the larger cameras


def star_labels(count: int, color: Any, chip: Any, exposure: Any) -> StarLabels:
    """Check that each label has one value per star."""
    chips, chip_index = _categories("chip", chip, count)
    exposures, exposure_index = _categories("exposure", exposure, count)
    colors = np.full(count, np.nan)
    if color is not None:
        values = _one_per_star("color", getattr(color, "value", color), count)
        try:
            colors = np.array([np.nan if v is None else float(v) for v in values])
        except (TypeError, ValueError) as error:
            raise RCAError(f"color must hold numbers ({error}). Use NaN for no colour.") from error
        colors[np.isinf(colors)] = np.nan
    names = Labels(chips, exposures, color_summary(colors))
    return StarLabels(names, chip_index, exposure_index, colors)


def label_index(kind: str, value: Any, choices: tuple[Label, ...]) -> int | None:
    """Find a label by its value or its text. None means that none was asked for."""
    if value is None:
        return None
    if not choices:
        raise RCAError(f"This model has no {kind}s to choose among. Leave out {kind}={value!r}.")
    value = _plain(value)
    for same in (lambda c: c == value, lambda c: str(c) == str(value)):
        for index, choice in enumerate(choices):
            if same(choice):
                return index
    raise RCAError(f"This model has no {kind} {value!r}. Choose one of: {_listing(choices)}.")


def require_selected(labels: Labels) -> None:
    """Refuse to guess among several chips or exposures."""
    for kind, choices in (("chip", labels.chips), ("exposure", labels.exposures)):
        if len(choices) > 1:
            raise RCAError(
                f"This model holds {len(choices)} {kind}s. Use psf.select({kind}=...) with one "
                f"of: {_listing(choices)}."
            )


def _listing(choices: tuple[Label, ...]) -> str:
    more = f" and {len(choices) - LISTED} more" if len(choices) > LISTED else ""
    return ", ".join(map(repr, choices[:LISTED])) + more


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _one_per_star(kind: str, values: Any, count: int) -> list[Any]:
    array: Any = np.ma.asarray(values, dtype=object)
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
    names = tuple(sorted(set(values), key=lambda name: (isinstance(name, str), name)))
    index = {name: i for i, name in enumerate(names)}
    return names, np.array([index[value] for value in values])
