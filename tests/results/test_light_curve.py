import astropy.units as u
import numpy as np
import pytest
from astropy.timeseries import TimeSeries
from matplotlib.figure import Figure
from night_frames import FIRST_MJD, FLUX, XY, measure, solved, write_frames

from rca_photutils import RCAError, measure_stars
from rca_photutils._diagnostics.night_page import photon_limit

SEEING = [2.8, 3.4, 3.0]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    cards = {**solved().to_header(), "SITELAT": 31.68, "SITELONG": -110.88, "MAGZP": 25.0}
    paths = write_frames(folder, [FLUX] * 3, fwhm=SEEING, BUNIT="adu", **cards)
    return measure([paths[0], paths[2], paths[1]], catalog=XY[[14, 2]])


def test_a_light_curve_is_a_time_series_in_order_of_barycentric_time(result):
    curve = result.light_curve(2)
    assert isinstance(curve, TimeSeries)
    assert curve.colnames[:4] == ["time", "flux", "flux_err", "flags"]
    assert curve.time.scale == "tdb"
    assert list(curve["mjd"]) == pytest.approx(FIRST_MJD + np.arange(3) / 100, abs=1e-9)
    # The field is at opposition, 9 degrees from the ecliptic: 487 s of light, and 69 s of TDB.
    assert (curve.time.mjd - curve["mjd"]) * 86400 == pytest.approx(487 + 69, abs=3)
    assert curve["flux"].to_value(u.adu) == pytest.approx(FLUX[2], rel=0.04)
    assert curve["mag"].value == pytest.approx(25 - 2.5 * np.log10(FLUX[2]), abs=0.04)
    on_meridian = 1 / np.cos(np.radians(31.68 - 2.1))
    assert curve["airmass"][0] == pytest.approx(on_meridian, abs=0.005)
    assert list(curve["fwhm"]) == pytest.approx(SEEING, rel=0.06)  # the pixel widens it


def test_it_draws_itself_and_so_does_a_part_of_it(result):
    curve = result.light_curve(1)[:2]
    axes = curve.plot(Figure().add_subplot(), color="red")
    assert list(axes.lines[0].get_ydata()) == list(curve["flux"].value)
    assert "BJD" in axes.get_xlabel()


@pytest.mark.parametrize("wrong", [0, 3, "1", [1, 2], None])
def test_a_wrong_id_is_refused(result, wrong):
    with pytest.raises(RCAError, match="runs from 1 to 2"):
        result.light_curve(wrong)


def test_it_needs_a_joint_fit_and_times(result):
    pixels = result._chips[0].image.data
    with pytest.raises(RCAError, match="joint=True"):
        measure_stars(pixels, result.psf, progress_bar=False).light_curve(1)
    with pytest.raises(RCAError, match="No image has a time"):
        measure([pixels], result.psf).light_curve(1)


def test_the_reports_photon_limit_is_that_of_the_stated_errors(result):
    curve = result.light_curve(1)
    flux, error = (np.median(curve[name].value) for name in ("flux", "flux_err"))
    # The errors also hold the noise of the comparison stars, and of the PSF.
    assert 0.6 < photon_limit(result._chips[0].frames, np.array([flux]))[0] * flux / error < 1.05
