"""A user's columns come out as they went in, and each row keeps its number."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from rca_photutils import RCAError, RCAWarning, measure_stars, read_catalog, simulate_image
from rca_photutils._io.catalogs import colors
from rca_photutils._results.writing import write_table

GAIA = ["4295806720123456789", "4295806720123456790"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("carried")


def read(folder, text):
    (folder / "in.csv").write_text(text, encoding="utf-8")
    return read_catalog(folder / "in.csv")


def through_csv(folder, name, cells):
    rows = "".join(f"{k + 1}.5\t7\t{cell}\n" for k, cell in enumerate(cells))
    (folder / "out.csv").unlink(missing_ok=True)
    write_table(read(folder, f"x\ty\t{name}\n{rows}"), folder / "out.csv")
    with open(folder / "out.csv", encoding="utf-8") as stream:
        return [row[name] for row in csv.DictReader(stream)]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("source_id", GAIA),
        ("gaia", [GAIA[0], ""]),
        ("gaia", ["18446744073709551616", "9999999999999999999"]),
        ("code", ["007", "12"]),
        ("code", ["1e5", "V1", "NA", "3.10"]),
        ("name", ["1e5", "1.10"]),
        ("count", ["3", "-12"]),
        ("position", ["-02:10:01", "+02 10 01.5", "-2d10m01s", "-1.5e-3"]),
        ("name", ["PSR J0437\u20134715", "\u03b1\u00b9 Cen"]),
    ],
    ids=str,
)
def test_cells_survive_a_csv(folder, name, cells):
    assert through_csv(folder, name, cells) == cells


@settings(max_examples=40, derandomize=True)
@given(st.lists(st.from_regex(r"[0-9]{1,22}", fullmatch=True), min_size=1, max_size=4))
def test_any_digits_survive(folder, cells):
    assert through_csv(folder, "number", cells) == cells


def test_an_accent_is_the_same_however_it_was_typed(folder):
    assert through_csv(folder, "name", ["Boo\u0308tes"]) == ["Bo\u00f6tes"]


def test_formulas_stay_text(folder):
    cells = ["=1+1", "-1+1", "+cmd|' /C calc'!A0", "@SUM(A1)", "-sum(1)", "-02:10+A1"]
    assert through_csv(folder, "note", cells) == ["'" + cell for cell in cells]


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "txt"])
def test_ids_survive_every_format(folder, suffix):
    table = read(folder, f"x,y,gaia,name\n1,2,{GAIA[0]},007\n3,4,{GAIA[1]},a b\n5,6,,c")
    write_table(table, folder / f"out.{suffix}")
    again = read_catalog(folder / f"out.{suffix}")
    assert again["gaia"].tolist() == [*map(int, GAIA), None]
    assert again["name"].astype(str).tolist() == ["007", "a b", "c"]


def test_a_column_of_text_keeps_its_files_decimal_mark(folder):
    assert colors(read(folder, "x;y;c\n1,5;2;01\n3;4;1,250"), "c").tolist() == [1, 1.25]
    with pytest.raises(RCAError, match="'1,250'"):
        colors(read(folder, "x\ty\tc\n1\t2\t1,250"), "c")


def test_a_users_own_x_and_y_are_kept(folder):
    assert read(folder, "ra,dec,x,y,z\n40,20,0.72,0.60,0.34")["x_given"].tolist() == [0.72]
    assert "x_given" not in read(folder, "x,y\n3,4").colnames
    assert list(read_catalog(folder / "in.csv", origin=1)[0]) == [2, 3, 3, 4]


@pytest.mark.parametrize("first", ["SN 2026x,,", "V,n/a,n/a"])
def test_a_first_row_with_no_position_is_no_row_of_units(folder, first):
    with pytest.warns(RCAWarning, match="no position: row 1"):
        table = read(folder, f"name,x,y\n{first}\nB,1,2")
    assert table["name"].tolist() == ["B"]


@pytest.fixture(scope="module")
def field():
    image, truth = simulate_image(15, shape=(120, 120), fwhm=2.0, rng=1)
    psf = measure_stars(image, n_components=1, oversampling=2, progress_bar=False).psf
    return image, truth, psf


def test_id_is_the_row_and_names_follow_it(field):
    image, truth, psf = field
    listed = Table({"x": truth["x"][:5], "y": truth["y"][:5], "name": np.array([*"abcde"], object)})
    listed["x"][[0, 2]] = np.nan, 900
    with pytest.warns(RCAWarning, match="no position"), pytest.warns(RCAWarning, match="^1 of"):
        table = measure_stars(image, psf, listed, progress_bar=False).table
    assert table["id"].tolist() == [2, 4, 5]
    assert table["name"].tolist() == ["b", "d", "e"]


def test_rows_on_no_chip_of_a_mosaic_are_named(field, folder):
    image, truth, psf = field
    chips = [fits.ImageHDU(image.data, name="SCI", ver=number) for number in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(folder / "mosaic.fits")
    listed = Table({"x": truth["x"][:3], "y": truth["y"][:3], "chip": ["SCI,1", "SCI,7", "SCI,2"]})
    with pytest.warns(RCAWarning, match="none of the measured chips.*row 2"):
        result = measure_stars(folder / "mosaic.fits", psf, listed, ext="all", progress_bar=False)
    assert result.table["id"].tolist() == [1, 3]
    only = measure_stars(
        folder / "mosaic.fits", psf, listed["x", "y"], ext="SCI,2", progress_bar=False
    )
    assert only.table["id"].tolist() == [1, 2, 3]  # pixels are of the one chip that is chosen


def test_a_joint_fit_keeps_ids_and_names_too(field):
    image, truth, psf = field
    rng = np.random.default_rng(0)
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
    frames = [
        NDData(rng.normal(image.data, 5), meta={"MJD-AVG": 6e4 + k}, wcs=wcs) for k in range(2)
    ]
    ra, dec = wcs.pixel_to_world_values(truth["x"][:4], truth["y"][:4])
    listed = Table({"ra": ra, "dec": np.add(dec, [np.nan, 0, 1, 0]), "name": [*"abcd"]})
    with pytest.warns(RCAWarning, match="no position"), pytest.warns(RCAWarning, match="^1 of"):
        result = measure_stars(frames, psf, listed, joint=True, progress_bar=False)
    assert list(result.table["id", "name"].iterrows()) == [(2, "b"), (4, "d")]
    assert set(result.epochs["id"]) == {2, 4}
