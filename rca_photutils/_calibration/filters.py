"""Which passband a filter's or a column's name means."""

import re

# From blue to red, with the colour that is usual for each. Case tells SDSS's from Johnson's.
COLORS = {
    **{"U": "U-B", "u": "u-g", "B": "B-V", "g": "g-r", "BP": "BP-RP", "V": "B-V", "r": "g-r"},
    **{"G": "BP-RP", "R": "V-R", "i": "r-i", "RP": "BP-RP", "I": "V-I", "z": "i-z", "y": "z-y"},
    **{"Y": "Y-J", "J": "J-K", "H": "J-K", "K": "J-K"},
}
GAIA = ("G", "BP", "RP")  # no camera has them, so they may be asked for with any filter
ALIASES = {"Rc": "R", "Ic": "I", "Ks": "K", "up": "u", "gp": "g", "rp": "r", "ip": "i", "zs": "z"}
_FILLER = re.compile(
    r"magnitude|mag|mean|psf|band|filter|johnson|cousins|bessell?|sloan|sdss|hsc|ztf|ps1|'"
    r"|harris|\.MP\d+|\.0{5}|\bDECam\b.*|\b[ck]\d{4}\b|\([^)]* [^)]*\)",
    re.IGNORECASE,
)


def passband(name: str) -> str:
    """Return the V of "Vmag", "mag_V" and "Johnson V". Other names lose only their filler."""
    if gaia := re.fullmatch(r"phot_(g|bp|rp)_mean_mag", name, re.IGNORECASE):
        return gaia[1].upper()
    band = _FILLER.sub("", name).strip(" _-.")
    if band.upper() in ("B", "V", "J", "H", "K"):  # no other filter has these names in lower case
        return band.upper()
    return ALIASES.get(band, band) or name


def are_different(first: str, second: str) -> bool:
    """Whether two names are known to be of different filters."""
    bands = {passband(first), passband(second)}
    is_known = all(band not in GAIA and blueness(band) for band in bands)
    return is_known and len({band.upper() for band in bands}) == 2


def blueness(name: str) -> float:
    """Return a number that is larger for a bluer filter of one system, or 0 if it is unknown."""
    band = passband(name)
    if space := re.fullmatch(r"F(\d{3,4})(W2?|M|N|LP|X)", band, re.IGNORECASE):
        # The digits are in nanometres or, for the infrared, in tens of them.
        return 1 / (int(space[1]) * (10 if int(space[1]) < 200 else 1) or 1)
    return 1 / (1 + list(COLORS).index(band)) if band in COLORS else 0
