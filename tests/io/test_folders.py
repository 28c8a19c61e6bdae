from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from rca_photutils import RCAError
from rca_photutils._io.inputs import Inputs


def test_a_folder_is_its_images_in_order_of_name(tmp_path):
    images = ["a.FIT", "b.fits.gz", "c [1].fts", "d.fits"]
    for name in [*reversed(images), ".hidden.fits", "d.psf.fits", "d.weight.fits"]:
        fits.writeto(tmp_path / name, np.ones((9, 9)))
    Table({"x": [1]}).write(tmp_path / "stars.fits")
    (tmp_path / "log.txt").write_text("clear")
    (tmp_path / "old.fits").mkdir()
    (tmp_path / "e.fits").write_text("damaged, which its reader will report")
    found = Inputs.of([tmp_path, "other.fits"], weight="{}.weight.fits").images
    assert [Path(path).name for path in found] == [*images, "e.fits", "other.fits"]


def test_a_folder_without_images_is_refused(tmp_path):
    with pytest.raises(RCAError, match="holds no FITS image"):
        Inputs.of(tmp_path)
