import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from scipy.spatial import KDTree
from scipy.special import erf

from rca_photutils import RCAError, measure_stars
from rca_photutils._calibration.completeness import half_complete
from rca_photutils._cli import main

SIDE = 150
SIGMA_PX = 0.9
SKY = 400.0
SCALES = (1.0, 0.7, 1.3, 1.0)
XY = np.mgrid[20:140:22, 20:140:22].reshape(2, -1).T + np.random.default_rng(0).uniform(
    -7, 7, (36, 2)
)
FLUX = np.geomspace(1e5, 4e3, len(XY))
MAGS = 25 - 2.5 * np.log10(FLUX)
FADING = 5  # this star is gone from the last two frames


def frame(k, **cards):
    flux = FLUX * SCALES[k] * np.where((np.arange(len(XY)) == FADING) & (k > 1), 0, 1)
    edges = np.arange(SIDE + 1) - 0.5
    across, up = np.diff(erf((edges - XY.T[..., None] - 1.3 * k) / (SIGMA_PX * np.sqrt(2)))) / 2
    data = np.random.default_rng(k).poisson(SKY + up.T * flux @ across).astype("f4")
    header = {"BUNIT": "adu", "GAIN": 1.0, "MJD-AVG": 6e4 + k / 100, "MAGZP": 25.0, "FILTER": "V"}
    return NDData(data, meta=fits.Header(header | cards))


def in_truth_order(table):
    return table[KDTree(np.c_[table["x"], table["y"]]).query(XY)[1]]


@pytest.fixture(scope="module")
def psf():
    return measure_stars(frame(0), oversampling=2, n_components=1, progress_bar=False).psf


@pytest.fixture(scope="module")
def night(psf):
    return measure_stars([frame(k) for k in range(4)], psf, joint=True, progress_bar=False)


def test_light_curves_have_the_first_frames_zero_point_and_limits(night):
    table = in_truth_order(night.table)
    assert np.delete(table["mag"] - MAGS, FADING) == pytest.approx(0, abs=0.05)
    assert night.epochs["flux"].unit == u.adu
    fading = night.epochs[night.epochs["id"] == table["id"][FADING]]
    assert fading["mag"][:2].data == pytest.approx(MAGS[FADING], abs=0.05)
    assert np.isnan(fading["mag"][2:]).all()
    noise = np.sqrt(4 * np.pi * (SIGMA_PX**2 + 1 / 12) * SKY) / np.array(SCALES[2:])
    assert fading["mag_limit"][2:].data == pytest.approx(25 - 2.5 * np.log10(5 * noise), abs=0.2)
    assert any("one image only" in line for line in night.epochs.meta["flags"])


def test_artificial_stars_go_into_every_frame_and_show_the_joint_depth(night):
    stars = night.artificial_stars(80, rng=1)
    noise = np.sqrt(4 * np.pi * (SIGMA_PX**2 + 1 / 12) * SKY / np.sum(np.square(SCALES)))
    # One frame alone is 0.8 magnitudes shallower.
    assert half_complete(stars)[0] == pytest.approx(25 - 2.5 * np.log10(5 * noise), abs=0.3)
    bright = stars[stars["found"] & (stars["flux_true"] > 20 * noise)]
    assert np.median(bright["mag"] - bright["mag_true"]) == pytest.approx(0, abs=0.02)


def test_each_filter_has_its_own_zero_point_and_no_artificial_stars(psf):
    red = frame(1, FILTER="R", MAGZP=22 + 2.5 * np.log10(SCALES[1]))
    result = measure_stars([frame(0), red], psf, joint=True, zero_point=26, progress_bar=False)
    table = in_truth_order(result.table)
    assert np.median(table["mag"] - MAGS) == pytest.approx(1, abs=0.02)
    assert np.median(table["mag_R"] - MAGS) == pytest.approx(-3, abs=0.02)
    first = result.epochs[result.epochs["id"] == table["id"][0]]
    assert first["mag"].data == pytest.approx(MAGS[0] + np.array([1, -3]), abs=0.03)
    with pytest.raises(RCAError, match="several filters"):
        result.artificial_stars(5)


def test_the_command_writes_light_curves_and_draws_them(psf, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in range(4):
        fits.writeto(f"{k}.fits", frame(k).data, frame(k).meta)
    (tmp_path / "bad.fits").write_text("no image")
    psf.write("psf.fits")
    line = "--joint --psf psf.fits -o a.ecsv --epochs b.fits --report a.html"
    assert (
        main(["photometry", "0.fits", "bad.fits", "1.fits", "2.fits", "3.fits", *line.split()]) == 0
    )
    table = Table.read("a.ecsv")
    assert table.meta["left_out"] == ["bad.fits"]
    assert len(Table.read("b.fits")) == 4 * len(table)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    fading = in_truth_order(table)["id"][FADING]
    assert f"Sources {fading}, " in page  # the most variable
    assert page.count("<img") == 4
