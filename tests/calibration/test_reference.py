"""Each filter is calibrated by its own column, with terms for colour and place."""

import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table

from rca_photutils import RCAError, RCAWarning, measure_stars, simulate_image
from rca_photutils._calibration.reference import Reference
from rca_photutils._calibration.zero_points import fit_zero_point
from rca_photutils._cli import main

ROOT = Path(__file__).parents[2]


def test_the_manuals_cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples" / "make_cluster.py")
    page = (ROOT / "docs" / "calibration.rst").read_text(encoding="utf-8").replace("\\\n", "")
    (line,) = (line for line in page.splitlines() if "rca-psf photometry B.fits" in line)
    assert main([*shlex.split(line)[1:], "--workers", "1"]) == 0

    table, truth = Table.read("stars.ecsv"), Table.read("truth.csv")
    found, true = (SkyCoord(one["ra"], one["dec"], unit="deg") for one in (table, truth))
    truth = truth[found.match_to_catalog_sky(true)[0]]
    ring = np.hypot(table["x"] - 200, table["y"] - 200) // 70
    for name, suffix in (("B", ""), ("V", "_V")):
        wrong = np.asarray(table["mag" + suffix] - truth[name])
        bright = (table["flags"] == 0) & (table["mag_err" + suffix] < 0.01)
        assert bright.sum() > 100
        assert np.percentile(np.abs(wrong[bright]), 68) < 0.01
        for part in (ring == 0, ring == 1, ring == 2, ring > 2, truth["B"] - truth["V"] > 1):
            assert abs(np.median(wrong[bright & part])) < 0.01
    assert table.meta["ct"] == pytest.approx(0.12, abs=3 * table.meta["ct_err"])
    assert table["color_index"].data[bright] == pytest.approx(
        (table["mag"] - table["mag_V"])[bright]
    )
    assert "Colour and magnitude</h2>" in (report := Path("stars.html").read_text("utf-8"))
    assert "sources whose colour error is under" in report


def reference(names, columns=None, color=None):
    table = Table({name: [10.0, 11, 12] for name in ["x", "y", *names.split()]})
    return Reference.of(table, columns, color)


@pytest.mark.parametrize(
    ("names", "asked", "filters", "columns", "color"),
    [
        ("mag V", None, ["V"], ["mag"], None),
        ("mag", None, ["V", None], ["mag", "mag"], None),
        ("mag", None, ["V", "Johnson V"], ["mag", "mag"], None),
        ("B V", "V", [None], ["V"], "B-V"),
        ("B V", "V", ["Clear"], ["V"], "B-V"),
        ("B V", None, ["V", "B"], ["V", "B"], "B-V"),
        ("B V", "V", ["B", "V"], ["B", "V"], "B-V"),
        ("b v", None, ["B", "V"], ["b", "v"], "b-v"),
        ("V", "V", ["B", "V"], [None, "V"], None),
        ("Vmag e_Vmag B-V", None, ["Johnson V"], ["Vmag"], "B-V"),
        ("gmag rmag Rmag", None, ["r DECam SDSS c0002 6415.0 1480.0"], ["rmag"], "gmag-rmag"),
        ("gmag imag", "gmag,imag", ["HSC-I", "HSC-G"], ["imag", "gmag"], "gmag-imag"),
        ("phot_g_mean_mag bp_rp", "phot_g_mean_mag", ["r"], ["phot_g_mean_mag"], "BP-RP"),
        ("m1 m2", {"F606W": "m1", "F814W": "m2"}, ["F606W", "F814W"], ["m1", "m2"], "m1-m2"),
        ("V", ["R=V"], ["R"], ["V"], None),
        ("mag color", None, [None], ["mag"], "color"),
    ],
    ids=str,
)
def test_columns_find_their_filters(names, asked, filters, columns, color):
    given = reference(names, asked)
    found = given.columns_of(filters)
    assert [found.get(name) for name in filters] == columns
    assert getattr(given.color(list(found.values())), "name", None) == color


@pytest.mark.parametrize(
    ("names", "asked", "filters"),
    [
        ("V", "V", ["B"]),
        ("B V", "V", ["B"]),
        ("mag", None, ["B", "V"]),
        ("gmag", "gmag", ["B", "V"]),
        ("V l b", None, ["B"]),
        ("V", "V=V", ["B"]),
    ],
    ids=str,
)
def test_a_column_never_calibrates_another_filter(names, asked, filters):
    with pytest.raises(RCAError, match="B=COLUMN"):
        reference(names, asked).columns_of(filters)


def test_the_wrong_filter_is_refused_before_any_fit():
    blank = NDData(np.zeros((50, 50)), meta={"FILTER": "B"})
    with pytest.raises(RCAError, match="B=COLUMN"):
        measure_stars(blank, reference=reference("V").table, reference_column="V")


def test_the_terms_errors_are_their_scatter_over_many_fields():
    rng = np.random.default_rng(0)
    pulls = []
    for _ in range(100):
        xy = rng.uniform(0, 500, (80, 2))
        colors = rng.uniform(0, 1.5, 80)
        field = 0.2 * (xy[:, 0] - 249.5) / 500
        offsets = 25 + 0.1 * colors + field + rng.normal(0, 0.02, 80) + (np.arange(80) < 4)
        stars = Table({"zp": offsets, "error": [0.01] * 80, "xy": xy, "color": colors})
        fit = fit_zero_point(stars, (500, 500)).meta
        pulls.append(
            [(fit["ct"] - 0.1) / fit["ct_err"], (fit["ft"] - np.ptp(field)) / fit["ft_err"]]
        )
    assert np.mean(pulls, 0) == pytest.approx(0, abs=0.5)  # noise widens a span a little
    assert np.std(pulls, 0) == pytest.approx(1, abs=0.25)


def test_colours_that_are_only_noise_give_no_term():
    rng = np.random.default_rng(0)
    blue, red = rng.normal(0, 0.05, (2, 300))
    xy = rng.uniform(0, 99, (300, 2))
    stars = Table({"zp": red, "error": [0.01] * 300, "xy": xy, "color": blue - red})
    assert "ct" not in fit_zero_point(stars, (99, 99)).meta


@pytest.fixture(scope="module")
def field():
    image, truth = simulate_image(30, shape=(160, 160), fwhm=2.0, rng=1)
    truth["B-V"] = np.linspace(0, 1.5, 30)
    truth["V"] = 25 - 2.5 * np.log10(truth["flux"]) + 0.2 * truth["B-V"]
    psf = measure_stars(image, n_components=1, oversampling=2, progress_bar=False).psf
    return image.data, truth, psf


def test_one_listed_star_gets_the_whole_fields_terms(field):
    data, truth, psf = field
    image = NDData(data, meta={"FILTER": "V"})
    target = truth[-1:]["x", "y", "V"]
    target["color_index"] = 7
    table = measure_stars(image, psf, target, reference=truth, progress_bar=False).table
    assert table["mag"][0] == pytest.approx(truth["V"][-1], abs=0.05)
    assert (table["color_index"][0], table["color_index_in"][0]) == (1.5, 7)
    assert table.meta["zp_stars"] > 20
    plain = measure_stars(
        image, psf, target, reference=truth, reference_color="none", progress_bar=False
    ).table
    assert plain["mag"][0] < truth["V"][-1] - 0.1


def test_a_filter_with_no_column_keeps_its_headers_zero_point(field):
    data, truth, psf = field
    cards = {"FILTER": "R", "MAGZP": 20.0, "EXPTIME": 100}
    images = [NDData(data, meta=fits.Header(cards)), NDData(data, meta={"FILTER": "V"})]
    with pytest.warns(RCAWarning, match="R=COLUMN"):
        meta = measure_stars(images, psf, reference=truth, progress_bar=False).table.meta
    assert meta["zp_from"] == ["from the header's MAGZP", "fitted to V of the reference"]


def test_gaia_s_g_serves_one_filter_that_has_no_column():
    gaia = Reference.of(
        Table({"x": [1, 2, 3], "y": [1, 2, 3], "phot_g_mean_mag": [9, 8, 7]}), None, None
    )
    assert gaia.columns_of(["V"]) == {"V": "phot_g_mean_mag"}
    assert gaia.columns_of([None]) == {None: "phot_g_mean_mag"}
    with pytest.raises(RCAError, match="Cannot tell which column"):
        gaia.columns_of(["B", "V"])
