"""Zero points for pixels as they are stored, and the area of those pixels."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from fits_cards import PIXELS, image_with

from rca_photutils import read_image
from rca_photutils._io.image import as_image

RATES = [
    *("ADU/s", "ADU / sec", "adu s-1", "DN.s-1", "count s**-1", "ct s^-1", "counts per second"),
    *("CPS", "e-/s", "e/s", "ELECTRONS/S", "electron/s/pix", "ADU/pixel/s", "[DN/s]"),
]
PER_SECOND = ["zero point for 1 ADU/s", "[mag] per sec", "for a 1s exposure", "mag of 1 e- s-1"]


@pytest.mark.parametrize("unit", RATES)
def test_a_rate_however_it_is_spelt(unit):
    cards = {"BUNIT": unit, "EXPTIME": 100, "GAIN": 1, "PHOTZP": (20.0, PER_SECOND[0])}
    image = image_with(cards)
    assert (image.zero_point.value, image.zero_point.doubt, image.gain) == (20, None, 100)


@pytest.mark.parametrize("unit", ["ADU", "DNs", "counts", "ELECTRONS", "ADU/pixel"])
@pytest.mark.parametrize("comment", PER_SECOND)
def test_a_zero_point_per_second_on_counts(unit, comment):
    found = image_with({"BUNIT": unit, "EXPTIME": 100, "MAGZERO": (20.0, comment)}).zero_point
    assert (found.value, found.doubt) == (25, None)


VIS = {"TELESCOP": "Euclid", "INSTRUME": "VIS", "MAGZEROP": "20.0"}  # it writes the number as text


@pytest.mark.parametrize(
    ("cards", "value", "is_doubted"),
    [
        ({"FLUXMAG0": 1e10}, 25, False),
        ({"ZPAB": 25.0}, 25, False),
        ({"MAGZERO": 25.0, "MAGZPT": 20.0}, 25, False),  # DECam
        (VIS, 25, False),
        (VIS | {"BUNIT": "ADU/s"}, 20, False),
        ({"MAGZEROP": 30.0, "FLXSCALE": 100.0}, 25, False),  # SCAMP
        ({"ZP": (25.0, "magnitude of 1 ADU")}, 25, False),
        ({"ZP": 25.0, "EXPTIME": 1}, 25, False),
        ({"ZP": 25.0, "BUNIT": "ADU/s"}, 25, False),
        ({"MAGZERO": 20.0, "MAGZERO_RMS": 0.01, "BUNIT": ""}, 25, False),  # Rubin's pipeline
        ({"MAGZERO": 20.0, "INSTRUME": "Hyper Suprime-Cam"}, 25, False),
        ({"MAGZERO": 20.0, "FLUXMAG0": 1e10}, 25, False),
        ({"PHOTZP": (25.0, "MAG=-2.5*log(data)+PHOTZP")}, 25, False),  # ESO
        ({"PHOTZP": 25.0, "FILTER": "r.MP9601"}, 25, False),
        ({"ZP": (20.0, "m = ZP - 2.5 log(flux/EXPTIME)")}, 25, False),
        ({"PHOTZP": (20.0, PER_SECOND[0]), "BUNIT": "", "BITPIX": 16}, 25, False),
        ({"ZP": 25.0}, np.nan, True),
        ({"MAGZEROP": 25.0}, np.nan, True),
        ({"PHOTZP": (20.0, PER_SECOND[0]), "BUNIT": ""}, np.nan, True),
        ({"PHOTZP": (20.0, PER_SECOND[0]), "EXPTIME": 0}, np.nan, True),
    ],
    ids=str,
)
def test_cards_and_their_doubts(cards, value, is_doubted):
    found = image_with({"BUNIT": "ADU", "EXPTIME": 100} | cards).zero_point
    assert found.value == pytest.approx(value, nan_ok=True)
    assert bool(found.doubt) == is_doubted
    assert not is_doubted or next(iter(cards)) in found.doubt


def test_the_total_exposure_of_a_stack_does_not_scale_its_zero_point():
    cards = {"SOFTNAME": "SWarp", "COMBINET": "WEIGHTED", "BUNIT": "electrons", "EXPTIME": 100}
    cards["MAGZERO"] = 30.0, "in magnitudes/s"
    assert image_with(cards | {"DES_EXT": "IMAGE"}).zero_point.value == 30
    assert image_with(cards | {"COMBINET": "SUM"}).zero_point.value == 35
    assert "this is a stack" in image_with(cards).zero_point.doubt


def test_the_zero_point_of_pan_starrs_is_per_second():
    assert image_with({"FPA.ZP": 25.0, "EXPTIME": 1000}).zero_point.value == pytest.approx(32.5)


def distorted(scale=0.05):
    """Return a WCS whose pixels grow by a fifth across the image."""
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRPIX1": 16, "CRPIX2": 10}
    cards |= {"CD1_1": -scale / 3600, "CD2_2": scale / 3600, "CD1_2": 0.004 / 3600, "CRVAL2": 60}
    return WCS(fits.Header(cards | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-3, "B_1_1": 2e-3}))


def test_a_surface_brightness_takes_its_pixel_from_the_wcs():
    jansky = 1e6 * np.radians(0.05 / 3600) ** 2
    found = image_with({"BUNIT": "MJy/sr"}, distorted()).zero_point
    assert found.value == pytest.approx(8.9 - 2.5 * np.log10(jansky))


XY = np.array([[0.0, 0], [31, 19], [12.3, 7.7]])
ACS = {"TELESCOP": "HST", "INSTRUME": "ACS", "IDCSCALE": 0.05}
NIRCAM = {"TELESCOP": "JWST", "BUNIT": "MJy/sr", "PIXAR_A2": 0.0025}


@pytest.mark.parametrize("cards", [ACS, NIRCAM, {"BUNIT": "MJy/sr", "PIXAR_A2": 0.0025}])
def test_areas_are_those_of_the_pixels_on_the_sky(cards):
    wcs = distorted(0.049)
    corner, right, up = (wcs.pixel_to_world(*(XY + d).T) for d in ((0, 0), (0.01, 0), (0, 0.01)))
    (a, b), (c, d) = ([x.arcsec for x in corner.spherical_offsets_to(p)] for p in (right, up))
    expected = np.abs(a * d - b * c) / 0.01**2 / 0.05**2
    assert image_with(cards, wcs).pixel_area(XY) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "cards", [{}, ACS | {"NDRIZIM": 4}, ACS | {"FLATCORR": "OMIT"}, NIRCAM | {"BUNIT": "DN/s"}]
)
def test_drizzled_and_unflattened_frames_need_no_area(cards):
    image = image_with(cards, distorted())
    assert image.pixel_area is None
    assert not image.lacks_area


@pytest.mark.parametrize("projection", ["TAN", "TPV", "TAN-SIP"])
def test_a_flat_fielded_star_has_one_magnitude_all_over_a_distorted_frame(projection):
    cards = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}", "CRPIX1": 1}
    scale = 0.5 if projection == "TAN" else 1e-3
    cards |= {"CRPIX2": 1, "CD1_1": scale, "CD2_2": scale}
    x, y = np.indices(PIXELS.shape)[::-1]
    area = 1 + 4e-3 * x
    if projection == "TPV":
        cards |= {"PV1_1": 1, "PV2_1": 1, "PV1_4": 2e-3 / scale}
    elif projection == "TAN-SIP":
        cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-3}
    else:
        area = (1 + np.radians(scale * np.hypot(x, y)) ** 2) ** -1.5
    wcs = WCS(fits.Header(cards))
    found = image_with({"MAGZP": 25}, wcs).pixel_area(np.c_[x.ravel(), y.ravel()])
    assert found == pytest.approx(area.ravel() / area.mean(), rel=1e-3)
    for cards in ({"INSTRUME": "DECam"}, {"RESAMPT1": "LANCZOS3"}, {"BUNIT": "nJy"}):
        assert image_with({"MAGZP": 25} | cards, wcs).pixel_area is None


def test_an_area_map_with_a_blank_border(tmp_path):
    areas = np.tile(np.linspace(0.97, 1.03, 32, dtype="f4"), (20, 1))
    areas[:2] = np.nan
    planes = [fits.ImageHDU(PIXELS, name="SCI"), fits.ImageHDU(areas, name="AREA")]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "a.fits")
    found = as_image(read_image(tmp_path / "a.fits")).pixel_area(XY)
    assert found == pytest.approx(0.97 + 0.06 * XY[:, 0] / 31, abs=1e-4)


@pytest.mark.parametrize("unit", ["MJy/sr", "uJy/arcsec2"])
def test_a_surface_brightness_follows_the_projection(unit):
    # On a plate carree, a pixel's area goes as the cosine of its latitude.
    cards = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CDELT1": -0.1, "CDELT2": 0.1}
    wcs = WCS(fits.Header(cards | {"CRPIX1": 1, "CRPIX2": -649}))
    found = image_with({"BUNIT": unit}, wcs).pixel_area(XY)
    assert found == pytest.approx(np.cos(np.radians(65 + 0.1 * XY[:, 1])), rel=1e-4)
