import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.nddata import NDData
from astropy.table import QTable, Table
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from photutils.datasets import make_model_image
from scipy.spatial import KDTree

import rca_photutils
from rca_photutils import RCAError, RCAWarning, measure_stars, simulate_image
from rca_photutils._calibration.zero_points import fit_zero_point
from rca_photutils._cli import main
from rca_photutils._io.units import flux_unit
from rca_photutils._results.writing import write_table

SKY = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
IMAGE, TRUTH = simulate_image(30, shape=(160, 160), fwhm=2.0, rng=1)
XY = np.c_[TRUTH["x"], TRUTH["y"]]
WINGS = 0.1  # magnitudes: these few stars show only a part of the light beyond the stamp


def framed(scale=1.0, **cards):
    return NDData(IMAGE.data * scale, meta=fits.Header(cards), wcs=SKY)


def measure(images, psf=None, catalog=None, **options):
    return measure_stars(images, psf, catalog, progress_bar=False, **options)


def in_truth_order(table):
    return table[KDTree(np.c_[table["x"], table["y"]]).query(XY)[1]]


def true_mags(zero_point):
    return zero_point - 2.5 * np.log10(np.array(TRUTH["flux"]))


@pytest.fixture(scope="module")
def result():
    return measure(framed(BUNIT="ADU", MAGZP=27.0), size=15, oversampling=2)


def test_magnitudes_follow_the_header_and_scatter_as_their_errors_say(result):
    table = in_truth_order(result.table)
    wrong = table["mag"] - true_mags(27)
    assert abs(np.median(wrong)) < WINGS
    assert 0.5 < np.std((wrong - np.median(wrong)) / table["mag_err"]) < 1.6
    assert np.allclose(table["mag"], 27 - 2.5 * np.log10(table["flux_total"].data))
    assert table["flux"].unit == table["flux_err"].unit == table["flux_total"].unit == u.adu
    assert table["mag"].unit == u.mag


def test_photutils_still_draws_the_table(result):
    table = QTable(result.table)  # which photutils 3.1 demands of columns with units
    model = make_model_image(IMAGE.data.shape, result.psf, table, model_shape=(15, 15))
    assert np.std(IMAGE.data - np.asarray(model)) < 0.2 * np.std(IMAGE.data)


def test_each_image_has_its_own_zero_point_or_none(result):
    images = [framed(BUNIT="uJy"), framed(1e-3, BUNIT="mJy"), framed()]
    with pytest.warns(RCAWarning, match="different units"):
        table = measure(images, result.psf).table
    first, second, third = (in_truth_order(table[table["image"] == k]) for k in range(3))
    assert abs(np.median(first["mag"] - true_mags(23.9))) < WINGS
    assert np.allclose(first["mag"], second["mag"], atol=0.002)
    assert np.isnan(third["mag"]).all()
    assert table["flux"].unit is None
    assert table.meta["zp"] == [pytest.approx(23.9), pytest.approx(16.4), "unknown"]


def test_no_magnitudes_without_a_zero_point(result):
    catalog = Table({"x": TRUTH["x"], "y": TRUTH["y"], "mag": true_mags(20)})
    table = measure(IMAGE, result.psf, catalog).table
    assert {"mag", "mag_err", "mag_limit"}.isdisjoint(table.colnames)
    assert np.array_equal(table["mag_in"], catalog["mag"])


def test_empty_places_get_limits_in_place_of_magnitudes(result):
    grid = np.mgrid[10:150:9, 10:150:9].reshape(2, -1).T
    empty = grid[KDTree(XY).query(grid)[0] > 10]
    table = measure(
        framed(MAGZP=27.0), result.psf, np.r_[XY, empty], zero_point=25, fixed=True
    ).table
    stars, blanks = table[: len(XY)], table[len(XY) :]
    assert abs(np.median(stars["mag"] - true_mags(25))) < WINGS
    assert np.isnan(stars["mag_limit"]).all()
    assert np.array_equal(np.isnan(blanks["mag"]), np.isfinite(blanks["mag_limit"]))
    assert np.isnan(blanks["mag"]).mean() > 0.95
    five_sigma = 25 - 2.5 * np.log10(5 * np.std(blanks["flux_total"].data))
    assert np.nanmedian(blanks["mag_limit"].data) == pytest.approx(five_sigma, abs=0.25)


def test_a_zero_point_is_fitted_despite_a_poor_wcs_outliers_and_blanks(result):
    sky = SKY.pixel_to_world(*(XY + np.array([4.0, -3.0])).T)
    mags = true_mags(24) + np.random.default_rng(1).normal(0, 0.05, len(XY))
    mags[:3] = [99, np.nan, mags[2] + 1.5]
    # Its pixel positions are those of another image.
    reference = Table(
        {"ra": sky.ra.deg, "dec": sky.dec.deg, "x": XY[:, 1], "y": XY[:, 0], "G": mags}
    )
    table = measure(framed(MAGZP=27.0), result.psf, reference=reference, reference_column="G").table
    assert abs(np.median(in_truth_order(table)["mag"] - true_mags(24))) < 0.03  # 3 sigma
    assert 0.03 < table.meta["zp_rms"] < 0.08
    assert 20 < table.meta["zp_stars"] <= len(XY) - 3


def test_a_reference_of_another_field_gives_no_magnitudes(result):
    reference = Table({"ra": [50.0, 51, 52], "dec": [0.0, 0, 0], "mag": [15.0, 16, 17]})
    with pytest.warns(RCAWarning, match="no magnitudes"):
        table = measure(framed(MAGZP=27.0), result.psf, reference=reference).table
    assert "mag" not in table.colnames


def test_the_error_of_a_fitted_zero_point_is_its_scatter_over_many_fields():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.005, 0.1, (300, 40))
    offsets = rng.normal(0, np.hypot(errors, 0.04)) + (np.arange(40) < 3)
    xy = rng.uniform(0, 500, (40, 2))
    fitted = [
        fit_zero_point(
            Table({"zp": zp, "error": error, "xy": xy, "color": [np.nan] * 40}), (500, 500)
        )
        for zp, error in zip(offsets, errors, strict=True)
    ]
    assert np.mean(["ft" in one.meta for one in fitted]) < 0.03  # none is there
    pulls = [one.meta["zp"] / one.meta["zp_err"] for one in fitted]
    assert abs(np.mean(pulls)) < 0.2
    assert 0.8 < np.std(pulls) < 1.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zero_point": "25"}, "Give the magnitude"),
        ({"zero_point": np.nan}, "Give the magnitude"),
        ({"zero_point": 25, "reference": TRUTH}, "only one"),
        ({"reference": TRUTH}, "`reference_column`: one of x, y, flux"),
        ({"reference_column": "G"}, "needs a catalogue"),
        ({"workers": 2}, "need `joint=True`"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(RCAError, match=message):
        measure(IMAGE, **options)


@pytest.mark.parametrize(
    ("stated", "unit"),
    [
        ("ELECTRONS/S", u.electron / u.s),
        ("e-", u.electron),
        ("DN", u.adu),
        ("COUNTS", u.count),
        ("MJy/sr", u.MJy / u.sr),
        ("mJy/pixel", u.mJy),
        ("Data Value", None),
        ("mag(AB)", None),
        (None, None),
    ],
)
def test_units_as_headers_spell_them(stated, unit):
    assert flux_unit(stated) == unit


def test_metadata_survive_astropys_own_writers(result, tmp_path):
    meta = result.table.meta
    assert meta["version"] == rca_photutils.__version__
    assert {"size=15", "oversampling=2", "threshold=5.0"} <= set(meta["settings"])
    assert any(line.startswith("65536: it is saturated") for line in meta["flags"])
    for name, spelling in (("a.ecsv", str), ("a.fits", str.upper)):
        result.table.write(tmp_path / name)
        back = Table.read(tmp_path / name)
        assert back["flux"].unit == u.adu
        for key in ("version", "settings", "flags", "zp"):
            assert back.meta[spelling(key)] == meta[key]


@settings(max_examples=15)
@given(st.text(max_size=120) | st.text("'&= /:.1aAEND\\", max_size=200))
def test_any_text_stays_text_in_a_header(tmp_path_factory, text):
    text = f"A{text}z"  # FITS drops blanks at the end
    path = tmp_path_factory.mktemp("text") / "a.fits"
    write_table(Table({"x": [1.0]}, meta={"images": [text, "DP1.AXIS: 1"], "zp": 25.0}), path)
    meta = Table.read(path).meta
    assert [name.encode().decode("unicode_escape") for name in meta["IMAGES"]] == [
        text,
        "DP1.AXIS: 1",
    ]
    assert meta["ZP"] == 25


def test_the_command_writes_every_format_and_a_page(result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name = "<b>étoile's $x^$.fits"
    fits.writeto(name, IMAGE.data, fits.Header({"BUNIT": "ELECTRONS"}))
    result.psf.write("psf.fits")
    Table({"x": TRUTH["x"], "y": TRUTH["y"], "mag": true_mags(24)}).write("ref.csv")
    line = "--psf psf.fits -o a.ecsv --reference ref.csv --artificial-stars 12 --report a.html"
    assert main(["photometry", name, *line.split()]) == 0
    table = Table.read("a.ecsv")
    assert f"zero point {table.meta['zp']:.3f} +/-" in capsys.readouterr().out
    assert table.meta["images"] == [name]
    assert len(Table.read("a.artificial.ecsv")) == 12
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert page.count("<img") == 1
    assert "&lt;b&gt;étoile" in page
    assert "<b>" not in page

    for suffix in ("fits", "vot", "csv", "txt"):
        write_table(table, tmp_path / f"a.{suffix}")
    assert fits.getheader("a.fits", 1)["TUNIT4"] == "electron"
    infos = {info.name: info.value for info in votable.parse("a.vot").infos}
    assert infos["images"] == name
    assert (tmp_path / "a.csv").read_text().startswith("id,x,y,flux,")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-o a.ecsv --epochs b.ecsv", "Add --joint"),
        ("-o a.ecsv --artificial-stars 0", "--artificial-stars is 0"),
        ("-o a.csv --reference a.csv --overwrite", "also an input"),
        ("-o a.ecsv --artificial-stars 5 --residual a.artificial.ecsv", "another output"),
    ],
)
def test_the_command_refuses_before_it_reads(line, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["photometry", "absent.fits", *line.split()]) == 1
    assert message in capsys.readouterr().err
