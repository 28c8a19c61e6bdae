"""Reading header cards that may be missing or broken, and what they say of the camera."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from . import instruments

LEAST_LIT = 0.75  # of a raw frame: a smaller section is one amplifier's, or another image's
_NO_FILTER = re.compile(r"clear|open|(none|air|empty|blank|n/a)$", re.IGNORECASE)


@dataclass(frozen=True)
class HeaderValue:
    """A value from a header, and where it came from."""

    value: float
    origin: str
    doubt: str | None = None  # what the user should check, if the value is used

    def __str__(self) -> str:
        return f"{self.value:.6g} {self.origin}"


def comment(header: fits.Header, name: str) -> str:
    """Return a card's comment in lower case, or nothing."""
    with suppress(KeyError, fits.VerifyError, ValueError):
        return header.comments[name].lower()
    return ""


def keyword(header: fits.Header, name: str, default: Any = None) -> Any:
    """Return a card's value, or the default if the card is missing or cannot be parsed."""
    try:
        value = header.get(name)
    except (fits.VerifyError, ValueError):
        return default
    return value if isinstance(value, str | int | float) else default


def text(header: fits.Header, name: str) -> str:
    """Return a card's value as text, or nothing."""
    return str(keyword(header, name, "")).strip()


def number(header: fits.Header, name: str, default: Any = None) -> Any:
    """Return a card's value if it is a number, and otherwise the default."""
    value = keyword(header, name, default)
    return default if isinstance(value, str) else value


def positive(header: fits.Header, name: str) -> float | None:
    """Return a card's value if it is a positive number, even one that is written as text."""
    with suppress(ValueError):
        value = float(text(header, name))
        return value if 0 < value < np.inf else None
    return None


def first_positive(header: fits.Header, cards: Sequence[str]) -> HeaderValue | None:
    """Return the first positive value among these cards. Of several amplifiers', the lowest."""
    for card in cards:
        values = [positive(header, name) or 0 for name in card.split("+")]
        if all(values):
            return HeaderValue(min(values), f"from {card}")
    return None


def clean_header(*headers: Any) -> fits.Header:
    """Return the readable cards of these headers or dictionaries, later ones winning."""
    clean = fits.Header()
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        for header in headers:
            is_header = isinstance(header, fits.Header)
            for card in header.cards if is_header else header.items():
                with suppress(fits.VerifyError, ValueError, TypeError, AttributeError):
                    name, *content = card  # a value, and perhaps a comment
                    is_pattern = re.search(r"[*?]|\.\.\.", name)  # astropy would set many cards
                    if not is_pattern and name.upper() not in ("", "COMMENT", "HISTORY"):
                        clean[name] = tuple(content)
    return clean


def matches(header: fits.Header, rows: Sequence[instruments.Cards]) -> bool:
    """Whether a header matches any row of a table in `instruments`."""
    return any(all(re.search(f"(?i){row[x]}", text(header, x)) for x in row) for row in rows)


def look_up(header: fits.Header, table: Sequence[tuple[instruments.Cards, Any]]) -> Any:
    """Return the value of the first row that a header matches, or None."""
    return next((value for cards, value in table if matches(header, [cards])), None)


def filter_name(header: fits.Header) -> str | None:
    """Return the filters in the beam, joined by +."""
    numbers = []
    for cards in instruments.FILTER_CARDS:
        values = {card: text(header, card) for card in cards}
        if not re.match(instruments.PUPIL_ELEMENTS, values.get("PUPIL", "")):
            values.pop("PUPIL", None)
        names = [name for name in dict.fromkeys(values.values()) if name]
        numbers += [name for name in names if name.isdigit()]
        if names := [name for name in names if not name.isdigit()]:
            return "+".join([name for name in names if not _NO_FILTER.match(name)] or names[:1])
    return "+".join(numbers) or None  # a filter wheel's slot is better than no name


def detector_number(header: fits.Header) -> int | None:
    """Return the number that STDPSF files give to the detector of a Hubble or JWST image."""
    found = look_up(header, instruments.DETECTORS)
    name = found and text(header, found[0]).upper()
    return found[1].index(name) + 1 if found and name in found[1] else None


def subarray(header: fits.Header) -> tuple[float, float, bool]:
    """Return where on its detector an image begins, and whether it is binned."""
    # IRAF's and Hubble's LTV is the detector's origin on the image. JWST's SUBSTRT counts from 1.
    x, y = (number(header, f"SUBSTRT{n}", 1) - 1 - number(header, f"LTV{n}", 0) for n in (1, 2))
    return x, y, positive(header, "LTM1_1") not in (None, 1)


def _darkest_flip(unlit: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return these pixels, or their mirror image if that is plainly darker."""
    for axis in (0, 1):
        flipped = np.flip(unlit, axis)
        ours, theirs = np.nan_to_num(data[unlit & ~flipped]), np.nan_to_num(data[flipped & ~unlit])
        if ours.size and np.median(ours) > np.quantile(theirs, 0.9):
            unlit = flipped
    return unlit


def overscan(header: fits.Header, data: np.ndarray) -> np.ndarray | None:
    """Return a raw frame's pixels that saw no sky. Trimming or flipping may leave stale cards."""
    shape = data.shape
    for card in ("TRIMSEC", "DATASEC"):
        if found := re.fullmatch(
            r"\[(\d+):(\d+),(\d+):(\d+)\]", text(header, card).replace(" ", "")
        ):
            (left, right), (low, high) = np.sort(np.array(found.groups(), float).reshape(2, 2))
            share = (right - left + 1) * (high - low + 1) / np.prod(shape)
            if high <= shape[0] and right <= shape[1] and LEAST_LIT < share < 1:
                unlit = np.ones(shape, bool)
                unlit[max(int(low) - 1, 0) : int(high), max(int(left) - 1, 0) : int(right)] = False
                return _darkest_flip(unlit, data)
    return None


def linear_pixels(data: np.ndarray, header: fits.Header) -> np.ndarray:
    """Undo the asinh compression of Pan-STARRS' stacks, and return other pixels as they are."""
    softening = positive(header, "BSOFTEN")
    offset = number(header, "BOFFSET")
    # Compressed values are a few at most. A cut-out may be linear and keep the cards.
    if not softening or offset is None or (np.abs(data) > 25).any():
        return data
    return offset + 2 * softening * np.sinh(0.4 * np.log(10) * data)
