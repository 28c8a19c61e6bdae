from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from photutils.psf import EPSFStar, EPSFStars

from rca_photutils import RCAError
from rca_photutils._base.atomic import check_outputs
from rca_photutils._io.inputs import Inputs, each_chip
from rca_photutils._psf_io.provenance import creator


def test_a_folder_is_its_images_in_order_of_name(tmp_path):
    images = ["a.FIT", "b.fits.gz", "c [1].fts", "d.fits"]
    for name in [*reversed(images), ".hidden.fits", "d.psf.fits", "d.weight.fits"]:
        fits.writeto(tmp_path / name, np.ones((9, 9)))
    fits.writeto(tmp_path / "psf.fits", np.ones((9, 9)), fits.Header({"NXPSFS": 1}))
    fits.writeto(tmp_path / "r.fits.gz", np.ones((9, 9)), fits.Header({"CREATOR": creator()}))
    Table({"x": [1]}).write(tmp_path / "stars.fits.gz")
    Table({"x": [1]}).write(tmp_path / "stars.fits")
    (tmp_path / "log.txt").write_text("clear")
    (tmp_path / "old.fits").mkdir()
    (tmp_path / "e.fits").write_text("damaged, which its reader will report")
    found = Inputs.of([tmp_path, "other.fits"], weight="{}.weight.fits[0]").images
    assert [Path(path).name for path in found] == [*images, "e.fits", "other.fits"]


def test_a_folder_without_images_is_refused(tmp_path):
    with pytest.raises(RCAError, match="holds no FITS image"):
        Inputs.of(tmp_path)


@pytest.mark.parametrize("weight", ["a.w.fits", "a.w.fits[1]", "{}.w.fits[WHT,2]", "link.fits[1]"])
def test_no_output_replaces_an_input_under_another_name(tmp_path, monkeypatch, weight):
    monkeypatch.chdir(tmp_path)
    Path("a.w.fits").write_text("weights")
    Path("link.fits").hardlink_to("a.w.fits")
    with pytest.raises(RCAError, match="also an input"):
        check_outputs(["./a.w.fits"], Inputs.of("a.fits", weight=weight).files(), overwrite=True)


def test_stars_in_place_of_an_image_are_sent_to_the_builder():
    stars = EPSFStars([EPSFStar(np.ones((9, 9)))])
    for given in (stars, stars.all_stars):
        with pytest.raises(RCAError, match="RCABuilder"):
            Inputs.of(given)


@pytest.mark.parametrize(
    "given", [None, {"a": 1}, fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU()])]
)
def test_what_is_no_image_is_named(given):
    with pytest.raises(RCAError, match=type(given).__name__):
        next(each_chip(Inputs.of(given)))


def test_a_glob_is_a_list_of_images(tmp_path):
    (tmp_path / "a.fits").touch()
    assert Inputs.of(tmp_path.glob("*.fits")).images == [tmp_path / "a.fits"]
