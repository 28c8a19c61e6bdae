"""What instruments and their pipelines mean by their headers and masks, as data.

To add an instrument, add a `Convention` to `CONVENTIONS`, a test, and a row to the manual's table.
Catalogues' conventions are in `columns`, and the names of extensions in `extensions`.
"""

import re
from dataclasses import dataclass, field

from astropy.io import fits

from .files import keyword


@dataclass(frozen=True)
class Convention:
    """How one instrument or pipeline departs from "every flag is bad, and GAIN is the gain"."""

    name: str
    source: str
    cards: dict[str, str] = field(default_factory=dict)  # patterns that must all be found
    harmless_bits: int = 0
    harmless_planes: tuple[str, ...] = ()  # by name; the first must be in the mask's header
    gain_is_a_setting: bool = False  # of the camera's amplifier, in no physical unit
    gain_is_effective: bool = False  # for the stored values, whatever their unit
    exposure_is_in_days: bool = False  # in the card EXPOSURE
    jd_is_the_start: bool = False
    zero_point_is_per_second: bool = False
    has_area: bool = False  # its zero point is for pixels of one area, and its frames are distorted

    def applies(self, header: fits.Header) -> bool:
        """Whether this header follows the convention."""
        return all(
            re.search(pattern, str(keyword(header, name, "")), re.IGNORECASE)
            for name, pattern in self.cards.items()
        ) and (not self.harmless_planes or self.harmless_planes[0] in mask_planes(header))


# Drizzle also keeps full-well pixels (256), for their summed charge. They spoil a PSF.
DRIZZLE = "final_bits in drizzlepac's pars/hap_pars/svm_parameters"
ZTF = "the BIT01 and BIT11 cards of its mskimg files, which mark sources"
CMOS = "N.I.N.A. and ASCOM, which write the setting as GAIN and the electrons per ADU as EGAIN"
PAM = "pamutils in stsci.skypac, and STScI's notebook on the pixel area maps of ACS"
EUCLID = "Euclid's Data Product Description Document, and legacypipe's reader of its frames"
CONVENTIONS = (
    Convention("HST", PAM, {"INSTRUME": "^(ACS|WFC3|WFPC2)"}, has_area=True),
    Convention("HST", PAM, {"TELESCOP": "^HST"}, has_area=True),
    Convention("JWST", "jwst's photom step", {"TELESCOP": "^JWST", "BUNIT": "/sr"}, has_area=True),
    Convention(
        "Euclid VIS",
        EUCLID,
        {"INSTRUME": "^VIS(sim)?$"},
        harmless_bits=1 << 13 | 1 << 18 | 1 << 20 | 1 << 24,  # galaxy, star, CTI corrected, object
        zero_point_is_per_second=True,
    ),
    Convention("Euclid NISP", EUCLID, harmless_planes=("NLINEAR", "DARKNODET")),
    Convention("Euclid NISP", EUCLID, {"INSTRUME": "^NISP"}, harmless_bits=1 << 11 | 1 << 15),
    Convention(
        "TESS or Kepler",
        "the comments of its pipeline's cards",
        {"TELESCOP": "^(TESS|Kepler)"},
        exposure_is_in_days=True,
    ),
    Convention("MaxIm DL", "its JD card's comment", {"SWCREATE": "MaxIm"}, jd_is_the_start=True),
    Convention(
        "HST ACS/WFC",
        DRIZZLE,
        {"INSTRUME": "^ACS", "DETECTOR": "^(WFC|$)"},
        harmless_bits=16 | 64,  # stable hot, warm
    ),
    Convention("HST ACS/HRC", DRIZZLE, {"INSTRUME": "^ACS", "DETECTOR": "HRC"}, harmless_bits=64),
    Convention(
        "HST WFC3/UVIS",
        DRIZZLE,
        {"INSTRUME": "^WFC3", "DETECTOR": "^(UVIS|$)"},
        harmless_bits=16 | 64,
    ),
    Convention(
        "HST WFC3/IR",
        DRIZZLE,
        {"INSTRUME": "^WFC3", "DETECTOR": "^IR"},
        harmless_bits=16 | 512,  # stable hot, blob
    ),
    Convention("HST WFPC2", DRIZZLE, {"INSTRUME": "^WFPC2"}, harmless_bits=1024),
    Convention(
        "JWST",
        "stcal's flags: DO_NOT_USE is 1, and the others say what the pipeline met",
        {"TELESCOP": "^JWST", "BITPIX": "^(32|64)"},
        harmless_bits=~1,
    ),
    Convention("ZTF", ZTF, {"ORIGIN": "Zwicky"}, harmless_bits=2 | 2048),
    Convention("ZTF", ZTF, {"INSTRUME": "^ZTF"}, harmless_bits=2 | 2048),
    Convention(
        "DES",
        "the BADPIX definitions of DarkEnergySurvey/pixcorrect",
        {"DES_EXT": "."},
        harmless_bits=32 | 2048 | 4096 | 8192 | 16384,  # star, suspect, fixed, near edge, tape bump
    ),
    Convention(
        "Rubin or HSC",
        "lsst.afw and lsst.images, whose measurements reject a few named planes only",
        harmless_planes=(
            *("DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "INEXACT_PSF", "SENSOR_EDGE"),
            *("CLIPPED", "REJECTED", "BRIGHT_OBJECT", "CROSSTALK", "INJECTED", "INJECTED_CORE"),
        ),
    ),
    Convention(
        "SPHEREx", "the FLAGS header of its images", harmless_planes=("SOURCE", "FULLSAMPLE")
    ),
    Convention("CMOS camera", CMOS, {"INSTRUME": r"ZWO|^ASI|QHY|Seestar"}, gain_is_a_setting=True),
    Convention("CMOS camera", CMOS, {"SWCREATE": r"N\.I\.N\.A|SharpCap"}, gain_is_a_setting=True),
    Convention("CMOS camera", CMOS, {"OFFSET": r"^\d", "GAIN": r"^\d\d"}, gain_is_a_setting=True),
    Convention(
        "SWarp",
        "the effective GAIN that it writes for a stack",
        {"SOFTNAME": "SWarp"},
        gain_is_effective=True,
    ),
)

# Cards, each list in order of preference. Cards joined by + are the amplifiers of one chip.
GAIN_CARDS = ("EGAIN", "ESO DET OUT1 CONAD", "GAIN", "CCDGAIN", "CELL.GAIN", "GAINA+GAINB")
SATURATION_CARDS = (
    *("SATURATE", "SATLEVEL", "SATURATION", "SATLEV", "MAXLIN", "SEXSATLV", "SATURATA+SATURATB"),
)
EXPOSURE_CARDS = ("EXPTIME", "XPOSURE", "EFFEXPTM", "EXPOSURE", "EXP_TIME")
# The cards of SDSS, Subaru, CFHT and Rubin follow astro_metadata_translator.
MIDDLE_CARDS = (
    *("MJD-AVG", "EXPMID", "MJD-MID", "MJDMID", "DATE-AVG", "TIME-MID", "JD-AVG", "JD-MID"),
    "SPCUTCAL",
)
START_CARDS = (
    *("MJD-BEG", "EXPSTART", "MJD-STR", "MJD-OBS", "OBSMJD", "MJD_OBS", "MJDATE", "TAI"),
    *("JD-OBS", "JD_OBS", "OBSJD", "JD-START", "MJD", "JD"),
)
END_CARDS = ("MJD-END", "EXPEND", "DATE-END")
DATE_CARDS = ("DATE-BEG", "DATE-OBS", "DATE_OBS", "DATEOBS", "UTDATE", "UT-DATE", "OBS-DATE")
TIME_OF_DAY_CARDS = (
    *("TIME-OBS", "TIME_OBS", "TIMEOBS", "UTC-OBS", "UT-OBS", "UT-STR", "UTSTART", "UT-START"),
    *("TIME-BEG", "TAIHMS", "UT", "UTC", "UTIME", "UT-TIME"),
)
# The first group that names a filter gives all those in the beam. WFPC2's FILTNAM follows stwcs.
FILTER_CARDS = (
    ("FILTER", "FILTER1", "FILTER2", "FILTER3", "FILTNAM1", "FILTNAM2", "PUPIL"),
    ("FILTER01", "FILTER02", "FILTER03", "ESO INS FILT1 NAME", "ESO INS FILT2 NAME"),
    ("BAND", "FILTNAME", "FPA.FILTER", "CHNLNUM"),
)
# What JWST's pupil wheels hold. At Kitt Peak, PUPIL names a template of the pupil's ghost.
PUPIL_ELEMENTS = r"F\d{3}|WL[MP]\d|GRISM|GR\d|MASK|NRM"
# Whether each is known to be for the pixels as they are. Not PHOTZPT, which is a constant at HST.
ZERO_POINT_CARDS = {
    "MAGZP": True,
    "MAGZERO": True,
    "ZPAB": True,
    "FLUXMAG0": True,
    "MAGZEROP": False,
    "PHOTZP": False,
    "ZEROPT": False,
    "ZP": False,
}
# The card that names a detector, and its values in the order of photutils' STDPSF reader.
DETECTORS = {
    "ACS": ("CCDCHIP", ["2", "1"]),
    "WFC3": ("CCDCHIP", ["2", "1"]),
    "WFPC2": ("DETECTOR", ["1", "2", "3", "4"]),
    "NIRCAM": ("DETECTOR", [f"NRC{module}{number}" for module in "AB" for number in "1234"]),
    "NIRISS": ("DETECTOR", []),
    "MIRI": ("DETECTOR", []),
}
DRIZZLED_CARDS = ("NDRIZIM", "D001DATA", "NDRIZ", "S_RESAMP")


def conventions(header: fits.Header) -> list[Convention]:
    """Return those that a header follows."""
    return [convention for convention in CONVENTIONS if convention.applies(header)]


def mask_planes(header: fits.Header) -> dict[str, int]:
    """Return the value of each flag that a mask names: MP_name = bit, say, or MSKNn and MSKMn."""
    planes = {}
    for card in header:
        value = keyword(header, card)
        named = re.fullmatch("(?:MP|MSK_FLAG)_(.+)", card.upper())
        if named and isinstance(value, int) and 0 <= value < 63:
            planes[named[1]] = 1 << value
        elif numbered := re.fullmatch(r"MSKN(\d{1,4})", card):
            flag = keyword(header, f"MSKM{numbered[1]}", 1 << int(numbered[1]))
            planes[str(value).strip().upper()] = flag if isinstance(flag, int) else 0
    return planes


def harmless_bits(header: fits.Header, mask_header: fits.Header) -> tuple[int, str]:
    """Return the flags of a mask that only inform, and the name of the ``header``'s convention."""
    planes = mask_planes(mask_header)
    for convention in conventions(header):
        named = sum({planes.get(name, 0) for name in convention.harmless_planes})
        if bits := convention.harmless_bits | named:
            return bits, convention.name
    return 0, ""
