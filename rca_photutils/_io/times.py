"""When an image was taken: the length of its exposure, and its middle in UTC."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers

from . import instruments
from .files import Stated, comment, keyword, positive_keyword

MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
JD_OF_MJD_ZERO = 2400000.5
DAY_SECONDS = 86400
SECONDS_IN = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY_SECONDS}
UNIT_IN_COMMENT = re.compile(r"[\[(](?:1 )?(ms|s|min|h|d)(?:ec|ays?|ours?|utes?)?[\])]")
ROUNDED_DAYS = 1e-3  # an MJD card may have only three decimals
SHUTTER_SLACK = 1.1  # an end that is later than this many exposure times is that of many reads
SCALES = {"TAI": "tai", "IAT": "tai", "TT": "tt", "TDT": "tt", "ET": "tt", "TDB": "tdb"}  # FITS's
# How far into the exposure a card's time is, if its comment says so.
SHARES = {r"\b(start|begin)": 0.0, r"\bmid|\bcent(er|re)": 0.5, r"\bend\b": 1.0}


def exposure_seconds(header: fits.Header) -> float | None:
    """Return the time for which light was collected."""
    usual = {"XPOSURE": keyword(header, "TIMEUNIT")}  # as the FITS standard has it
    if any(one.exposure_is_in_days for one in instruments.conventions(header)):
        usual["EXPOSURE"] = "d"
    for card in instruments.EXPOSURE_CARDS:
        if value := positive_keyword(header, card):
            stated = UNIT_IN_COMMENT.search(comment(header, card))
            return value * SECONDS_IN.get(stated[1] if stated else usual.get(card, "s"), 1)
    return None


def mid_exposure(header: fits.Header) -> Stated | None:
    """Return the MJD of the middle of the exposure, in UTC at the telescope."""
    if middle := _from_barycentre(header) or _first(header, instruments.MIDDLE_CARDS):
        return middle
    days = (exposure_seconds(header) or 0) / DAY_SECONDS
    number = _start(header, _first(header, instruments.START_CARDS), days)
    date = _start(header, _date(header), days)
    if number and date and not _agree(header, number, date, days):
        hours = 24 * (number.value - date.value)
        doubt = f"the time is from {number.origin}, {hours:+.2f} h from {date.origin}"
        return replace(_middle(header, number, days), doubt=doubt)
    start = date or number  # a date has more digits
    return start and _middle(header, start, days)


def _agree(header: fits.Header, number: Stated, date: Stated, days: float) -> bool:
    """Whether two starts are the same, but for rounding and for the moment that a JD means."""
    slack = ROUNDED_DAYS + (days / 2 if number.origin.startswith("JD") else 0)
    if isinstance(keyword(header, number.origin), int):  # it only names the night
        slack = 1
    return abs(number.value - date.value) < slack


def _start(header: fits.Header, time: Stated | None, days: float) -> Stated | None:
    """Go back to the start from a card that may be of the middle or the end."""
    if time is None:
        return None
    card = time.origin.split()[-1]
    shares = [share for text, share in SHARES.items() if re.search(text, comment(header, card))]
    if card == "JD" and not any(one.jd_is_the_start for one in instruments.conventions(header)):
        shares.append(0.5)  # as IRAF's setjd writes it
    return replace(time, value=time.value - days * next(iter(shares), 0))


def _middle(header: fits.Header, start: Stated, days: float) -> Stated:
    end = _first(header, instruments.END_CARDS)
    # DATE-END often follows the readout, so it counts only if it tells of more than that.
    shortest = SHUTTER_SLACK * days if end and end.origin == "DATE-END" else 0
    if end and end.value - start.value >= shortest:
        return Stated((start.value + end.value) / 2, f"{start.origin} and {end.origin}")
    return Stated(start.value + days / 2, start.origin + " and the exposure time" * (days > 0))


def _from_barycentre(header: fits.Header) -> Stated | None:
    """Undo the barycentric correction of TESS and Kepler, which is for the middle of the chip."""
    values = [keyword(header, card) for card in ("TSTART", "TSTOP", "BJDREFI", "BARYCORR")]
    if not all(isinstance(value, int | float) for value in values):
        return None
    start, stop, reference, correction = values
    reference += (positive_keyword(header, "BJDREFF") or 0) - JD_OF_MJD_ZERO
    mjd = reference + (start + stop) / 2 - correction
    return _in_utc(mjd, "tdb", "TSTART and TSTOP less BARYCORR")


def _first(header: fits.Header, cards: Sequence[str]) -> Stated | None:
    for card in cards:
        if re.search("helio|baryc", comment(header, card)):  # up to eight minutes from ours
            continue
        text = str(keyword(header, card))
        if days := positive_keyword(header, card) or _iso_to_mjd(text):
            days /= DAY_SECONDS if card == "TAI" else 1  # SDSS counts seconds
            days -= JD_OF_MJD_ZERO if days > JD_OF_MJD_ZERO else 0
            if time := _in_utc(days, _scale(header, card, text), card):
                return time
    return None


def _date(header: fits.Header) -> Stated | None:
    """Return the time that a date gives, by itself or with a card for the time of day."""
    for date in (card for card in instruments.DATE_CARDS if card in header):
        day = str(keyword(header, date)).strip()
        if ":" in day and (time := _first(header, [date])):
            return time
        for card in instruments.TIME_OF_DAY_CARDS:
            text = f"{day}T{_time_of_day(keyword(header, card))}"
            if mjd := _iso_to_mjd(text):
                return _in_utc(mjd, _scale(header, card, text), f"{date} and {card}")
    return None


def _time_of_day(value: object) -> str:
    if isinstance(value, float) and 0 <= value < 24:  # IRAF allows decimal hours
        return str(timedelta(hours=value))
    return re.sub(r"^(\d+) (\d+) ", r"\1:\2:", str(value).strip())


def _iso_to_mjd(text: str) -> float | None:
    """Convert a date that has a time of day, and perhaps a zone, which astropy would refuse."""
    text = re.sub(r"^(\d\d)/(\d\d)/(\d\d)(?=T)", r"19\3-\2-\1", text.strip())  # FITS before 1999
    text = re.sub(r"[T ]\s*(\d):", r"T0\1:", text.replace("/", "-"))
    with suppress(ValueError, OverflowError):
        if ":" in text:
            moment = datetime.fromisoformat(text)
            moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
            return (moment - MJD_ZERO).total_seconds() / DAY_SECONDS
    return None


def _scale(header: fits.Header, card: str, text: str) -> str:
    """Return a card's time scale. What it says of itself beats TIMESYS."""
    if card.startswith("TAI"):
        return "tai"
    if card.startswith("UT") or text.endswith("Z") or re.search(r"\butc\b", comment(header, card)):
        return "utc"
    return SCALES.get(str(keyword(header, "TIMESYS")).strip().upper(), "utc")


def _in_utc(mjd: float, scale: str, origin: str) -> Stated | None:
    if not 0 < mjd < (datetime.max.replace(tzinfo=UTC) - MJD_ZERO).days:
        return None
    if scale != "utc":
        # astropy would look for newer leap seconds on the network, and doubts distant years.
        with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
            mjd = float(Time(mjd, format="mjd", scale=scale).utc.mjd)
    return Stated(mjd, origin)
