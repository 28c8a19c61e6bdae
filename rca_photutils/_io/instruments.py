"""What each instrument and pipeline means by its header cards and mask flags, as data.

To add an instrument, add a row to each table in which it differs from the default, with the source
of the fact. Then add a test to tests/io/test_conventions.py, and a row to docs/instruments.rst.

A row begins with a map from cards to regular expressions, which must all be found in the header,
in any case. A missing card counts as empty text. The first row that matches wins.
"""

Cards = dict[str, str]

# Mask flags that leave a pixel usable, and whose they are. By default every flag is bad.
HARMLESS_BITS: list[tuple[Cards, tuple[str, int]]] = [
    # final_bits in drizzlepac's pars/hap_pars/svm_parameters: stable hot (16), warm (64) and blob
    # (512). Drizzle also keeps full-well pixels (256) for their charge, but they spoil a PSF.
    ({"INSTRUME": "^ACS", "DETECTOR": "^(WFC|$)"}, ("HST ACS/WFC", 16 | 64)),
    ({"INSTRUME": "^ACS", "DETECTOR": "HRC"}, ("HST ACS/HRC", 64)),
    ({"INSTRUME": "^WFC3", "DETECTOR": "^(UVIS|$)"}, ("HST WFC3/UVIS", 16 | 64)),
    ({"INSTRUME": "^WFC3", "DETECTOR": "^IR"}, ("HST WFC3/IR", 16 | 512)),
    ({"INSTRUME": "^WFPC2"}, ("HST WFPC2", 1024)),
    # stcal's flags: DO_NOT_USE is 1, and the others say what the pipeline met.
    ({"TELESCOP": "^JWST", "BITPIX": "^(32|64)"}, ("JWST", ~1)),
    # Euclid's Data Product Description Document, and legacypipe's reader of its frames. VIS's are
    # galaxy, star, CTI corrected and object.
    ({"INSTRUME": "^VIS(sim)?$"}, ("Euclid VIS", 1 << 13 | 1 << 18 | 1 << 20 | 1 << 24)),
    ({"INSTRUME": "^NISP"}, ("Euclid NISP", 1 << 11 | 1 << 15)),
    # The BIT01 and BIT11 cards of its mskimg files, which mark sources.
    ({"ORIGIN": "Zwicky"}, ("ZTF", 2 | 2048)),
    ({"INSTRUME": "^ZTF"}, ("ZTF", 2 | 2048)),
    # BADPIX in DarkEnergySurvey/pixcorrect: star, suspect, fixed, near edge and tape bump.
    ({"DES_EXT": "."}, ("DES", 32 | 2048 | 4096 | 8192 | 16384)),
]
# The same for masks that name their flags. The first name tells which pipeline wrote the mask.
HARMLESS_NAMES = {
    "Euclid NISP": ("NLINEAR", "DARKNODET"),
    "Rubin or HSC": (  # lsst.afw and lsst.images, whose measurements reject a few planes only
        *("DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "INEXACT_PSF", "SENSOR_EDGE"),
        *("CLIPPED", "REJECTED", "BRIGHT_OBJECT", "CROSSTALK", "INJECTED", "INJECTED_CORE"),
    ),
    "SPHEREx": ("SOURCE", "FULLSAMPLE"),  # its FLAGS header
}

# N.I.N.A. and ASCOM write a CMOS amplifier's setting as GAIN, and the electrons per ADU as EGAIN.
GAIN_IS_A_SETTING = [
    {"INSTRUME": r"ZWO|^ASI|QHY|Seestar"},
    {"SWCREATE": r"N\.I\.N\.A|SharpCap"},
    {"OFFSET": r"^\d", "GAIN": r"^\d\d"},
]
GAIN_IS_OF_PIXELS = [{"SOFTNAME": "SWarp"}]  # as they are stored, whatever their unit
EXPOSURE_IS_IN_DAYS = [{"TELESCOP": "^(TESS|Kepler)"}]  # as the card's comment says
JD_IS_THE_START = [{"SWCREATE": "MaxIm"}]  # likewise; by default it is the middle
ZERO_POINT_IS_PER_SECOND = [
    {"INSTRUME": "^VIS(sim)?$"},  # Euclid's documents, as above
    {"FPA.ZP": "."},  # "PS1 Stack images" at MAST, whose EXPTIME is the one to use
    # CalibrateTask.setMetadata in lsst.pipe.tasks. A DECam frame may keep its own MAGZERO.
    {"MAGZERO_RMS": "."},
    {"MAGZERO_NOBJ": "."},
    {"INSTRUME": "^(HSC|Hyper Suprime|LSST|ComCam|LATISS)", "MAGZERO": "."},
]
# The comments of ESO's and CFHT's PHOTZP. ESO's Science Data Products Standard requires PRODCATG.
ZERO_POINT_IS_OF_PIXELS = [
    {"PRODCATG": ".", "PHOTZP": "."},
    {"FILTER": r"\.MP\d", "PHOTZP": "."},
    {"DES_EXT": ".", "SOFTNAME": "SWarp"},  # scaled to 30, though the comment says "magnitudes/s"
]
# SWarp adds up the exposure times, but scales and averages the pixels unless told to sum them.
EXPOSURE_IS_A_TOTAL = [{"SOFTNAME": "SWarp", "COMBINET": "^(?!SUM)"}]
# Distorted frames whose zero point is for one area: see stsci.skypac's pamutils, and jwst's photom.
NEEDS_PIXEL_AREA = [
    {"TELESCOP": "^HST"},
    {"INSTRUME": "^(ACS|WFC3|WFPC2)"},
    {"TELESCOP": "^JWST", "BUNIT": "/sr"},
]
# Pixels scaled so that a star has the same counts anywhere, which takes in their area: by the star
# flats of DECam (the Community Pipeline's steps), Elixir (CFHTLS T0007, 3.2) and Pan-STARRS (the
# IPP's wiki), or by resampling.
STARS_ARE_FLAT = [
    {"INSTRUME": "^(DECam|Mega(Cam|Prime)|GPC)"},
    *({card: "."} for card in ("DES_EXT", "FPA.FILTER", "RESAMPT1", "NDRIZIM")),
]
# The card that names a detector, and its values in the order of photutils' STDPSF reader.
DETECTORS: list[tuple[Cards, tuple[str, list[str]]]] = [
    ({"INSTRUME": "^WFPC2"}, ("DETECTOR", ["1", "2", "3", "4"])),
    ({"INSTRUME": "^NIRCAM"}, ("DETECTOR", [f"NRC{a}{n}" for a in "AB" for n in "1234"])),
    ({"INSTRUME": "^(ACS|WFC3)"}, ("CCDCHIP", ["2", "1"])),
    ({"TELESCOP": "^HST"}, ("CCDCHIP", ["2", "1"])),
]

# Degrees east and north, whatever the cards say. From astro_metadata_translator.
SITES = [
    ({"INSTRUME": "^DECam"}, (-70.81489, -30.16606)),
    ({"TELESCOP": "^Subaru"}, (-155.47667, 19.82556)),
]
# 1 if longitudes count eastwards, and -1 if westwards.
LONGITUDE_SIGNS = [
    ({"SWCREATE": r"MaxIm|N\.I\.N\.A"}, 1),  # ASCOM's SiteLongitude, and EXOTIC's issue 1085
    ({"SWCREATE": "TheSky"}, -1),  # its frames from Wallace
]
# In orbit about the Sun, or a point 5 light-seconds away, so barycentric times differ by seconds.
FAR_FROM_EARTH = [
    {"TELESCOP": r"^(JWST|Kepler|K2\b|Spitzer|SIRTF|Euclid|Roman|Herschel|SOHO)"},
    {"OBSRVTRY": "^(STEREO|Parker|Solar Orbiter)"},
    {"MISSION": "^New Horizons"},
]
# The cards of a position from the Earth's centre, on the axes of J2000, less their X, Y or Z, and
# their unit. JWST's BMIDTIME is not used: in a frame of 2022 it is 16 s from what these give.
POSITIONS = [
    ({"TELESCOP": "^JWST"}, ("OBSGEO-", "m")),
    ({"MISSION": "^New Horizons"}, ("SPCESC", "km")),
]

# These cards apply to every header, in order of preference. A + joins the amplifiers of one chip.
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
# `CCDData.read` moves these into the WCS, which also derives each date from its MJD.
CARDS_IN_WCS = (
    *("TIMESYS", "TIMEUNIT", "TREFPOS", "XPOSURE", "TELAPSE", "TSTART", "TSTOP"),
    *("DATE-BEG", "DATE-AVG", "DATE-END", "OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z"),
)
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
# True if the card is known to be for the stored pixels, and False if it may be per second.
# PHOTZPT is left out, because at HST it is a constant.
ZERO_POINT_CARDS = {
    "FLUXMAG0": True,
    "MAGZP": True,
    "MAGZERO": True,
    "ZPAB": True,
    "FPA.ZP": False,
    "MAGZEROP": False,
    "PHOTZP": False,
    "ZEROPT": False,
    "ZP": False,
}
# Longitude and latitude. The first pair is the FITS standard's, which counts eastwards.
SITE_CARDS = (
    ("OBSGEO-L", "OBSGEO-B"),
    ("SITELONG", "SITELAT"),
    ("LONG-OBS", "LAT-OBS"),
    ("OBS-LONG", "OBS-LAT"),
    ("LONGITUD", "LATITUDE"),
    ("OBSLON", "OBSLAT"),
    ("OBSLONG", "OBSLAT"),  # SharpCap's
    ("ESO TEL GEOLON", "ESO TEL GEOLAT"),
)
AIRMASS_CARDS = ("AIRMASS", "SECZ", "BORE-AIRMASS", "AMSTART", "ESO TEL AIRM START")
POINTING_CARDS = (("OBJCTRA", "OBJCTDEC"), ("RA", "DEC"), ("TELRA", "TELDEC"))
# Any of these shows that an extension is a chip of a mosaic, or that an image has been drizzled.
CHIP_CARDS = ("CCDNUM", "CCDNAME", "CCDCHIP", "CHIPID", "CCD_ID", "DETSEC", "DETPOS")
DRIZZLED_CARDS = ("NDRIZIM", "D001DATA", "NDRIZ", "S_RESAMP")
