"""The unit of an image's pixels, however its header spells it."""

import re
import warnings

import astropy.units as u

SPELLINGS = {
    r"(photo)?electrons?|e-?|e\^-": u.electron,
    r"adus?|dns?": u.adu,
    r"counts?|cts?|cnts?": u.count,
    r"photons?|ph": u.photon,
}
UNNAMED_COUNTS = re.compile(r"(data ?(units?|values?|numbers?))?", re.IGNORECASE)


def _per(word: str) -> re.Pattern[str]:
    """Match "/s", " per s", ".s-1" and " s**(-1)", for any word."""
    inverse = r"(\^|\*\*)?[({]?-1[)}]?"
    return re.compile(rf" *(/ *|\bper +){word}\b|[ .*]+{word}{inverse}", re.IGNORECASE)


PER_PIXEL = _per("(pix(el)?|px)")
PER_SECOND = _per("s(ec(ond)?s?)?")


def split_rate(stated: str | None) -> tuple[str, bool]:
    """Return a unit without "per pixel" and "per second", and whether it had the latter."""
    text = PER_PIXEL.sub("", (stated or "").strip("[] "))
    text, count = PER_SECOND.subn("", re.sub("(?i)^cps$", "count/s", text))
    return text, count > 0


def flux_unit(stated: str | None) -> u.UnitBase | None:
    """Return the unit of a sum of pixels, or None if astropy has no such unit."""
    base, is_rate = split_rate(stated)
    unit = next((unit for text, unit in SPELLINGS.items() if re.fullmatch(text, base, re.I)), None)
    if unit is None:
        with warnings.catch_warnings(action="ignore"):  # about the style of the string
            unit = u.Unit("MJy/sr" if base == "MJY/SR" else base, parse_strict="silent")
    if not (base and isinstance(unit, u.UnitBase)) or isinstance(unit, u.UnrecognizedUnit):
        return None
    return unit / u.s if is_rate else unit


def holds_counts(stated: str | None) -> bool:
    """Whether pixels are in a detector's own units, or those per second, or in none."""
    base = split_rate(stated)[0]
    return bool(UNNAMED_COUNTS.fullmatch(base)) or flux_unit(base) in (u.adu, u.count, u.electron)
