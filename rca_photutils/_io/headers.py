"""What a header says of its detector and filter."""

import re

import astropy.units as u
import numpy as np
from astropy.io import fits

from . import instruments
from .files import Stated, comment, keyword, positive_keyword
from .times import exposure_seconds
from .units import flux_unit, holds_counts, split_rate

INVERTED_GAIN = re.compile(r"(adu|dn) ?(/|per) ?e")
NO_FILTER = re.compile(r"clear|open|(none|air|empty|blank|n/a)$", re.IGNORECASE)


def gain(header: fits.Header, unit: str | None) -> Stated | None:
    """Return the electrons per unit of the image."""
    followed = instruments.conventions(header)
    if any(one.gain_is_effective for one in followed):
        return _first(header, ["GAIN"])
    base, is_rate = split_rate(unit)
    seconds = exposure_seconds(header) if is_rate else 1.0
    if seconds and flux_unit(base) == u.electron:
        return Stated(seconds, f"from the unit {unit}")
    if not (seconds and holds_counts(unit)):
        return None  # a calibrated image keeps the card of its raw counts
    is_setting = any(one.gain_is_a_setting for one in followed)
    cards = [card for card in instruments.GAIN_CARDS if not (is_setting and card == "GAIN")]
    if (stated := _first(header, cards)) is None:
        return None
    card = stated.origin.removeprefix("from ")
    if "CONAD" not in card and INVERTED_GAIN.search(comment(header, card)):
        stated = Stated(1 / stated.value, f"from 1/{card}")
    return Stated(stated.value * seconds, stated.origin + " and the exposure time" * is_rate)


def saturation(header: fits.Header, dtype: np.dtype) -> Stated | None:
    """Return the value from which pixels are not linear."""
    stated = _first(header, instruments.SATURATION_CARDS)
    if stated is None and dtype.kind in "iu":
        return Stated(float(np.iinfo(dtype).max), "from the data type")
    return stated


def _first(header: fits.Header, cards: list[str] | tuple[str, ...]) -> Stated | None:
    for card in cards:
        values = [positive_keyword(header, name) or 0 for name in card.split("+")]
        if all(values):
            return Stated(min(values), f"from {card}")  # the cautious one of several amplifiers'
    return None


def filter_name(header: fits.Header) -> str | None:
    """Return the filters in the beam, joined by +."""
    numbers = []
    for cards in instruments.FILTER_CARDS:
        values = {card: str(keyword(header, card, "")).strip() for card in cards}
        if not re.match(instruments.PUPIL_ELEMENTS, values.get("PUPIL", "")):
            values.pop("PUPIL", None)
        names = [name for name in dict.fromkeys(values.values()) if name]
        numbers += [name for name in names if name.isdigit()]
        if names := [name for name in names if not name.isdigit()]:
            return "+".join([name for name in names if not NO_FILTER.match(name)] or names[:1])
    return "+".join(numbers) or None  # a wheel's place is better than no name


def linear_pixels(data: np.ndarray, header: fits.Header) -> np.ndarray:
    """Undo the asinh compression of Pan-STARRS' stacks, and return other pixels as they are."""
    softening = positive_keyword(header, "BSOFTEN")
    offset = keyword(header, "BOFFSET")
    # Compressed values are a few at most. A cut-out may be linear and keep the cards.
    if not softening or not isinstance(offset, int | float) or (np.abs(data) > 25).any():
        return data
    return offset + 2 * softening * np.sinh(0.4 * np.log(10) * data)
