import gzip
from contextlib import suppress

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from rca_photutils import RCAError, RCAWarning, read_catalog
from rca_photutils._io.catalogs import as_catalog, colors

XY = [[10.5, 1200.25], [300.125, 7.0]]
FORMATS = ["fits", "votable", "ascii.ecsv", "ascii.csv", "ascii.basic", "ascii.commented_header",
           "ascii.fixed_width", "ascii.tab"]  # fmt: skip
SEXTRACTOR = """\
#   1 NUMBER      Running object number
#   2 FLUX_APER   Flux vector within fixed circular aperture(s)   [count]
#   4 X_IMAGE     Object position along x                         [pixel]
#   5 Y_IMAGE     Object position along y                         [pixel]
  1  5.0  6.0   11.500  1201.250
  2  5.0  6.0  301.125     8.000
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("catalogs") / "stars"


def read(path, content, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_catalog(path, **options)


def positions(table):
    return np.c_[table["x"], table["y"]].tolist()


def saved(path, kind):
    Table(rows=XY, names=("x", "y")).write(path, format=kind, overwrite=True)
    return path.read_bytes()


@pytest.mark.parametrize("kind", FORMATS)
def test_formats_are_told_by_content(path, kind):
    content = saved(path, kind)
    assert positions(read(path, content)) == positions(read(path, gzip.compress(content))) == XY


def test_sourceextractor_counts_from_one(path):
    table = read(path, SEXTRACTOR)
    assert positions(table) == positions(as_catalog(table)) == XY
    assert positions(read(path, SEXTRACTOR, origin=0)) == np.add(XY, 1).tolist()


def test_ldac_with_a_table_for_each_chip(path):
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for x, y in XY:
        hdus.append(fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD"))
        objects = Table({"XWIN_IMAGE": [x + 1], "YWIN_IMAGE": [y + 1]})
        hdus.append(fits.BinTableHDU(objects, name="LDAC_OBJECTS"))
    hdus.writeto(path, overwrite=True)
    table = read_catalog(path)
    assert positions(table) == XY and list(table["EXT_NUMBER"]) == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "RA,Dec\n157.625,-0.51",
        "RAJ2000;DEJ2000\n10:30:30;-00:30:36,0",
        "ra,dec\n10 30 30.0,\u221200 30 36",
        "ra dec\n10h30m30s -0d30m36s",
        "ra\tdec\n157\u00b037\u203230\u2033\t-0\u00b030\u203236\u2033",
        "ra,dec\n10\u00a030\u00a030,\u20130\u00ba30'36''",
        "RA (h),Dec (deg)\n10.508333333,-0.51",
        "ra,dec\nrad,rad\n2.751075234,-0.008901179",
    ],
)
def test_sky_coordinates(path, text):
    found = read(path, text)["skycoord"]
    assert found.separation(SkyCoord(157.625, -0.51, unit="deg")) < 1 * u.mas


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("10.5 1200.25\n300.125 7", {}),
        ("1,10.5,1200.25\n2,300.125,7", {"columns": ["col2", "col3"]}),
        ("u,v\n10.5,1200.25\n300.125,7", {"columns": ["U", "V"]}),
        ("x;y\n10,5;1.200,25\n300,125;7", {}),
        ('x,y\n10.5,"1,200.25"\n300.125,7', {}),
        ("List of x y positions\nx_centroid y_centroid\n10.5 1200.25\n300.125 7", {}),
    ],
)
def test_other_spellings(path, text, options):
    assert positions(read(path, text, **options)) == XY


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n10,5,20,5", "Line 2.*decimal commas"),
        ("x\ty\n1,200\t3,400", "Line 2.*'1,200'"),
        ("x,y\n1,2\n#DIV/0!,4", "Line 3.*DIV"),
        ("x,y,x\n1,2,3", "several columns"),
        ("a,b\n1,2", "no columns"),
        ("1 2 3\n4 5 6", "`columns`"),
        ("x,y\n", "no rows"),
        ("ra,dec\n150:00:00,10:00:00", "Line 2.*hours"),
        ("ra,dec\n150,100", "not on the sky"),
        ("ra\tdec\n1,200\t3,400", "Line 2.*'1,200'"),
        ("PK\x03\x04...", "workbook"),
    ],
)
def test_doubtful_files_name_the_cause(path, text, message):
    with pytest.raises(RCAError, match=message):
        read(path, text)


def test_a_code_page_is_used_and_a_misspelt_one_is_refused(path):
    raw = "x,y,\u0438\u043c\u044f\n1,2,a".encode("cp1251")
    assert read(path, raw, encoding="CP1251").colnames[-1] == "\u0438\u043c\u044f"
    with pytest.raises(RCAError, match="`encoding`"):
        read(path, raw, encoding="cyrilic")


def test_rows_without_a_position_are_skipped_aloud(path):
    with pytest.warns(RCAWarning, match="Skipped 1"):
        assert positions(read(path, "x,y\n10.5,1200.25\nn/a,3\n300.125,7")) == XY


def test_colours(path):
    table = read(path, "x,y,G,R,bp-rp\n1,1,15.5,15,0.25\n2,2,99,15,")
    np.testing.assert_array_equal(colors(table, "g-r"), [0.5, np.nan])
    np.testing.assert_array_equal(colors(table, "BP-RP"), [0.25, np.nan])
    with pytest.raises(RCAError, match=r"no column 'V'.*bp-rp"):
        colors(table, "V")


def test_a_callers_table_is_left_alone():
    table = Table({"X_IMAGE": [2.0], "Y_IMAGE": [3.0]})
    assert positions(as_catalog(table)) == [[1, 2]]
    assert table.colnames == ["X_IMAGE", "Y_IMAGE"] and table["X_IMAGE"][0] == 2


@settings(max_examples=150)
@given(
    rows=st.lists(st.tuples(*[st.integers(-999, 99_999_999)] * 2), min_size=1, max_size=5),
    digits=st.sampled_from([0, 1, 2, 3, 4]),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    names=st.sampled_from(["x y", "X Y", "x_fit y_fit", "XCentroid YCentroid"]),
    title=st.sampled_from(["", "\u00c9toiles, champ 3", "# stars", "sep=;"]),
    quote=st.sampled_from(["", '"']),
)
def test_a_csv_gives_its_numbers_however_it_was_saved(
    path, rows, digits, style, encoding, newline, names, title, quote
):
    delimiter, mark = style
    values = [[f"{value / 1e4:.{digits}f}" for value in row] for row in rows]
    cells = [["n\u00e9", *names.split()]]
    cells += [["\u00e9", *(value.replace(".", mark) for value in row)] for row in values]
    lines = [delimiter.join(quote + cell + quote for cell in row) for row in cells]
    try:
        table = read(path, newline.join([title, *lines, delimiter * 2]).encode(encoding))
    except RCAError:
        assert (style, digits) == ("\t,", 3)  # 1,234 may then be either number
    else:
        assert positions(table) == np.array(values, float).tolist()


@pytest.mark.filterwarnings("ignore::rca_photutils.RCAWarning")
@pytest.mark.parametrize("kind", [*FORMATS[:4], "sextractor"])
@settings(max_examples=60)
@given(data=st.data())
def test_a_damaged_file_gives_positions_or_our_error(path, kind, data):
    content = bytearray(SEXTRACTOR.encode() if kind == "sextractor" else saved(path, kind))
    written = [i for i, byte in enumerate(content) if byte not in b" \0"]
    for at in data.draw(st.lists(st.sampled_from(written), max_size=3)):
        content[at] = data.draw(st.integers(0, 255) | st.sampled_from(b"09-,;\n\"'"))
    end = data.draw(st.none() | st.integers(0, len(content)))
    with suppress(RCAError):
        assert np.isfinite(positions(read(path, bytes(content[:end])))).all()


@pytest.mark.filterwarnings("ignore::rca_photutils.RCAWarning")
@settings(max_examples=150)
@given(
    st.sampled_from(["x,y\n", "ra;dec\n", "x y\n"]), st.text('019.,;:-e \n"#hx\u00b2', max_size=30)
)
def test_any_text_gives_a_catalogue_or_our_error(path, header, body):
    with suppress(RCAError):
        assert 0 < len(read(path, header + body)) <= body.count("\n") + 1
