import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from rca_photutils import RCAError, RCAWarning, measure_stars
from rca_photutils._photometry.flags import ONE_IMAGE, OUTLIER
from rca_photutils._simulation.night import SKY, expose

SIDE = 128
FWHM = 2.6
SIGMA = np.sqrt(SKY * 28)  # of a faint star's flux in one frame, whose PSF covers 28 pixels
GRID = np.stack(np.meshgrid(*[np.arange(14, 120, 20.0)] * 2), -1).reshape(-1, 2)
XY = GRID + np.random.default_rng(0).uniform(-2, 2, GRID.shape)
STEADY = np.arange(24)
FAINT = np.arange(24, 32)
VARIABLE, TRANSIENT, FLASH, RAY = 32, 33, 34, 35
HIT = 3  # a steady star that a flash falls on
TRANSPARENCY = [1.0, 0.9, 1.1, 0.8, 1.0, 0.95]
FLUX = np.zeros((6, 36))
FLUX[:, STEADY] = np.geomspace(1e4, 2e5, 24)
FLUX[:, FAINT] = 3.2 * SIGMA
FLUX[:, VARIABLE] = 3e4 * np.array([1, 1.3, 1.4, 1.1, 0.7, 0.6])
FLUX[2:5, TRANSIENT] = [2e4, 1e4, 5e3]
FLUX[4, FLASH] = 8e3


def on_frame(xy, number):
    """The frames drift and turn, and the last is a mirror image."""
    z = (xy - SIDE / 2) @ (1, -1j if number == 5 else 1j) * 1j**number * np.exp(0.01j * number)
    return np.c_[z.real, z.imag] + SIDE / 2 + number * np.array([0.73, -0.41])


def frame(number, flux, fwhm=FWHM, xy=XY):
    rng = np.random.default_rng(number)
    return expose(on_frame(xy, number), flux, (SIDE, SIDE), fwhm, rng)


def write(path, pixels, **cards):
    fits.writeto(path, pixels, fits.Header({"GAIN": 1.0, "MJD-AVG": 60000.0, **cards}))
    return path


def measure(*arguments, **settings):
    return measure_stars(*arguments, joint=True, progress_bar=False, **settings)


def row_at(table, star):
    distance = np.hypot(table["x"] - XY[star, 0], table["y"] - XY[star, 1])
    return table[distance.argmin()] if distance.min() < 1.5 else None


def curve_of(result, star):
    return result.epochs[result.epochs["id"] == row_at(result.table, star)["id"]]


@dataclass
class Run:
    result: object
    warnings: list


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    paths = []
    for number, transparency in enumerate(TRANSPARENCY):
        flux = FLUX[number] * transparency
        flux[HIT] *= 1 + (number == 1)
        pixels = frame(number, flux, FWHM * (1 + 0.05 * (number % 3)))
        if number == 3:
            x, y = np.rint(on_frame(XY[[RAY]], number)[0]).astype(int)
            pixels[y, x : x + 2] += 3000
        paths.append(write(folder / f"{number}.fits", pixels, **{"MJD-AVG": 60000.0 + number}))
    (folder / "broken.fits").write_bytes(paths[0].read_bytes()[:4000])
    elsewhere = np.random.default_rng(1).uniform(5, SIDE - 5, XY.shape)
    paths.insert(2, folder / "broken.fits")
    paths.insert(0, write(folder / "cloud.fits", frame(7, 0.1 * FLUX[0])))
    paths.append(write(folder / "stray.fits", frame(8, FLUX[0], xy=elsewhere)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RCAWarning)
        return Run(measure(paths), [str(each.message) for each in caught])


def test_bad_frames_are_named_and_left_out(run):
    left_out = [message for message in run.warnings if message.endswith("It is left out.")]
    assert len(left_out) == 3
    for name, cause in (("cloud", "clouded"), ("stray", "match"), ("broken", "")):
        assert any(f"{name}.fits" in message and cause in message for message in left_out)
    assert list(curve_of(run.result, 0)["image"]) == [f"{number}.fits" for number in range(6)]


def test_steady_stars_have_the_first_frames_positions_and_fluxes(run):
    rows = Table(
        rows=[row_at(run.result.table, star) for star in STEADY], names=run.result.table.colnames
    )
    # The PSF's centre and its far wings are learnt from 24 stars.
    assert np.c_[rows["x"], rows["y"]] == pytest.approx(XY[STEADY], abs=0.04)
    assert list(rows["flux_total"]) == pytest.approx(FLUX[0, STEADY], rel=0.025)
    ratios = rows["flux"] / FLUX[0, STEADY]
    pulls = (ratios - np.median(ratios)) / (rows["flux_err"] / rows["flux"])
    assert 0.5 < pulls.std() < 1.5
    assert np.median(rows["variability"]) == pytest.approx(1, abs=0.3)


def test_epochs_have_times_and_each_frames_own_pixels(run):
    curve = curve_of(run.result, 20)
    assert list(curve["mjd"]) == [60000.0 + number for number in range(6)]
    expected = np.vstack([on_frame(XY[[20]], number) for number in range(6)])
    assert np.c_[curve["x"], curve["y"]] == pytest.approx(expected, abs=0.04)


def test_stars_too_faint_for_one_frame_are_found(run):
    rows = [row_at(run.result.table, star) for star in FAINT]
    assert None not in rows
    assert np.mean([row["flux"] for row in rows]) == pytest.approx(FLUX[0, FAINT[0]], rel=0.15)
    assert not any(row["flags"] & ONE_IMAGE for row in rows)
    assert np.sum(run.result.table["flags"] & ONE_IMAGE == 0) <= FLASH + 1


@pytest.mark.parametrize("star", [VARIABLE, TRANSIENT])
def test_a_real_change_keeps_its_light_curve(run, star):
    row = row_at(run.result.table, star)
    scale = row["flux_total"] / row["flux"]
    curve = curve_of(run.result, star)["flux"] * scale
    np.testing.assert_allclose(curve, FLUX[:, star], rtol=0.02, atol=4 * SIGMA)
    assert row["flux_total"] == pytest.approx(FLUX[:, star].mean(), rel=0.03)
    assert row["variability"] > 10
    assert row["flags"] == 0


def test_what_shows_in_one_image_is_flagged_and_spoils_no_mean(run):
    flash, ray, hit = (row_at(run.result.table, star) for star in (FLASH, RAY, HIT))
    assert flash["flags"] & ONE_IMAGE
    assert ray is None  # it is masked, or a long night would be mostly cosmic rays
    assert abs(flash["flux"]) < 2 * SIGMA
    assert curve_of(run.result, FLASH)["flux"][4] == pytest.approx(FLUX[4, FLASH], rel=0.06)
    assert (hit["flags"], hit["n_images"]) == (OUTLIER, 5)
    assert list(curve_of(run.result, HIT)["flags"]) == [0, OUTLIER, 0, 0, 0, 0]


def test_filters_share_positions_and_are_not_averaged(run, tmp_path):
    colors = np.random.default_rng(2).uniform(0.3, 3, 36)
    paths = [
        write(tmp_path / f"{number}.fits", frame(number, FLUX[0] * factor), FILTER=name)
        for number, (name, factor) in enumerate([("V", 1), ("R", colors), ("R", 0.7 * colors)])
    ]
    result = measure(paths, run.result.psf)
    for star in STEADY[8:]:
        row = row_at(result.table, star)
        assert row["flux_R"] / row["flux"] == pytest.approx(colors[star], rel=0.03)
        assert (row["n_images"], row["n_images_R"], row["flags"]) == (1, 2, 0)
    assert list(curve_of(result, 20)["filter"]) == ["V", "R", "R"]


@pytest.mark.parametrize("fixed", [False, True])
def test_a_catalogue_on_the_first_frame_is_followed_through_the_others(run, fixed):
    listed = [20, RAY, 5, 20]  # the second is empty sky
    catalog = Table({"x": XY[listed, 0], "y": XY[listed, 1], "name": list("abcd")})
    images = [frame(number, FLUX[0]) for number in range(2)]
    result = measure(images, run.result.psf, catalog, fixed=fixed)
    table = result.table
    assert list(table["name"]) == list("abcd")
    assert list(table["flux_total"]) == pytest.approx(FLUX[0, listed], rel=0.03, abs=3 * SIGMA)
    assert np.allclose(table["x"], catalog["x"], rtol=0, atol=1e-9) == fixed
    assert list(result.epochs["id"]) == [1, 1, 2, 2, 3, 3, 4, 4]


def test_workers_give_the_same_tables(run):
    images = [frame(number, FLUX[0]) for number in range(2)]
    here, there = (measure(images, run.result.psf, workers=count) for count in (1, 2))
    assert list(there.epochs["flux"]) == pytest.approx(list(here.epochs["flux"]), rel=1e-4)


def test_a_running_scheduler_gives_the_same_tables(run):
    distributed = pytest.importorskip("distributed")
    images = [frame(number, FLUX[0]) for number in range(2)]
    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # a free port
    with distributed.LocalCluster(host="127.0.0.1", **settings) as cluster:
        there = measure(images, run.result.psf, scheduler=cluster.scheduler_address)
    here = measure(images, run.result.psf)
    assert list(there.epochs["flux"]) == pytest.approx(list(here.epochs["flux"]), rel=1e-4)


def test_one_image_is_a_short_night(run):
    result = measure([frame(0, FLUX[0])], run.result.psf)
    row = row_at(result.table, 20)
    assert row["flux_total"] == pytest.approx(FLUX[0, 20], rel=0.02)
    assert (row["flags"], len(result.epochs)) == (0, len(result.table))


def test_no_usable_image_and_a_mosaic_are_refused(run, tmp_path):
    with pytest.raises(RCAError, match=r"No image can be used.*missing\.fits"):
        measure([tmp_path / "missing.fits"])
    chips = [fits.ImageHDU(frame(number, FLUX[0]), name="SCI", ver=number) for number in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(tmp_path / "mosaic.fits")
    with pytest.raises(RCAError, match="Choose it with `ext`"):
        measure([tmp_path / "mosaic.fits"], run.result.psf)
