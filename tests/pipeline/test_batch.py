"""A batch builds a model again exactly when what it was built from has changed."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

from rca_photutils import RCAPSF, RCABuilder, RCAWarning, simulate_image
from rca_photutils._io.inputs import Inputs
from rca_photutils._pipeline.batch import _build_one


def build(folder, maxiters=30, **settings):
    builder = RCABuilder(n_components=1, oversampling=2, maxiters=maxiters, progress_bar=False)
    inputs = Inputs.of(str(folder / "a.fits"), mask=str(folder / "mask.fits"), **settings)
    return _build_one(builder, False, inputs, folder / "a.psf.fits")


def save_image(folder, fwhm):
    image, _ = simulate_image(20, shape=(160, 160), fwhm=fwhm, rng=1)
    fits.writeto(folder / "a.fits", image.data, overwrite=True)


@pytest.fixture
def folder(tmp_path):
    save_image(tmp_path, 2)
    fits.writeto(tmp_path / "mask.fits", np.zeros((160, 160), "i2"))
    assert "again" not in build(tmp_path)
    return tmp_path


def test_changed_pixels_masks_and_options_are_noticed(folder):
    peak = RCAPSF.read(folder / "a.psf.fits").image(80, 80).max()
    save_image(folder, 3)
    assert "again" in build(folder)
    assert RCAPSF.read(folder / "a.psf.fits").image(80, 80).max() < 0.6 * peak
    fits.writeto(folder / "mask.fits", np.eye(160, dtype="i2"), overwrite=True)
    assert "again" in build(folder)
    assert "again" in build(folder, size=15)
    assert "again" in build(folder, size=15, maxiters=31)
    assert build(folder, size=15, maxiters=31) is None


def test_a_copy_of_the_folder_is_still_done(folder, tmp_path_factory):
    copy = tmp_path_factory.mktemp("elsewhere") / "copy"
    assert build(shutil.copytree(folder, copy, copy_function=shutil.copy)) is None


def test_a_model_from_elsewhere_is_kept_with_a_warning(folder):
    psf = RCAPSF.read(folder / "a.psf.fits")
    psf.meta.clear()
    psf.write(folder / "a.psf.fits", overwrite=True)
    with pytest.warns(RCAWarning, match="is kept"):
        assert build(folder) is None
