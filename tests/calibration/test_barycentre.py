import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.table import Table
from astropy.time import Time
from fits_cards import image_with

from rca_photutils import RCAWarning, read_image
from rca_photutils._calibration.barycentre import time_columns
from rca_photutils._io.image import as_image
from rca_photutils._io.times import offline

SITE = EarthLocation.from_geodetic(-110.88, 31.68)
MJD = np.array([58107.07, np.nan, 58107.25])
SOURCES = Table({"ra": [31.31, 32.0], "dec": [46.77, 45.0]})


def night(cards, mjd=MJD):
    return [image_with(cards | ({"MJD-AVG": time} if time > 0 else {})) for time in mjd]


def secz(site, place, mjd):
    with offline():
        frame = AltAz(obstime=Time(mjd, format="mjd"), location=EarthLocation.from_geodetic(*site))
        return float(SkyCoord(*place, unit=u.deg).transform_to(frame).secz)


@pytest.mark.parametrize(
    "cards",
    [
        {"SITELONG": "-110 52 48", "SITELAT": "+31:40:48"},
        {"LONGITUD": 110.88, "LATITUDE": 31.68},  # counted westwards, as MicroObservatory does
        {"OBSGEO-L": 249.12, "OBSGEO-B": 31.68},
        {
            f"OBSGEO-{axis}": metres.value
            for axis, metres in zip("XYZ", SITE.geocentric, strict=True)
        },
    ],
)
def test_times_and_airmasses_are_those_of_astropys_own_route(cards):
    columns = time_columns(night(cards), SOURCES)
    with offline():
        times = Time(MJD[::2, None], format="mjd", location=SITE)
        places = SkyCoord(SOURCES["ra"], SOURCES["dec"], unit=u.deg)
        bjd = (times.tdb + times.light_travel_time(places)).jd
        airmass = places.transform_to(AltAz(obstime=times, location=SITE)).secz.value
    assert columns["bjd_tdb"][::2] == pytest.approx(bjd, abs=1e-3 / 86400)
    assert columns["airmass"][::2] == pytest.approx(airmass, rel=1e-3)
    assert np.isnan([columns["bjd_tdb"][1], columns["airmass"][1]]).all()


@pytest.mark.parametrize(
    ("cards", "is_clear"),
    [
        ({"OBJCTRA": "02 05 14.4", "OBJCTDEC": "+46 46 12"}, True),
        ({"RA": 31.31, "DEC": 46.77}, True),
        ({"RA": 30.5246, "DEC": 46.5313, "EQUINOX": 1950}, True),
        ({"RA": 2.087, "DEC": 46.77}, False),  # hours or degrees
        ({"RA": "unknown", "DEC": ""}, False),
    ],
)
def test_the_pointing_stands_in_for_a_wcs_if_its_unit_is_clear(cards, is_clear):
    columns = time_columns(night(cards), Table({"x": [1.0]}))
    assert list(columns) == ["bjd_tdb"] * is_clear
    if is_clear:
        expected = time_columns(night({}), SOURCES)["bjd_tdb"][0, 0]
        assert columns["bjd_tdb"][0, 0] == pytest.approx(expected, abs=0.1 / 86400)


def test_a_site_in_daylight_gives_a_warning_and_no_airmass():
    with pytest.warns(RCAWarning, match="no airmass"):
        columns = time_columns(night({"OBSGEO-L": 110.88, "OBSGEO-B": 31.68}), SOURCES)
    assert list(columns) == ["bjd_tdb"]


def test_a_date_beyond_astropys_tables_needs_no_download(monkeypatch):
    monkeypatch.setattr("astropy.utils.iers.iers.download_file", pytest.fail)
    later = MJD + 28 * 365.25
    columns = time_columns(night({"SITELONG": -110.88, "SITELAT": 31.68}, later), SOURCES)
    assert np.all(columns["airmass"][::2] < 1.6)


# From both 8 degrees east and 8 degrees west, this field is up and the sky is dark.
FIELD, WINTER = (31.31, 46.77), 58107.98
EAST = {"SITELAT": 50.0, "SITELONG": 8.0}
AIRMASS = round(secz((8, 50), FIELD, WINTER), 2)


@pytest.mark.parametrize(
    "cards",
    [
        EAST | {"AIRMASS": AIRMASS},
        EAST | {"SITELONG": -8.0, "AIRMASS": AIRMASS},
        EAST | {"SITELONG": (-8.0, "east longitude"), "AIRMASS": AIRMASS},
        EAST | {"SITELONG": (8.0, "[deg +E WGS84]")},
        EAST | {"SITELONG": (8.0, "west is negative")},
        EAST | {"SITELONG": (-8.0, "degrees west")},
        EAST | {"SITELONG": "08 00 00 E"},
        EAST | {"SWCREATE": "N.I.N.A. 3.0"},
        EAST | {"SITELONG": -8.0, "SWCREATE": "TheSkyX"},
    ],
    ids=str,
)
def test_the_sign_of_a_longitude(cards):
    found = time_columns(night(cards, [WINTER]), SOURCES)["airmass"][0, 0]
    assert found == pytest.approx(secz((8, 50), FIELD, WINTER), rel=1e-3)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [(EAST, "eastwards or westwards"), (EAST | {"AIRMASS": 2.9}, "header's own")],
)
def test_a_site_in_doubt_gives_no_airmass(cards, cause):
    with pytest.warns(RCAWarning, match=cause):
        assert list(time_columns(night(cards, [WINTER]), SOURCES)) == ["bjd_tdb"]


def test_each_frame_has_its_own_site_and_decam_is_in_chile():
    decam = {"INSTRUME": "DECam", "OBS-LONG": (70.81489, "east longitude"), "OBS-LAT": -30.16606}
    images = night(decam | {"AIRMASS": 1.0}, [58635.98]) + night(
        {"OBSGEO-L": 20.81, "OBSGEO-B": -32.38}, [58635.98]
    )
    found = time_columns(images, Table({"ra": [201.7], "dec": [-47.5]}))["airmass"][:, 0]
    expected = [
        secz(site, (201.7, -47.5), 58635.98) for site in ((-70.81, -30.17), (20.81, -32.38))
    ]
    assert found == pytest.approx(expected, rel=1e-3)


KEPLER = {"TELESCOP": "Kepler", "TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "BJDREFI": 2454833}
KEPLER |= {"TSTART": 2667.49, "TSTOP": 2667.51}
SPITZER = {"TELESCOP": "Spitzer", "MJD_OBS": 57499.998, "BMJD_OBS": 57500 - 73.184 / 86400}


@pytest.mark.parametrize(
    "cards",
    [
        KEPLER | {"BARYCORR": 0.003},
        KEPLER | {"DATE-OBS": "2016-04-21T23:40:00Z", "TELAPSE": 0.02, "TIMEUNIT": "d"},
        SPITZER | {"EXPTIME": 10},  # TDB was 68.184 s ahead of UTC
    ],
)
def test_a_distant_spacecraft_s_own_barycentric_time_is_kept(cards):
    found = time_columns([image_with(cards)], SOURCES)["bjd_tdb"]
    assert found == pytest.approx(2457500.5, abs=0.01 / 86400, rel=0)


def test_a_distant_spacecraft_with_no_position_gets_no_barycentric_time():
    with pytest.warns(RCAWarning, match="far from the Earth"):
        assert not time_columns(night({"TELESCOP": "Euclid"}), SOURCES)


@pytest.mark.parametrize(
    ("name", "cards", "sign", "seconds"),
    [
        ("jwst_nircam.fits", "JWST_", 1, 0.05),
        ("lorri_0449855930.fits", "SPCSSC", -1, 5),  # from the Sun, which is off the barycentre
    ],
)
def test_spacecraft_agree_with_their_place_in_the_solar_system(
    real_data, name, cards, sign, seconds
):
    image = as_image(read_image(real_data / name))
    place = sign * np.array([image.header[cards + axis] for axis in "XYZ"])
    towards = SkyCoord(*FIELD, unit=u.deg).cartesian.xyz.value
    expected = Time(image.mjd, format="mjd").tdb.jd + place @ towards / 299792.458 / 86400
    found = time_columns([image], SOURCES)["bjd_tdb"][0, 0]
    assert found == pytest.approx(expected, abs=seconds / 86400, rel=0)


@pytest.mark.parametrize(
    "name",
    [
        "frames/lco_sinistro_raw.fits",
        "nights/lowell_asteroid5945/20190326.0126.fits.gz",
        "nights/wallace_asteroid2713/lux_17.fits.gz",
    ],
)
def test_real_frames_have_their_header_s_airmass(real_data, name):
    image = as_image(read_image(real_data / name, ext=int("lco" in name)))
    found = time_columns([image], Table({"x": [1.0]}))["airmass"][0, 0]
    assert found == pytest.approx(image.header["AIRMASS"], rel=0.03)
