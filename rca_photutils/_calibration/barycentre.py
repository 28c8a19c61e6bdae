"""Barycentric times and airmasses, with nothing downloaded."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import astropy.units as u
import numpy as np
from astropy.constants import c
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body_barycentric, get_sun
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers

from .._base.errors import warn
from .._io.headers import first_stated, matches
from .._io.image import Image
from .._io.instruments import AIRMASS_CARDS, FAR_FROM_EARTH
from .._io.sites import Site, geocentric_position, pointing, possible_sites
from .._io.times import JD_OF_MJD_ZERO, barycentric_mjd
from .._numerics.arrays import Array

HEIGHT_SLACK = 0.05  # in 1 / airmass: three degrees, for a wide field or a rough card
SAME_LONGITUDE_DEG = 0.2  # this near to Greenwich, the sign changes an airmass of 2 by 1%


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


def time_columns(images: Sequence[Image], sources: Table) -> dict[str, Array]:
    """Return ``bjd_tdb`` and ``airmass`` as ``[frame, source]``, if each can be known.

    Sources without ``ra`` and ``dec`` are put where the telescope points.
    """
    directions = _directions(sources, images[0])
    if directions is None:
        return {}
    by_site = defaultdict(list)  # a network's telescopes may share a field
    for number, image in enumerate(images):
        if image.mjd is not None:
            by_site[possible_sites(image.header)].append(number)
    bjd, airmass = np.full((2, len(images), len(sources)), np.nan)
    doubts = []
    with offline():
        for (sites, is_vouched), numbers in by_site.items():
            own = [images[number] for number in numbers]
            times = Time([image.mjd for image in own], format="mjd", scale="utc")
            site, doubt = _site(sites, is_vouched, own, times, np.nanmean(directions, 1))
            doubts += [f"There is no airmass for {own[0].name}: {doubt}"] * bool(doubt)
            bjd[numbers] = _barycentric(own, times, site, directions)
            if site is not None:
                height = _zeniths(site, times) @ directions
                airmass[numbers] = 1 / np.where(height > 0, height, np.nan)
    for image, row in zip(images, bjd, strict=True):
        if image.mjd is not None and np.isnan(row).all():
            doubts.append(
                f"There is no bjd_tdb for {image.name}: it was taken far from the Earth, and its "
                "header has neither the spacecraft's position nor a barycentric time."
            )
            break
    for doubt in doubts:
        warn(doubt)
    columns = {"bjd_tdb": bjd, "airmass": airmass}
    return {name: values for name, values in columns.items() if np.isfinite(values).any()}


def _barycentric(
    images: Sequence[Image], times: Time, site: EarthLocation | None, directions: Array
) -> Array:
    """Return when the light would have reached the barycentre, as ``[frame, source]``."""
    observers = get_body_barycentric("earth", times, "builtin").xyz.T
    if site is not None:
        observers += site.get_gcrs_posvel(times)[0].xyz.T
    stated = {}
    for number, image in enumerate(images):
        if (position := geocentric_position(image.header)) is not None:
            observers[number] += position
        elif matches(image.header, FAR_FROM_EARTH):
            stated[number] = JD_OF_MJD_ZERO + (barycentric_mjd(image.header) or np.nan)
    delay = (observers / c).to_value(u.day) @ directions
    bjd = times.tdb.jd1[:, None] + (times.tdb.jd2[:, None] + delay)
    for number, value in stated.items():
        bjd[number] = value
    return bjd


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


def _site(
    sites: Sequence[Site], is_vouched: bool, images: Sequence[Image], times: Time, field: Array
) -> tuple[EarthLocation | None, str | None]:
    """Return the one of these sites that fits the frames, or why there is none."""
    airmasses = (first_stated(image.header, AIRMASS_CARDS) for image in images)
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
    if sites and not fitting:
        return None, (
            "at the time and site in its header, the field had set, the Sun was up, or the airmass "
            "was not the header's own. Check those cards, and the clock's time zone."
        )
    if len(fitting) == 2 and is_stated.any():
        return min(fitting, key=lambda pair: pair[0])[1], None
    if len(fitting) == 2 and not is_vouched and abs(sites[0][0]) > SAME_LONGITUDE_DEG:
        return None, "its longitude may count eastwards or westwards. Add OBSGEO-L and OBSGEO-B."
    return (fitting[0][1] if fitting else None), None
