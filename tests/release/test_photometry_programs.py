"""A program written against the release at commit af2a30c keeps working.

This holds what that release added to the one in test_programs.py. Later releases may add more, so
nothing is compared for equality. These tests use no private name, and are never edited.
"""

import inspect
import re
from importlib.metadata import entry_points
from operator import attrgetter

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from release_frames import FLUX, XY, ZERO_POINT, draw, write_frame
from scipy.spatial import KDTree

import rca_photutils
from rca_photutils import RCAPSF, build_psf, measure_stars

pytestmark = pytest.mark.filterwarnings("ignore::rca_photutils.RCAWarning")

POSITIONAL = {
    "RCAPSF.fwhm": "self x=None y=None",
    "RCAPSF.encircled_energy": "self radius x=None y=None",
    "RCAPSF.plot": "self figure=None",
    "measure_stars": "images psf=None catalog=None",
}
KEYWORDS = {
    "RCABuilder": "brightness=None optics=False",
    "RCAPSF.select": "flux=None",
    "read_image": "plane=None",
    "measure_stars": "fixed=False joint=False threshold=5.0 gain=None fit_size=None "
    "zero_point=None reference=None reference_column=None workers=1 scheduler=None "
    "progress_bar=True",
}
BUILDING = "--plane --brightness --no-brightness --optics"
FLAGS = {
    "build": BUILDING,
    "batch": BUILDING,
    "photometry": f"{BUILDING} --fwhm --stamp-size --max-stars --files-are --oversampling "
    "--n-components --maxiters --save-psf --report --zero-point --reference --reference-column "
    "--artificial-stars --joint --epochs --workers --scheduler",
    "report": "--plane",
    "export": "--flux",
    "info": "",
}
COLUMNS = (
    "id x y flux x_err y_err flux_err qfit group_size flags ra dec flux_total sky chi2 sharpness "
    "own_light mag mag_err x_0 y_0"
)
META = "creator version software images psf settings measured unit filter mjd fwhm zp zp_from flags"
UNFITTED, INCOMPLETE = -1, 1
SATURATED, REPEATED, EXTENDED, POOR_FIT, ONE_IMAGE, OUTLIER = (2**bit for bit in range(16, 22))


def rca_psf(*arguments):
    (script,) = set(entry_points(group="console_scripts", name="rca-psf"))
    return script.load()([str(argument) for argument in arguments])


def parameters(name):
    found = inspect.signature(attrgetter(name)(rca_photutils)).parameters.values()
    return {str(each.replace(annotation=each.empty)): each.kind for each in found}


def holds(names, wanted):
    return set(wanted.split()) <= set(names)


def at(table, xy):
    return table[KDTree(np.c_[table["x"], table["y"]]).query(xy)[1]]


def bits(table):
    return [int(line.partition(":")[0]) for line in table.meta["flags"]]


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    return write_frame(tmp_path_factory.mktemp("release") / "frame.fits")


@pytest.fixture(scope="module")
def result(frame):
    return measure_stars(frame, oversampling=2, n_components=1, progress_bar=False)


@pytest.mark.parametrize("name", POSITIONAL)
def test_positional_arguments_keep_their_places(name):
    released = POSITIONAL[name].split()
    places = [text for text, kind in parameters(name).items() if kind < 2]
    assert places[: len(released)] == released


@pytest.mark.parametrize("name", KEYWORDS)
def test_keywords_keep_their_defaults(name):
    assert holds(parameters(name), KEYWORDS[name])


@pytest.mark.parametrize("command", FLAGS)
def test_commands_keep_their_flags(command, capsys):
    with pytest.raises(SystemExit) as ending:
        rca_psf(command, "--help")
    assert ending.value.code == 0
    assert holds(re.findall(r"--[a-z][a-z-]*", capsys.readouterr().out), FLAGS[command])


def test_a_build_takes_every_setting_by_name(frame, tmp_path):
    built = build_psf(frame, n_components=1, brightness=False, ext=0, size=11, progress_bar=False)
    assert built.optics is None
    assert built.choices["brightness"] == 0
    assert len(rca_photutils.find_stars(frame, ext=0)) > 10
    assert hasattr(
        rca_photutils.write_report(tmp_path / "a.html", built.fitted_stars, built), "bounds"
    )


def test_a_table_keeps_its_columns_and_their_meaning(result):
    table = at(result.table, XY)
    assert holds(table.colnames, COLUMNS)
    assert holds(table.meta, META)
    assert np.median(table["flux_total"] / FLUX) == pytest.approx(1, abs=0.02)
    assert np.median(table["mag"] + 2.5 * np.log10(FLUX)) == pytest.approx(ZERO_POINT, abs=0.02)
    assert np.median(table["sky"]) == pytest.approx(400, abs=2)
    assert isinstance(result.psf, RCAPSF)
    assert result.epochs is None
    assert result.sky.shape == result.residual.shape == (180, 180)


def test_listed_sources_keep_their_columns_and_flags(result, tmp_path):
    galaxy = (167.0, 90.0)
    path = write_frame(tmp_path / "a.fits", extra=draw([galaxy], 6e4, 1.6), ceiling=11000)
    listed = Table(np.vstack([XY, XY[20], galaxy]), names=["x", "y"])
    listed["name"] = "star"
    table = measure_stars(path, result.psf, listed, saturation=11000, progress_bar=False).table
    assert holds(table.colnames, f"{COLUMNS} flux_limit mag_limit x_in y_in name")
    assert table["flags"][0] & (SATURATED | INCOMPLETE) == SATURATED | INCOMPLETE
    assert table["flags"][-2] & REPEATED
    assert table["flags"][-1] & EXTENDED
    assert {UNFITTED, 1, 2, 4, 8, 32, SATURATED, REPEATED, EXTENDED, POOR_FIT} <= set(bits(table))


def test_artificial_stars_keep_their_columns(result):
    stars = result.artificial_stars(8, rng=1)
    truth = "x_true y_true flux_true mag_true found density zone trial"
    assert holds(stars.colnames, f"{truth} x y flux flux_err chi2 sharpness flags mag mag_err")
    assert holds(stars.meta, "half_mag binned")


def test_a_joint_fit_keeps_its_tables(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [write_frame(f"{k}.fits", k, FILTER=name) for k, name in enumerate("VVVB")]
    result.psf.write("psf.fits")
    options = "--psf psf.fits --joint --workers 1 -q -o stars.ecsv --epochs epochs.ecsv"
    assert rca_psf("photometry", *paths, *options.split(), "--residual", "left.fits") == 0

    table, epochs = Table.read("stars.ecsv"), Table.read("epochs.ecsv")
    assert holds(table.colnames, f"{COLUMNS} n_images variability flux_limit mag_limit")
    second = "flux flux_err flux_total n_images variability flux_limit mag mag_err mag_limit"
    assert holds(table.colnames, " ".join(f"{name}_B" for name in second.split()))
    assert holds(epochs.colnames, "id image mjd filter x y flux flux_err flags")
    assert holds(epochs.colnames, "flux_limit mag mag_err mag_limit")
    assert {ONE_IMAGE, OUTLIER} <= set(bits(table))
    star = at(table, XY[0])
    curve = epochs[(epochs["id"] == star["id"]) & (epochs["filter"] == "V")]
    assert list(curve["mjd"]) == pytest.approx([6e4, 6e4 + 0.01, 6e4 + 0.02], abs=1e-6)
    assert list(curve["flux"]) == pytest.approx([star["flux"]] * 3, rel=0.03)
    assert fits.getdata("left.fits").shape == (180, 180)
