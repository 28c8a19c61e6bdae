"""Barycentric times and airmasses, with nothing downloaded."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import astropy.units as u
import numpy as np
from astropy.constants import c
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body_barycentric, get_sun
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers

from .._base.errors import RCAWarning
from .._io.image import Image
from .._io.site import pointing, possible_sites
from .._numerics.arrays import Array

JD_OF_MJD_ZERO = 2400000.5


@contextmanager
def offline() -> Iterator[None]:
    """Use the tables that astropy has. An old one errs by 0.004 degrees, or by a leap second."""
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
    with offline():
        times = Time(mjd[is_timed], format="mjd", scale="utc")
        site = _site(possible_sites(first.header), times, np.nanmean(directions, 1))
        observer = get_body_barycentric("earth", times, "builtin").xyz.T
        if site is not None:
            observer = observer + site.get_gcrs_posvel(times)[0].xyz.T
        delay = (observer / c).to_value(u.day) @ directions
        known = {"bjd_tdb": JD_OF_MJD_ZERO + (times.tdb.mjd[:, None] + delay)}
        if site is not None:
            height = _zeniths(site, times) @ directions
            known["airmass"] = 1 / np.where(height > 0, height, np.nan)
    if site is None and possible_sites(first.header):
        message = f"By the time and site of {first.name}, the field had set or the Sun was up."
        warnings.warn(f"{message} Check them. There is no airmass.", RCAWarning, stacklevel=2)
    columns = {name: np.full((len(mjd), len(sources)), np.nan) for name in known}
    for name, values in known.items():
        columns[name][is_timed] = values
    return columns


def _directions(sources: Table, first: Image) -> Array | None:
    """Return unit vectors ``[axis, source]`` in the ICRS."""
    if "ra" in sources.colnames:
        return _vectors(SkyCoord(sources["ra"].data, sources["dec"].data, unit=u.deg))
    target = pointing(first.header)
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
