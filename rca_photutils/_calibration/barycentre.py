"""Barycentric times and airmasses, with nothing downloaded."""

from collections import defaultdict
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.constants import c
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body_barycentric, get_sun
from astropy.table import Table
from astropy.time import Time

from .._base.errors import warn
from .._io.headers import first_positive, matches
from .._io.image import Image
from .._io.instruments import AIRMASS_CARDS, FAR_FROM_EARTH
from .._io.sites import Site, geocentric_position, pointing, possible_sites
from .._io.times import JD_OF_MJD_ZERO, barycentric_mjd, offline
from .._numerics.arrays import Array

HEIGHT_SLACK = 0.05  # in 1 / airmass: three degrees, for a wide field or a rough card
SAME_LONGITUDE_DEG = 0.2  # this near to Greenwich, the sign changes an airmass of 2 by 1%


def time_columns(images: Sequence[Image], sources: Table) -> dict[str, Array]:
    """Return ``bjd_tdb`` and ``airmass`` as ``[frame, source]``, if each can be known.

    Sources without ``ra`` and ``dec`` are put where the telescope points.
    """
    if "ra" in sources.colnames:
        directions = _vectors(SkyCoord(sources["ra"].data, sources["dec"].data, unit=u.deg))
    elif (target := pointing(images[0].header)) is not None:
        directions = _vectors(target)[:, None]
    else:
        return {}
    by_site = defaultdict(list)  # a network's telescopes may share a field
    for number, image in enumerate(images):
        if image.mjd is not None:
            by_site[possible_sites(image.header)].append(number)
    bjd, airmass = np.full((2, len(images), len(sources)), np.nan)
    with offline():
        for (sites, is_sign_known), numbers in by_site.items():
            own = [images[number] for number in numbers]
            times = Time([image.mjd for image in own], format="mjd", scale="utc")
            site = _site(sites, is_sign_known, own, times, np.nanmean(directions, 1))
            bjd[numbers] = _barycentric(own, times, site, directions)
            if site is not None:
                height = _zeniths(site, times) @ directions
                airmass[numbers] = 1 / np.where(height > 0, height, np.nan)
    columns = {"bjd_tdb": bjd, "airmass": airmass}
    return {name: values for name, values in columns.items() if np.isfinite(values).any()}


def _barycentric(
    images: Sequence[Image], times: Time, site: EarthLocation | None, directions: Array
) -> Array:
    """Return when the light would have reached the barycentre, as ``[frame, source]``."""
    observers = get_body_barycentric("earth", times, "builtin").xyz.T
    if site is not None:
        observers += site.get_gcrs_posvel(times)[0].xyz.T
    is_unplaced = np.array([matches(image.header, FAR_FROM_EARTH) for image in images])
    for number in np.flatnonzero(is_unplaced).tolist():
        if (position := geocentric_position(images[number].header)) is not None:
            observers[number] += position
            is_unplaced[number] = False
    delay = (observers / c).to_value(u.day) @ directions
    bjd = times.tdb.jd1[:, None] + (times.tdb.jd2[:, None] + delay)
    for number in np.flatnonzero(is_unplaced).tolist():
        bjd[number] = JD_OF_MJD_ZERO + (barycentric_mjd(images[number].header) or np.nan)
    if (is_lost := np.isnan(bjd).all(1) & is_unplaced).any():
        warn(
            f"There is no bjd_tdb for {images[is_lost.argmax()].name}: it was taken far from the "
            "Earth, and its header has neither the spacecraft's position nor a barycentric time."
        )
    return bjd


def _vectors(places: SkyCoord) -> Array:
    """Return unit vectors ``[axis, place]``."""
    return places.represent_as("unitspherical").to_cartesian().xyz.value


def _zeniths(site: EarthLocation, times: Time) -> Array:
    """Return unit vectors ``[time, axis]`` in the ICRS."""
    up = np.full(len(times), 90) * u.deg
    return _vectors(SkyCoord(AltAz(az=0 * up, alt=up, obstime=times, location=site)).icrs).T


def _site(
    sites: Sequence[Site], is_sign_known: bool, images: Sequence[Image], times: Time, field: Array
) -> EarthLocation | None:
    """Return the one of these sites that fits the frames, or warn that there is none."""
    airmasses = (first_positive(image.header, AIRMASS_CARDS) for image in images)
    # Programs write 1 or less for "unknown".
    stated = np.array([1 / one.value if one and one.value > 1 else np.nan for one in airmasses])
    is_stated = np.isfinite(stated)
    slack = HEIGHT_SLACK + np.pi * u.s.to(u.day, images[0].seconds or 0)  # if it is of the start
    fitting = []
    for site in (EarthLocation.from_geodetic(*one) for one in sites):
        zeniths = _zeniths(site, times)
        height = zeniths @ field
        is_dark = (zeniths * _vectors(get_sun(times)).T).sum(1) < 0
        misfit = np.median(np.abs(height - stated)[is_stated]) if is_stated.any() else 0
        if np.mean((height > 0) & is_dark) > 0.5 and misfit < slack:
            fitting.append((misfit, site))
    if len(fitting) == 2 and is_stated.any():
        return min(fitting, key=lambda pair: pair[0])[1]
    if len(fitting) == 2 and not is_sign_known and abs(sites[0][0]) > SAME_LONGITUDE_DEG:
        cause = "its longitude may count eastwards or westwards. Add OBSGEO-L and OBSGEO-B."
    elif sites and not fitting:
        cause = (
            "at the time and site in its header, the field had set, the Sun was up, or the airmass "
            "was not the header's own. Check those cards, and the clock's time zone."
        )
    else:
        return fitting[0][1] if fitting else None
    warn(f"There is no airmass for {images[0].name}: {cause}")
    return None
