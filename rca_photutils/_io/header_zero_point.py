"""The magnitude of a source of unit flux, as an image's header gives it."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area

from . import instruments
from .files import Stated, comment, positive_keyword
from .times import exposure_seconds
from .units import PER_SECOND, flux_unit, holds_counts, split_rate

AB = " (AB)"
NANOMAGGY_MAG = 22.5  # its definition
SAYS_RATE = re.compile(rf"{PER_SECOND.pattern}|\b(1|one)[ -]?s(ec(ond)?)?\b|\bcps\b|\brate\b")
SAYS_STORED = re.compile(r"\b(1|one|per) ?(adu|dn|count|electron|e-)|\bincl|this (image|exposure)")


def zero_point(header: fits.Header, unit: str | None, wcs: Any) -> Stated | None:
    """Return the zero point of the pixels as they are. It is NaN if a card cannot be used."""
    return (
        _of_physical_unit(header, unit, wcs) or _of_hubble(header, unit) or _of_card(header, unit)
    )


def _of_physical_unit(header: fits.Header, stated: str | None, wcs: Any) -> Stated | None:
    if re.match(r"nanomagg|nmgy", stated or "", re.IGNORECASE):
        return Stated(NANOMAGGY_MAG, "BUNIT" + AB)
    unit = flux_unit(stated) or u.one
    origin = "BUNIT"
    if unit.is_equivalent(u.Jy / u.sr):
        if steradians := positive_keyword(header, "PIXAR_SR"):
            unit, origin = unit * steradians * u.sr, "BUNIT and PIXAR_SR"
        elif isinstance(wcs, WCS) and wcs.has_celestial:
            unit, origin = unit * proj_plane_pixel_area(wcs) * u.deg**2, "BUNIT and the WCS"
    if not (flux := 1 * unit).unit.is_equivalent(u.Jy) or not flux > 0:
        return None
    return Stated(float(flux.to_value(u.ABmag)), origin + AB)


def _of_hubble(header: fits.Header, unit: str | None) -> Stated | None:
    """Convert the flux density of one count a second, at the filter's pivot wavelength."""
    density, pivot = (positive_keyword(header, card) for card in ("PHOTFLAM", "PHOTPLAM"))
    if not (density and pivot and holds_counts(unit)):
        return None
    flux = density * u.erg / u.s / u.cm**2 / u.AA
    value = flux.to_value(u.ABmag, u.spectral_density(pivot * u.AA))
    return _per_second(float(value), "PHOTFLAM", header, unit, AB)


def _of_card(header: fits.Header, unit: str | None) -> Stated | None:
    card = next((c for c in instruments.ZERO_POINT_CARDS if positive_keyword(header, c)), None)
    if card is None:
        return None
    value = positive_keyword(header, card) or np.nan
    if card == "FLUXMAG0":  # the counts of a star of magnitude zero
        return Stated(2.5 * np.log10(value), card)
    is_rate = split_rate(unit)[1]
    by_convention = any(one.zero_point_is_per_second for one in instruments.conventions(header))
    if holds_counts(unit) and (by_convention or SAYS_RATE.search(comment(header, card))):
        return _per_second(value, card, header, unit)
    if card == "MAGZEROP" and (scale := positive_keyword(header, "FLXSCALE")):
        return Stated(value - 2.5 * np.log10(scale), f"{card} and FLXSCALE")  # SCAMP's pair
    seconds = exposure_seconds(header) or 1
    is_settled = instruments.ZERO_POINT_CARDS[card] or SAYS_STORED.search(comment(header, card))
    if is_settled or is_rate or seconds == 1 or not holds_counts(unit):
        return Stated(value, card)
    doubt = (
        f"{card} does not say whether it is per second, and is taken as the zero point of the "
        f"pixels as they are. If it is per second, give `zero_point={value + _mag(seconds):.4f}`."
    )
    return Stated(value, card, doubt)


def _per_second(
    value: float, card: str, header: fits.Header, unit: str | None, system: str = ""
) -> Stated:
    """Apply a zero point for one count a second to the pixels, which may be a rate or not."""
    seconds = exposure_seconds(header)
    if split_rate(unit)[1] or seconds == 1:
        return Stated(value, card + system)
    if seconds is None:
        doubt = f"{card} is a zero point per second, and there is no EXPTIME. Give `zero_point`."
        return Stated(np.nan, card, doubt)
    doubt = (
        f"{card} is a zero point per second, and no BUNIT says whether the pixels are too. They "
        f"are taken as the counts of {seconds:g} s. For a rate, give `zero_point={value:.4f}`."
    )
    origin = f"{card} and the exposure time{system}"
    return Stated(value + _mag(seconds), origin, None if unit else doubt)


def _mag(seconds: float) -> float:
    return float(2.5 * np.log10(seconds))
