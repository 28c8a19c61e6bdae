"""A catalogue's rows land on their own chip, and on its stars."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS

from rca_photutils import RCAError, RCAWarning, simulate_image
from rca_photutils._io.inputs import Inputs, check_frames, each_chip
from rca_photutils._io.placing import place

PIXELS = np.ones((20, 20), "f4")


def placed(image, catalog):
    return [place(chip, chip.read()).xy for chip in each_chip(Inputs.of(image, catalog))]


def hubble_file(path, n_chips=2):
    hdus = [
        fits.ImageHDU(
            PIXELS * (name != "DQ"), fits.Header({"CCDCHIP": 3 - version}), name, ver=version
        )
        for version in range(1, n_chips + 1)
        for name in ("SCI", "ERR", "DQ")
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("EXT_NUMBER", [1, 4]),
        ("EXT_NUMBER", [1, 2]),
        ("ext", [1, 4]),
        ("chip", ["SCI,1", "sci,2"]),
        ("CCDCHIP", [2, 1]),
    ],
)
def test_ways_to_name_a_chip(tmp_path, column, values):
    catalog = Table({"x": [5, 9], "y": [5, 9], column: values})
    assert np.ravel(placed(hubble_file(tmp_path / "a.fits"), catalog)).tolist() == [5, 5, 9, 9]


@pytest.mark.parametrize("n_chips", [1, 2])
def test_what_sourceextractor_found_in_the_noise_planes_is_no_star(tmp_path, n_chips):
    numbers = range(1, 3 * n_chips + 1)
    tables = [fits.BinTableHDU(Table({"X_IMAGE": [n + 1], "Y_IMAGE": [9]})) for n in numbers]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "a.cat")
    found = placed(hubble_file(tmp_path / "a.fits", n_chips), tmp_path / "a.cat")
    assert [xy[:, 0].tolist() for xy in found] == [[1], [4]][:n_chips]


def test_several_chips_rows_on_one_image_are_pointed_out():
    with pytest.warns(RCAWarning, match="several chips"):
        placed(PIXELS, Table({"x": [5, 9], "y": [5, 9], "chip": [1, 2]}))


def test_physical_coordinates_follow_a_cut_and_binned_image(tmp_path):
    (tmp_path / "a.reg").write_text("physical\npoint(220,130)")
    image = NDData(PIXELS, meta={"LTV1": -100, "LTV2": -50, "LTM1_1": 0.5, "LTM2_2": 0.5})
    assert placed(image, tmp_path / "a.reg")[0].tolist() == [[9, 14]]


@pytest.mark.parametrize("shift", [1, 25])
def test_of_pixels_and_sky_the_ones_on_the_stars_win(shift):
    image, truth = simulate_image(30, shape=(200, 200), fwhm=2.5, rng=1)
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
    xy = np.c_[truth["x"], truth["y"]]

    def found(pixels, by_sky):
        catalog = Table(np.c_[pixels, wcs.wcs_pix2world(by_sky, 0)], names=("x", "y", "ra", "dec"))
        return placed(NDData(image.data, wcs=wcs), catalog)[0]

    np.testing.assert_allclose(found(xy, xy + shift), xy)
    with pytest.warns(RCAWarning, match="sky coordinates are used"):
        np.testing.assert_allclose(found(xy + shift, xy), xy, atol=1e-6)


@pytest.mark.parametrize("on_the_sky", [False, True])
def test_a_margin_keeps_the_rows_just_off_the_image(on_the_sky):
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4})
    xy = np.array([[5.0, 5], [-29, 48], [5, 52]])
    (chip,) = each_chip(
        Inputs.of(NDData(PIXELS, wcs=wcs), wcs.pixel_to_world(*xy.T) if on_the_sky else xy)
    )
    assert place(chip, chip.read()).rows.tolist() == [0]
    assert place(chip, chip.read(), margin=30).xy == pytest.approx(xy[:2])


def test_too_many_chips_are_refused_before_any_is_read(tmp_path):
    images = [hubble_file(tmp_path / "a.fits"), *["never opened"] * 2500]
    with pytest.raises(RCAError, match="5,002 chips"):
        check_frames(Inputs.of(images))
