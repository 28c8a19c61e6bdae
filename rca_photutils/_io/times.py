"""When an image was taken: the length of its exposure, and its middle in UTC."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

from . import instruments
from .headers import HeaderValue, comment, keyword, matches, number, positive, text

MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
JD_OF_MJD_ZERO = 2400000.5  # by definition
UNIX_EPOCH_MJD = 40587  # which Rubin's pipeline writes for "no time"
# The seconds in each unit, by its spellings.
TIME_UNITS = {
    r"ns|(n|nano)-?sec(ond)?s?": 1e-9,
    r"us|(u|micro)-?sec(ond)?s?": 1e-6,
    r"ms|(m|milli)[- ]?sec(ond)?s?": 1e-3,
    r"(centi|hundredths of (a )?)sec(ond)?s?": 1e-2,
    r"(deci|tenths of (a )?)sec(ond)?s?": 1e-1,
    r"s|sec(ond)?s?": 1,
    r"ks|(k|kilo)sec(ond)?s?": 1e3,
    r"min(ute)?s?": 60,
    r"h|h(ou)?rs?": 3600,
    r"d|days?": 86400,
}
_AMOUNT = rf"(?P<count>\d*\.?\d+)?(/(?P<parts>[1-9]\d*))? ?(?P<unit>{'|'.join(TIME_UNITS)})\b"
# How a comment gives the unit, with the surest first. "Rounded to 1 ms" and "min" give none.
UNIT_IN_COMMENT = (
    rf"[\[(] ?{_AMOUNT} ?[\])]",
    rf"\b(in|units?( of|:| ?=)?) +{_AMOUNT}(?!.band)",
    rf"(?<!\d )\b(?=sec|ms|usec|nano|micro|milli|centi|deci|hundredth|tenth|minutes){_AMOUNT}",
    rf"(^|, )(?=hours|days){_AMOUNT}",
)
ROUNDED_DAYS = 1e-3  # an MJD card may have only three decimals
SHUTTER_SLACK = 1.1  # exposure times; an end that is later than this is of a stack, not a readout
# The FITS standard's scales, as astropy names them. GPS is TAI less 19 s.
SCALES = {"TAI": "tai", "IAT": "tai", "GPS": "tai", "TT": "tt", "TDT": "tt", "ET": "tt"}
SCALES |= {"TDB": "tdb", "TCB": "tcb", "TCG": "tcg", "UT": "utc", "UTC": "utc", "GMT": "utc"}
GPS_DAYS = 19 / 86400
SYSTEM_CARDS = ("TIMESYS", "TREFPOS", "TIMEREF")
# How far into the exposure a card's time is, if its comment says so.
SHARES = {r"\b(start|begin)": 0.0, r"\bmid|\bcent(er|re)": 0.5, r"\bend\b": 1.0}


def with_cards_of_wcs(header: fits.Header, wcs: WCS) -> fits.Header:
    """Put back the cards that `CCDData.read` took, unless the WCS is of another exposure."""
    with warnings.catch_warnings(action="ignore"):
        moved = wcs.to_header(relax=True)
    for card in ("DATE-OBS", "MJD-OBS"):  # which it leaves in both
        own, its = (positive(one, card) or _iso_to_mjd(text(one, card)) for one in (header, moved))
        if own and its and abs(own - its) > u.s.to(u.day):
            return header
    for card in instruments.CARDS_IN_WCS:
        if card in moved:
            header.setdefault(card, moved[card])
    return header


def exposure_seconds(header: fits.Header) -> float | None:
    """Return the time for which light was collected."""
    return next(filter(None, (_seconds(header, card) for card in instruments.EXPOSURE_CARDS)), None)


def _seconds(header: fits.Header, card: str) -> float | None:
    """Return a duration, whose unit is in its value, in its comment, or else the usual one."""
    if not (value := positive(header, card)):
        written = re.fullmatch(_AMOUNT, text(header, card).lower())
        return _amount(written) if written and written["count"] else None
    usual = text(header, "TIMEUNIT") if card in ("XPOSURE", "TELAPSE") else ""  # as FITS has it
    if card == "EXPOSURE" and matches(header, instruments.EXPOSURE_IS_IN_DAYS):
        usual = "d"
    stated = (re.search(form, comment(header, card)) for form in UNIT_IN_COMMENT)
    # "10 ms" may be a unit, but "(30 s)" is a remark.
    units = (one for one in stated if one and (not one["count"] or _amount(one) <= 1))
    unit = next(units, None) or re.fullmatch(_AMOUNT, usual)
    return value * (_amount(unit) if unit else 1)


def _amount(found: re.Match[str]) -> float:
    seconds = next(size for name, size in TIME_UNITS.items() if re.fullmatch(name, found["unit"]))
    return seconds * float(found["count"] or 1) / int(found["parts"] or 1)


def _elapsed_days(header: fits.Header) -> float:
    """Return the time from the start to the end, which includes any dead time."""
    return u.s.to(u.day, _seconds(header, "TELAPSE") or exposure_seconds(header) or 0)


def mid_exposure(header: fits.Header) -> HeaderValue | None:
    """Return the MJD of mid-exposure, in UTC at the telescope. It is NaN if that is in doubt."""
    # TESS and Kepler give a barycentric time, and its correction for the middle of the chip.
    local = (barycentric_mjd(header) or np.nan) - number(header, "BARYCORR", np.nan)
    middle = _in_utc(local, "TDB", "TSTART and TSTOP less BARYCORR")
    if middle := middle or _first(header, instruments.MIDDLE_CARDS):
        return middle
    days = _elapsed_days(header)
    mjd = _start(header, _first(header, instruments.START_CARDS), days)
    date = _start(header, _date(header), days)
    if mjd and keyword(header, mjd.origin) == _iso_to_mjd(f"{text(header, 'DATE-OBS')}T00:00"):
        mjd = None  # astropy's WCS adds this midnight to a date with no time
    if mjd and date and not _agree(header, mjd, date, days):
        hours = 24 * (mjd.value - date.value)
        doubt = f"the time is from {mjd.origin}, {hours:+.2f} h from {date.origin}"
        return replace(_middle(header, mjd, days), doubt=doubt)
    start = date or mjd  # a date has more digits
    if start is None and _usual_scale(header) is None:
        said = ", ".join(f"{x} is {text(header, x)}" for x in SYSTEM_CARDS if x in header)
        return HeaderValue(np.nan, "TIMESYS", f"no time at the telescope can be told, since {said}")
    return start and _middle(header, start, days)


def barycentric_mjd(header: fits.Header) -> float | None:
    """Return the header's own barycentric time of mid-exposure, in TDB."""
    start, stop, reference = (number(header, card) for card in ("TSTART", "TSTOP", "BJDREFI"))
    if None not in (start, stop, reference):  # Kepler's and TESS's
        return reference + (positive(header, "BJDREFF") or 0) - JD_OF_MJD_ZERO + (start + stop) / 2
    # Spitzer adds the light's travel time to MJD_OBS, which is in UTC: see "Definition of Timing
    # Keywords in Headers" in IRSA's IRAC High Precision Photometry.
    start = number(header, "BMJD_OBS", 0)
    if 0 < start < JD_OF_MJD_ZERO:
        return _converted(start + _elapsed_days(header) / 2, "utc", "tdb")
    return None


def _agree(header: fits.Header, mjd: HeaderValue, date: HeaderValue, days: float) -> bool:
    """Whether two start times agree, allowing for rounding and for a JD of mid-exposure."""
    slack = ROUNDED_DAYS + (days / 2 if mjd.origin.startswith("JD") else 0)
    if isinstance(keyword(header, mjd.origin), int):  # a whole number only names the night
        slack = 1
    return abs(mjd.value - date.value) < slack


def _start(header: fits.Header, time: HeaderValue | None, days: float) -> HeaderValue | None:
    """Go back to the start from a card that may be of the middle or the end."""
    if time is None:
        return None
    card = time.origin.split()[-1]
    shares = [share for word, share in SHARES.items() if re.search(word, comment(header, card))]
    if card == "JD" and not matches(header, instruments.JD_IS_THE_START):
        shares.append(0.5)  # as IRAF's setjd writes it
    return replace(time, value=time.value - days * next(iter(shares), 0))


def _middle(header: fits.Header, start: HeaderValue, days: float) -> HeaderValue:
    """Go from the start to the middle, by the end time or else by the exposure time."""
    end = _first(header, instruments.END_CARDS)
    # DATE-END is often written after the readout, so it is used only for a stack of several reads.
    shortest = SHUTTER_SLACK * days if end and end.origin == "DATE-END" else 0
    if end and end.value - start.value >= shortest:
        return HeaderValue((start.value + end.value) / 2, f"{start.origin} and {end.origin}")
    origin = f"{start.origin} and the exposure time" if days else start.origin
    return HeaderValue(start.value + days / 2, origin)


def _first(header: fits.Header, cards: Sequence[str]) -> HeaderValue | None:
    """Return the time in the first of these cards that has one, as an MJD, a JD or a date."""
    for card in cards:
        if days := positive(header, card) or _iso_to_mjd(text(header, card)):
            if card == "TAI":  # SDSS counts seconds
                days = u.s.to(u.day, days)
            elif card.startswith("EXP") and days > 1e8:  # GALEX counts them from 1970
                days = UNIX_EPOCH_MJD + u.s.to(u.day, days)
            days -= JD_OF_MJD_ZERO if days > JD_OF_MJD_ZERO else 0
            if time := _in_utc(days, _scale(header, card), card):
                return time
    return None


def _date(header: fits.Header) -> HeaderValue | None:
    """Return the time that a date gives, by itself or with a card for the time of day."""
    for date in (card for card in instruments.DATE_CARDS if card in header):
        day = re.sub(r"T00:00:00[.0]*$", "", text(header, date))  # which may be only padding
        for card in instruments.TIME_OF_DAY_CARDS:
            mjd = ":" not in day and _iso_to_mjd(f"{day}T{_time_of_day(keyword(header, card))}")
            if mjd and (time := _in_utc(mjd, _scale(header, card), f"{date} and {card}")):
                return time
        if ":" in text(header, date) and (time := _first(header, [date])):
            return time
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


def _scale(header: fits.Header, card: str) -> str | None:
    """Return a card's scale, or None if it is unknown, local, or not at the telescope.

    Its own name, value and comment override TIMESYS.
    """
    said = comment(header, card)
    if re.search("helio|baryc", said):  # up to 8 minutes from the time here
        return None
    if card.startswith("TAI"):
        return "TAI"
    has_zone = re.search(r":.*(Z|[+-]\d\d:?\d\d)$", text(header, card))
    if has_zone or card.startswith("UT") or re.search(r"\butc\b", said):
        return "UTC"
    if scale := re.search(r"\b(tai|tt|tdb)\b", said):
        return scale[0].upper()
    return None if re.search(r"\blocal\b(?!.*\but)", said) else _usual_scale(header)


def _usual_scale(header: fits.Header) -> str | None:
    scale, *places = (text(header, card).upper() for card in SYSTEM_CARDS)
    scale = re.split(r"[^A-Z]", scale)[0] or "UTC"  # as in "UTC approximate" and "TT(TAI)"
    is_elsewhere = any(place.startswith(("BARY", "HELIO", "SOLAR")) for place in places)
    return scale if scale in SCALES and not is_elsewhere else None


def _in_utc(mjd: float, scale: str | None, origin: str) -> HeaderValue | None:
    is_date = 0 < mjd < (datetime.max.replace(tzinfo=UTC) - MJD_ZERO).days
    if scale is None or not is_date or abs(mjd - UNIX_EPOCH_MJD) < ROUNDED_DAYS:
        return None
    return HeaderValue(_converted(mjd + GPS_DAYS * (scale == "GPS"), SCALES[scale], "utc"), origin)


def _converted(mjd: float, scale: str, wanted: str) -> float:
    if scale == wanted:
        return mjd
    with offline():
        return float(getattr(Time(mjd, format="mjd", scale=scale), wanted).mjd)


@contextmanager
def offline() -> Iterator[None]:
    """Use astropy's own Earth tables. If old, they are off by 0.004 degrees or a leap second."""
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="astropy|erfa")  # about dates beyond those tables
        yield
