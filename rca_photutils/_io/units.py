"""The unit of an image's pixels, and the gain and zero point that convert it."""

import re
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area

from . import instruments
from .headers import HeaderValue, comment, first_positive, matches, number, positive
from .instruments import ZERO_POINT_CARDS
from .times import exposure_seconds

AB = " (AB)"
NO_ZERO_POINT = 99  # or more, as pipelines write when they could not calibrate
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
# What a card's comment may say.
SAYS_ADU_PER_ELECTRON = re.compile(r"(adu|dn) ?(/|per) ?e")
SAYS_RATE = re.compile(
    rf"{PER_SECOND.pattern}|\b(1|one)[ -]?s(ec(ond)?)?\b|\bcps\b|\brate\b|/ ?(exp_?time|t_?exp)"
)
SAYS_STORED = re.compile(
    r"\b(1|one|per) ?(adu|dn|count|electron|e-)|\bincl|this (image|exposure)|log(10)?\(data\)"
)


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
    """Whether pixels are in a detector's own units, per second or not, or have no unit."""
    base = split_rate(stated)[0]
    return bool(UNNAMED_COUNTS.fullmatch(base)) or flux_unit(base) in (u.adu, u.count, u.electron)


def is_surface_brightness(stated: str | None) -> bool:
    """Whether pixels are in a unit such as MJy/sr, so that a flux needs their area."""
    return (flux_unit(stated) or u.one).is_equivalent(u.Jy / u.sr)


def gain(header: fits.Header, unit: str | None) -> HeaderValue | None:
    """Return the electrons per unit of the image."""
    if matches(header, instruments.GAIN_IS_OF_PIXELS):
        return first_positive(header, ["GAIN"])
    base, is_rate = split_rate(unit)
    seconds = exposure_seconds(header) if is_rate else 1.0
    if seconds and flux_unit(base) == u.electron:
        return HeaderValue(seconds, f"from the unit {unit}")
    if not (seconds and holds_counts(unit)):
        return None  # a calibrated image keeps the card of its raw counts
    setting = "GAIN" if matches(header, instruments.GAIN_IS_A_SETTING) else None
    stated = first_positive(header, [card for card in instruments.GAIN_CARDS if card != setting])
    if stated is None:
        return None
    card = stated.origin.removeprefix("from ")
    if "CONAD" not in card and SAYS_ADU_PER_ELECTRON.search(comment(header, card)):
        stated = HeaderValue(1 / stated.value, f"from 1/{card}")
    if is_rate:
        return HeaderValue(stated.value * seconds, f"{stated.origin} and the exposure time")
    return stated


def zero_point(header: fits.Header, unit: str | None, wcs: Any) -> HeaderValue | None:
    """Return the zero point of the stored pixels. It is NaN if a card cannot be used."""
    return _of_jansky(header, unit, wcs) or _of_hubble(header, unit) or _of_card(header, unit)


def _of_jansky(header: fits.Header, stated: str | None, wcs: Any) -> HeaderValue | None:
    """Convert a flux density or a surface brightness."""
    is_nanomaggy = re.match(r"nanomagg|nmgy", stated or "", re.IGNORECASE)
    flux = u.nanomaggy.to(u.mgy) * u.AB if is_nanomaggy else 1 * (flux_unit(stated) or u.one)
    origin = "BUNIT"
    if is_surface_brightness(stated):
        if steradians := positive(header, "PIXAR_SR"):
            flux, origin = flux * steradians * u.sr, "BUNIT and PIXAR_SR"
        elif isinstance(wcs, WCS) and wcs.has_celestial:
            flux, origin = flux * proj_plane_pixel_area(wcs) * u.deg**2, "BUNIT and the WCS"
    if not (flux.unit.is_equivalent(u.Jy) and flux > 0):
        return None
    return HeaderValue(float(flux.to_value(u.ABmag)), origin + AB)


def _of_hubble(header: fits.Header, unit: str | None) -> HeaderValue | None:
    """Convert the flux density of one count a second, at the filter's pivot wavelength."""
    density, pivot = (positive(header, card) for card in ("PHOTFLAM", "PHOTPLAM"))
    if not (density and pivot and holds_counts(unit)):
        return None
    flux = density * u.erg / u.s / u.cm**2 / u.AA
    value = flux.to_value(u.ABmag, u.spectral_density(pivot * u.AA))
    return _per_second(float(value), "PHOTFLAM", header, unit, AB)


def _of_card(header: fits.Header, unit: str | None) -> HeaderValue | None:
    """Read a zero point card, and work out whether it is per second."""
    if not (stated := first_positive(header, list(ZERO_POINT_CARDS))):
        return None
    value, card = stated.value, stated.origin.removeprefix("from ")
    if card == "FLUXMAG0":  # the counts of a star of magnitude zero
        return HeaderValue(_mag(value), card)
    if value >= NO_ZERO_POINT:
        return None
    if matches(header, instruments.ZERO_POINT_IS_OF_PIXELS):
        return HeaderValue(value, card)
    said = comment(header, card)
    if holds_counts(unit) and matches(header, instruments.ZERO_POINT_IS_PER_SECOND):
        return _per_second(value, card, header, unit or "counts")
    if holds_counts(unit) and SAYS_RATE.search(said):
        return _per_second(value, card, header, unit)
    if card == "MAGZEROP" and (scale := positive(header, "FLXSCALE")):
        return HeaderValue(value - _mag(scale), f"{card} and FLXSCALE")  # SCAMP's pair
    seconds = exposure_seconds(header) or 1
    is_moot = split_rate(unit)[1] or seconds == 1 or not holds_counts(unit)
    if ZERO_POINT_CARDS[card] or is_moot or SAYS_STORED.search(said):
        return HeaderValue(value, card)
    return _withheld(card, value, seconds, f"{card} does not say whether it is per second")


def _per_second(
    value: float, card: str, header: fits.Header, unit: str | None, system: str = ""
) -> HeaderValue:
    """Apply a zero point for one count a second to the pixels, which may be a rate or not."""
    seconds = exposure_seconds(header)
    if split_rate(unit)[1] or seconds == 1:
        return HeaderValue(value, card + system)
    if seconds is None:
        return HeaderValue(
            np.nan, card, f"{card} is per second, with no EXPTIME. Give `zero_point`."
        )
    if matches(header, instruments.EXPOSURE_IS_A_TOTAL):
        return _withheld(card, value, seconds, f"{card} is per second, and this is a stack")
    if unit or number(header, "BITPIX", 0) > 0:  # a rate is not stored in whole numbers
        return HeaderValue(value + _mag(seconds), f"{card} and the exposure time{system}")
    return _withheld(card, value, seconds, f"{card} is per second, and there is no BUNIT")


def _withheld(card: str, value: float, seconds: float, cause: str) -> HeaderValue:
    return HeaderValue(
        np.nan,
        card,
        f"{cause}. If it is per second and the pixels are not, give "
        f"`zero_point={value + _mag(seconds):.4f}`, and otherwise `zero_point={value:.4f}`.",
    )


def _mag(factor: float) -> float:
    return float(2.5 * np.log10(factor))
