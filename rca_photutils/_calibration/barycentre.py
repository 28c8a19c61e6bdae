"""Barycentric times and airmasses, with nothing downloaded."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import astropy.units as u
import numpy as np
from astropy.constants import c
from astropy.coordinates import AltAz, Angle, EarthLocation, SkyCoord, get_body_barycentric, get_sun
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers

from .._base.errors import warn
from .._io.headers import comment, keyword
from .._io.image import Image
from .._io.instruments import POINTING_CARDS, SITE_CARDS
from .._numerics.arrays import Array

EARTH_RADII_M = (6.35e6, 6.39e6)  # from the poles to the highest summits


@contextmanager
def offline() -> Iterator[None]:
    """Use astropy's own Earth tables. If old, they are off by 0.004 degrees or a leap second."""
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        warnings.catch_warnings(action="ignore"),  # about dates beyond those tables
    ):
        yield


def time_columns(mjd: Array, sources: Table, first: Image) -> dict[str, Array]:
    """Return ``bjd_tdb`` and ``airmass`` as ``[frame, source]``, if each can be known.

    ``mjd`` is in UTC. Sources without ``ra`` and ``dec`` are put where the telescope points.
    """
    is_timed = np.isfinite(mjd)
    directions = _directions(sources, first)
    if directions is None or not is_timed.any():
        return {}
    sites = _possible_sites(first.header)
    with offline():
        times = Time(mjd[is_timed], format="mjd", scale="utc")
        site = _site(sites, times, np.nanmean(directions, 1))
        observer = get_body_barycentric("earth", times, "builtin").xyz.T
        if site is not None:
            observer = observer + site.get_gcrs_posvel(times)[0].xyz.T
        delay = (observer / c).to_value(u.day) @ directions
        known = {"bjd_tdb": times.tdb.jd1[:, None] + (times.tdb.jd2[:, None] + delay)}
        if site is not None:
            height = _zeniths(site, times) @ directions
            known["airmass"] = 1 / np.where(height > 0, height, np.nan)
    if sites and site is None:
        warn(
            f"There is no airmass: at the time and site in the header of {first.name}, the field "
            "had set or the Sun was up. Check those cards."
        )
    columns = {name: np.full((len(mjd), len(sources)), np.nan) for name in known}
    for name, values in known.items():
        columns[name][is_timed] = values
    return columns


def _directions(sources: Table, first: Image) -> Array | None:
    """Return unit vectors ``[axis, source]`` in the ICRS."""
    if "ra" in sources.colnames:
        return _vectors(SkyCoord(sources["ra"].data, sources["dec"].data, unit=u.deg))
    target = _pointing(first.header)
    return None if target is None else np.repeat(_vectors(target)[:, None], len(sources), 1)


def _vectors(places: SkyCoord) -> Array:
    return places.represent_as("unitspherical").to_cartesian().xyz.value


def _zeniths(site: EarthLocation, times: Time) -> Array:
    """Return unit vectors ``[time, axis]`` in the ICRS."""
    up = np.full(len(times), 90) * u.deg
    return _vectors(SkyCoord(AltAz(az=0 * up, alt=up, obstime=times, location=site)).icrs).T


def _site(sites: list[EarthLocation], times: Time, field: Array) -> EarthLocation | None:
    """Return the first of these sites from which the field was up, and the Sun down."""
    for site in sites:
        zeniths = _zeniths(site, times)
        sun = (zeniths * _vectors(get_sun(times)).T).sum(1)
        if np.mean((zeniths @ field > 0) & (sun < 0)) > 0.5:
            return site
    return None


def _possible_sites(header: fits.Header) -> list[EarthLocation]:
    """Return the site, or two with the likelier first if longitude may be counted westwards."""
    with suppress(TypeError, ValueError):
        xyz = [float(keyword(header, f"OBSGEO-{axis}")) for axis in "XYZ"]
        if EARTH_RADII_M[0] < np.linalg.norm(xyz) < EARTH_RADII_M[1]:
            return [EarthLocation.from_geocentric(*xyz, unit=u.m)]
    for cards in SITE_CARDS:
        with suppress(TypeError, ValueError, u.UnitsError):
            longitude, latitude = (Angle(keyword(header, card, ""), u.deg) for card in cards)
            if longitude.deg or latitude.deg:  # two zeros are a program's default
                signs = (1,) if cards is SITE_CARDS[0] else (1, -1)
                signs = signs[::-1] if "west" in comment(header, cards[0]) else signs
                return [EarthLocation.from_geodetic(sign * longitude, latitude) for sign in signs]
    return []


def _pointing(header: fits.Header) -> SkyCoord | None:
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
