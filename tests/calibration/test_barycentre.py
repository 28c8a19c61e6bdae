import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from rca_photutils import RCAWarning
from rca_photutils._calibration.barycentre import offline, time_columns
from rca_photutils._io.image import Image

SITE = EarthLocation.from_geodetic(-110.88, 31.68)
MJD = np.array([58107.07, np.nan, 58107.25])
SOURCES = Table({"ra": [31.31, 32.0], "dec": [46.77, 45.0]})


def image(**cards):
    return Image("a.fits", np.empty((0, 0)), header=fits.Header(cards))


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
    columns = time_columns(MJD, SOURCES, image(**cards))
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
        ({"RA": 2.087, "DEC": 46.77}, False),  # hours or degrees
        ({"RA": "unknown", "DEC": ""}, False),
    ],
)
def test_the_pointing_stands_in_for_a_wcs_if_its_unit_is_clear(cards, is_clear):
    columns = time_columns(MJD, Table({"x": [1.0]}), image(**cards))
    assert list(columns) == ["bjd_tdb"] * is_clear
    if is_clear:
        expected = time_columns(MJD, SOURCES, image())["bjd_tdb"][0, 0]
        assert columns["bjd_tdb"][0, 0] == pytest.approx(expected, abs=0.01 / 86400)


def test_a_site_in_daylight_gives_a_warning_and_no_airmass():
    with pytest.warns(RCAWarning, match="no airmass"):
        columns = time_columns(MJD, SOURCES, image(**{"OBSGEO-L": 110.88, "OBSGEO-B": 31.68}))
    assert list(columns) == ["bjd_tdb"]


def test_a_date_beyond_astropys_tables_needs_no_download(monkeypatch):
    monkeypatch.setattr("astropy.utils.iers.iers.download_file", pytest.fail)
    later = MJD + 28 * 365.25
    columns = time_columns(later, SOURCES, image(SITELONG=-110.88, SITELAT=31.68))
    assert np.all(columns["airmass"][::2] < 1.6)
