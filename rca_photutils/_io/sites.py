"""Where the telescope was and where it pointed, as far as a header says."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import FK5, Angle, EarthLocation, SkyCoord
from astropy.io import fits

from .headers import comment, keyword, look_up, number, positive, text
from .instruments import LONGITUDE_SIGNS, POINTING_CARDS, POSITIONS, SITE_CARDS, SITES

Site = tuple[float, float]  # degrees east and north

EARTH_RADII_M = (6.35e6, 6.39e6)  # from the poles to the highest summits


def possible_sites(header: fits.Header) -> tuple[tuple[Site, ...], bool]:
    """Return the site and its mirror image, since longitudes are counted both ways.

    The second value says whether the header gives the first one's sign. A sure site comes alone.
    """
    if known := look_up(header, SITES):
        return (known,), True
    if any(xyz := tuple(number(header, f"OBSGEO-{axis}", 0) for axis in "XYZ")):
        return _on_earth(xyz), True
    for cards in SITE_CARDS:
        longitude, latitude = (_degrees(keyword(header, card, "")) for card in cards)
        # Two zeros are a program's default.
        if (longitude or latitude) and abs(longitude) <= 360 and abs(latitude) <= 90:
            if cards is SITE_CARDS[0] or text(header, cards[0]).endswith(("E", "W")):
                return ((longitude, latitude),), True
            sign = _sign(comment(header, cards[0])) or look_up(header, LONGITUDE_SIGNS)
            east = longitude * (sign or 1)
            return ((east, latitude), (-east, latitude)), bool(sign)
    return (), False


@lru_cache(64)
def _on_earth(xyz: tuple[float, ...]) -> tuple[Site, ...]:
    if not EARTH_RADII_M[0] < np.linalg.norm(xyz) < EARTH_RADII_M[1]:
        return ()
    place = EarthLocation.from_geocentric(*xyz, unit=u.m)
    return ((place.lon.deg, place.lat.deg),)


@lru_cache(64)
def _degrees(value: Any) -> float:
    with suppress(TypeError, ValueError, u.UnitsError):
        return float(Angle(value, u.deg).deg)
    return np.nan


def _sign(said: str) -> int:
    """Return 1 for "degrees E" or "west is negative", -1 for "+W", and 0 if it is unclear."""
    east, west = (bool(re.search(rf"\b{word}\b", said)) for word in ("e(ast)?", "w(est)?"))
    return (east - west) * (-1 if re.search(r"neg|minus|-ve|- ?(=|[ew]\b)", said) else 1)


def geocentric_position(header: fits.Header) -> u.Quantity | None:
    """Return a distant spacecraft's place from the Earth's centre, if the header has it."""
    if not (found := look_up(header, POSITIONS)):
        return None
    place = u.Quantity([number(header, found[0] + axis, np.nan) for axis in "XYZ"], found[1])
    # New Horizons writes -1e32 for "unknown".
    return place if 1 * u.R_earth < np.linalg.norm(place) < 1 * u.lyr else None


def pointing(header: fits.Header) -> SkyCoord | None:
    """Return the telescope's position in the ICRS, if the header gives it in a clear unit."""
    for ra_card, dec_card in POINTING_CARDS:
        ra, dec = keyword(header, ra_card), keyword(header, dec_card)
        year = ra_card == "RA" and (positive(header, "EQUINOX") or positive(header, "EPOCH"))
        frame = FK5(equinox=f"J{year}") if year and 1800 < year < 2200 else "icrs"
        with suppress(TypeError, ValueError, u.UnitsError):
            said = comment(header, ra_card)
            if isinstance(ra, str) and len(ra.replace(":", " ").split()) > 1:
                return SkyCoord(ra, dec, unit=(u.hourangle, u.deg), frame=frame).icrs
            if float(ra) > 24 or "deg" in said:  # a smaller number may be hours
                return SkyCoord(float(ra), float(dec), unit=u.deg, frame=frame).icrs
    return None
