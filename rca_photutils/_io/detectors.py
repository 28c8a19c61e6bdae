"""Where an image of Hubble or JWST lies in its camera."""

from dataclasses import dataclass
from typing import Any

from . import instruments
from .files import keyword, positive_keyword


@dataclass(frozen=True)
class Window:
    """The part of a detector that an image holds."""

    number: int | None  # of the detector, as STDPSF files count
    corner: tuple[float, float]  # the detector's (x, y) of the image's first pixel
    shape: tuple[int, ...]
    is_binned: bool


def window_of(header: Any, shape: tuple[int, ...]) -> Window | None:
    """Return an image's window, if its instrument says."""
    instrument = str(keyword(header, "INSTRUME")).strip().upper()
    if instrument not in instruments.DETECTORS:
        return None
    card, names = instruments.DETECTORS[instrument]
    name = str(keyword(header, card)).strip().upper()
    # Hubble's LTV is the detector's origin on the image. JWST's SUBSTRT counts from 1.
    x, y = (
        _number(header, f"SUBSTRT{axis}", 1) - 1 - _number(header, f"LTV{axis}", 0) for axis in "12"
    )
    is_binned = (positive_keyword(header, "LTM1_1") or 1) != 1
    return Window(names.index(name) + 1 if name in names else None, (x, y), shape, is_binned)


def _number(header: Any, card: str, default: float) -> float:
    value = keyword(header, card, default)
    return default if isinstance(value, str) else value
