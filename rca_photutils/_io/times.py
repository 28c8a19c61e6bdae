"""When an image was taken: the length of its exposure, and its middle in UTC."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import astropy.units as u
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers

from . import instruments
from .headers import Stated, comment, instruments_of, keyword, number, positive, text

MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
JD_OF_MJD_ZERO = 2400000.5  # by definition
TIME_UNITS = {"ms": u.ms, "s": u.s, "min": u.min, "h": u.h, "d": u.day}
UNIT_IN_COMMENT = re.compile(r"[\[(](?:1 )?(ms|s|min|h|d)(?:ec|ays?|ours?|utes?)?[\])]")
ROUNDED_DAYS = 1e-3  # an MJD card may have only three decimals
SHUTTER_SLACK = 1.1  # exposure times; an end that is later than this is of a stack, not a readout
SCALES = {"TAI": "tai", "IAT": "tai", "TT": "tt", "TDT": "tt", "ET": "tt", "TDB": "tdb"}  # FITS's
# How far into the exposure a card's time is, if its comment says so.
SHARES = {r"\b(start|begin)": 0.0, r"\bmid|\bcent(er|re)": 0.5, r"\bend\b": 1.0}


def exposure_seconds(header: fits.Header) -> float | None:
    """Return the time for which light was collected."""
    usual = {"XPOSURE": keyword(header, "TIMEUNIT")}  # as the FITS standard has it
    if any(one.exposure_is_in_days for one in instruments_of(header)):
        usual["EXPOSURE"] = "d"
    for card in instruments.EXPOSURE_CARDS:
        if value := positive(header, card):
            stated = UNIT_IN_COMMENT.search(comment(header, card))
            unit = TIME_UNITS.get(stated[1] if stated else usual.get(card, "s"), u.s)
            return float(unit.to(u.s, value))
    return None


def mid_exposure(header: fits.Header) -> Stated | None:
    """Return the MJD of the middle of the exposure, in UTC at the telescope."""
    if middle := _from_barycentre(header) or _first(header, instruments.MIDDLE_CARDS):
        return middle
    days = u.s.to(u.day, exposure_seconds(header) or 0)
    mjd = _start(header, _first(header, instruments.START_CARDS), days)
    date = _start(header, _date(header), days)
    if mjd and date and not _agree(header, mjd, date, days):
        hours = 24 * (mjd.value - date.value)
        doubt = f"the time is from {mjd.origin}, {hours:+.2f} h from {date.origin}"
        return replace(_middle(header, mjd, days), doubt=doubt)
    start = date or mjd  # a date has more digits
    return start and _middle(header, start, days)


def _agree(header: fits.Header, mjd: Stated, date: Stated, days: float) -> bool:
    """Whether two start times agree, allowing for rounding and for a JD of mid-exposure."""
    slack = ROUNDED_DAYS + (days / 2 if mjd.origin.startswith("JD") else 0)
    if isinstance(keyword(header, mjd.origin), int):  # a whole number only names the night
        slack = 1
    return abs(mjd.value - date.value) < slack


def _start(header: fits.Header, time: Stated | None, days: float) -> Stated | None:
    """Go back to the start from a card that may be of the middle or the end."""
    if time is None:
        return None
    card = time.origin.split()[-1]
    shares = [share for word, share in SHARES.items() if re.search(word, comment(header, card))]
    if card == "JD" and not any(one.jd_is_the_start for one in instruments_of(header)):
        shares.append(0.5)  # as IRAF's setjd writes it
    return replace(time, value=time.value - days * next(iter(shares), 0))


def _middle(header: fits.Header, start: Stated, days: float) -> Stated:
    """Go from the start to the middle, by the end time or else by the exposure time."""
    end = _first(header, instruments.END_CARDS)
    # DATE-END is often written after the readout, so it is used only for a stack of several reads.
    shortest = SHUTTER_SLACK * days if end and end.origin == "DATE-END" else 0
    if end and end.value - start.value >= shortest:
        return Stated((start.value + end.value) / 2, f"{start.origin} and {end.origin}")
    origin = f"{start.origin} and the exposure time" if days else start.origin
    return Stated(start.value + days / 2, origin)


def _from_barycentre(header: fits.Header) -> Stated | None:
    """Undo the barycentric correction of TESS and Kepler, which is for the middle of the chip."""
    values = [number(header, card) for card in ("TSTART", "TSTOP", "BJDREFI", "BARYCORR")]
    if None in values:
        return None
    start, stop, reference, correction = values
    reference += (positive(header, "BJDREFF") or 0) - JD_OF_MJD_ZERO
    mjd = reference + (start + stop) / 2 - correction
    return _in_utc(mjd, "tdb", "TSTART and TSTOP less BARYCORR")


def _first(header: fits.Header, cards: Sequence[str]) -> Stated | None:
    """Return the time in the first of these cards that has one, as an MJD, a JD or a date."""
    for card in cards:
        if re.search("helio|baryc", comment(header, card)):  # up to 8 minutes from UTC here
            continue
        if days := positive(header, card) or _iso_to_mjd(text(header, card)):
            days = u.s.to(u.day, days) if card == "TAI" else days  # SDSS counts seconds
            days -= JD_OF_MJD_ZERO if days > JD_OF_MJD_ZERO else 0
            if time := _in_utc(days, _scale(header, card), card):
                return time
    return None


def _date(header: fits.Header) -> Stated | None:
    """Return the time that a date gives, by itself or with a card for the time of day."""
    for date in (card for card in instruments.DATE_CARDS if card in header):
        day = text(header, date)
        if ":" in day and (time := _first(header, [date])):
            return time
        for card in instruments.TIME_OF_DAY_CARDS:
            if mjd := _iso_to_mjd(f"{day}T{_time_of_day(keyword(header, card))}"):
                return _in_utc(mjd, _scale(header, card), f"{date} and {card}")
    return None


def _time_of_day(value: object) -> str:
    if isinstance(value, float) and 0 <= value < 24:  # IRAF allows decimal hours
        return str(timedelta(hours=value))
    return re.sub(r"^(\d+) (\d+) ", r"\1:\2:", str(value).strip())


def _iso_to_mjd(date: str) -> float | None:
    """Convert a date that has a time of day, and perhaps a zone, which astropy would refuse."""
    date = re.sub(r"^(\d\d)/(\d\d)/(\d\d)(?=T)", r"19\3-\2-\1", date)  # FITS before 1999
    date = re.sub(r"[T ]\s*(\d):", r"T0\1:", date.replace("/", "-"))
    with suppress(ValueError, OverflowError):
        if ":" in date:
            moment = datetime.fromisoformat(date)
            return (moment.replace(tzinfo=moment.tzinfo or UTC) - MJD_ZERO) / timedelta(days=1)
    return None


def _scale(header: fits.Header, card: str) -> str:
    """Return a card's time scale. Its own name, value and comment override TIMESYS."""
    if card.startswith("TAI"):
        return "tai"
    says_utc = re.search(r"\butc\b", comment(header, card))
    if says_utc or card.startswith("UT") or text(header, card).endswith("Z"):
        return "utc"
    return SCALES.get(text(header, "TIMESYS").upper(), "utc")


def _in_utc(mjd: float, scale: str, origin: str) -> Stated | None:
    if not 0 < mjd < (datetime.max.replace(tzinfo=UTC) - MJD_ZERO).days:
        return None
    if scale != "utc":
        # astropy would look for newer leap seconds on the network, and doubts distant years.
        with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
            mjd = float(Time(mjd, format="mjd", scale=scale).utc.mjd)
    return Stated(mjd, origin)
