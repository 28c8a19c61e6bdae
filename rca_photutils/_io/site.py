"""Where the telescope stood, and where it pointed."""

from contextlib import suppress

import astropy.units as u
from astropy.coordinates import Angle, EarthLocation, SkyCoord
from astropy.io import fits

from .files import comment, keyword

# Longitude and latitude. The first pair is the standard's.
SITE_CARDS = (
    ("OBSGEO-L", "OBSGEO-B"),
    ("SITELONG", "SITELAT"),
    ("LONG-OBS", "LAT-OBS"),
    ("OBS-LONG", "OBS-LAT"),
    ("LONGITUD", "LATITUDE"),
)
POINTING_CARDS = (("OBJCTRA", "OBJCTDEC"), ("RA", "DEC"), ("TELRA", "TELDEC"))
EARTH_RADII_M = (6.35e6, 6.39e6)


def possible_sites(header: fits.Header) -> list[EarthLocation]:
    """Return the site, the likelier first if it is unclear which way its longitude is counted."""
    with suppress(TypeError, ValueError):
        xyz = [float(keyword(header, f"OBSGEO-{axis}")) for axis in "XYZ"]
        if EARTH_RADII_M[0] < sum(one**2 for one in xyz) ** 0.5 < EARTH_RADII_M[1]:
            return [EarthLocation.from_geocentric(*xyz, unit=u.m)]
    for cards in SITE_CARDS:
        with suppress(TypeError, ValueError, u.UnitsError):
            longitude, latitude = (Angle(keyword(header, card, ""), u.deg) for card in cards)
            if longitude.deg or latitude.deg:  # two zeros are a program's default
                signs = (1,) if cards is SITE_CARDS[0] else (1, -1)
                signs = signs[::-1] if "west" in comment(header, cards[0]) else signs
                return [EarthLocation.from_geodetic(sign * longitude, latitude) for sign in signs]
    return []


def pointing(header: fits.Header) -> SkyCoord | None:
    """Return the telescope's position on the sky, if the header gives it in a clear unit."""
    for ra_card, dec_card in POINTING_CARDS:
        ra, dec = keyword(header, ra_card), keyword(header, dec_card)
        with suppress(TypeError, ValueError, u.UnitsError):
            said = comment(header, ra_card)
            if isinstance(ra, str) and len(ra.replace(":", " ").split()) > 1:
                return SkyCoord(ra, dec, unit=(u.hourangle, u.deg))
            if float(ra) > 24 or "deg" in said:  # a smaller number may be hours
                return SkyCoord(float(ra), float(dec), unit=u.deg)
    return None
