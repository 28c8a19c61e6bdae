"""Other programs' lists give the right positions, and no row goes missing without a word."""

import io
import warnings

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import votable
from astropy.table import Table
from catalog_samples import DAOPHOT_HEADER, ECSV, IRAF_ALS, SAMPLES, XY
from hypothesis import given, settings
from hypothesis import strategies as st

from rca_photutils import RCAError, RCAWarning, read_catalog


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("formats") / "stars"


def read(path, text, **options):
    path.write_text(text)
    return read_catalog(path, **options)


def positions(table):
    return np.c_[table["x"], table["y"]].tolist()


@pytest.mark.parametrize("name", SAMPLES)
def test_positions_are_zero_based_and_all_there(path, name):
    assert positions(read(path, SAMPLES[name])) == XY


def test_the_users_origin_wins(path):
    assert positions(read(path, SAMPLES["ds9"], origin=0.5)) == (np.array(XY) + 0.5).tolist()


def test_a_bare_coo_file_counts_from_one(path):
    assert positions(read(path.with_suffix(".coo"), "11.5 21.25 -3\n301 8 -2")) == XY


@pytest.mark.parametrize(
    ("line", "frame", "angles"),
    [
        ('fk5\ncircle(10:30:30,-00:30:36,2")', "fk5", (157.625, -0.51)),
        ("fk4; point 157.625d -0.51d", "fk4", (157.625, -0.51)),
        ("galactic\npoint(120.5,3.25)", "galactic", (120.5, 3.25)),
    ],
)
def test_regions_on_the_sky(path, line, frame, angles):
    truth = SkyCoord(*angles, unit="deg", frame=frame).icrs
    assert read(path, line)["skycoord"].separation(truth).arcsec < 1e-3


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("x,y\n10.5,20.25\n#1,2\n300,7", 3),
        ("id,x,y\n1,10.5,20.25\n#2,1,2\n3,300,7", 3),
        ("1,2\nx,y\n10.5,20.25\n300,7", 1),
        ("name,x,y\n#1,1,2\na,10.5,20.25\nb,300,7", 2),
        (ECSV + "#1 1.5 2.5", 10),
        (SAMPLES["iraf coo"] + "#  1.500  2.500  -3.000  3", 9),
        (SAMPLES["ds9"] + "polygon(1,2,3,4,5,1)", 6),
        (SAMPLES["ds9"] + "-circle(1,2,3)", 6),
        (SAMPLES["ds9"] + "\t-circle(1,2,3)", 6),
    ],
)
def test_a_line_that_could_be_a_star_is_left_out_aloud(path, text, line):
    with pytest.warns(RCAWarning, match=f"line {line} "):
        assert positions(read(path, text)) == XY


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SAMPLES["ipac"].replace("  b       300.0", "  b     12300.0"[:8] + "12300.0"), "bars"),
        (SAMPLES["ds9"].replace("image", "amplifier"), "amplifier"),
        ("# Region file format: DS9\necliptic\npoint(1,2)", "ecliptic"),
        (SAMPLES["ds9"].replace("301", "abc"), "region file"),
        (IRAF_ALS.rpartition("\\")[0] + "\\", "cut short"),
        ("#K " + "a" * 9000 + "\n" + IRAF_ALS, "cannot write"),
        (DAOPHOT_HEADER.format(1) + " 1 ***** 3.0", "DAOPHOT"),
        ('x,y,note\n10.5,20.25,"double?\n300,7,ok', "Line 2.*stray quote"),
        ('x,y,filter\n10.5,20.25,"\n300,7,"', "Line 2.*ditto"),
        ('a,b,x,y,z,w\n",",10.5,20.25,1,2', "Line 2.*quotes"),
        ("name,x,y\na,10.5,20.25\nb,300,7\nTotal,310.5,27.25", "Line 4.*total"),
        ("x [arcsec],y [arcsec]\n1.5,2.5", "no columns of pixels"),
    ],
)
def test_damage_is_named(path, text, message):
    with pytest.raises(RCAError, match=message):
        read(path, text)


@pytest.mark.parametrize(
    "text", ["ra,dec,x,y,z\n40,20,0.72,0.60,0.34", "ra,dec,X (kpc),Y (kpc)\n40,20,8.1,3.5"]
)
def test_x_and_y_that_are_no_pixels(path, text):
    table = read(path, text)
    assert "x" not in table.colnames
    assert table["skycoord"].ra.deg == 40


def test_every_row_of_every_table_of_a_votable(path):
    file = votable.from_table(Table(rows=XY, names="xy"))
    file.resources.extend(votable.from_table(Table(rows=XY, names="xy")).resources)
    stream = io.BytesIO()
    file.to_xml(stream)
    text = stream.getvalue().decode().replace("<TABLE>", '<TABLE nrows="1">')
    assert positions(read(path, text)) == XY + XY


@pytest.mark.parametrize("name", ["ds9", "ipac", "iraf coo", "daophot", "sdss"])
def test_too_many_rows_are_refused_unparsed(path, name, monkeypatch):
    monkeypatch.setattr("rca_photutils._io.files.MAX_STARS", 20)
    with pytest.raises(RCAError, match="more than 20 rows"):
        read(path, SAMPLES[name].rstrip() + "\n  not parsed" * 30)


@settings(max_examples=150)
@given(
    notes=st.lists(st.text("\"'#a1 ?=\\", max_size=3), min_size=4, max_size=12),
    delimiter=st.sampled_from(",;\t"),
)
def test_no_text_beside_the_positions_costs_a_row_silently(path, notes, delimiter):
    pairs = list(zip(notes[::2], notes[1::2], strict=False))
    rows = [(before, f"{100 + i}.5", "7.5", after) for i, (before, after) in enumerate(pairs)]
    text = "\n".join(map(delimiter.join, [("name", "x", "y", "note"), *rows]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = read(path, text)
        except RCAError:
            return
    assert set(table["y"]) == {7.5}
    assert len(table) == len(rows) or caught
