import numpy as np
import pytest
from astropy.io import fits
from exact_psf import exact_psf
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel
from simulated_stars import Optics

from rca_photutils import RCAPSF, export_psf
from rca_photutils._cli import main
from rca_photutils._simulation.fields import draw_image

CHIPS = [Optics(fwhm, shape=(300, 300)) for fwhm in (2.0, 2.6)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A mosaic of two chips, and its true PSFs as a PSFEx file."""
    folder = tmp_path_factory.mktemp("mosaic")
    images, tables = [fits.PrimaryHDU()], [fits.PrimaryHDU()]
    for number, optics in enumerate(CHIPS, 1):
        images.append(fits.ImageHDU(draw_image(optics, 60, rng=number)[0].data, name=f"C{number}"))
        export_psf(exact_psf(optics), folder / "one.psf", overwrite=True)
        tables.append(fits.BinTableHDU(*fits.getdata(folder / "one.psf", header=True)))
    fits.HDUList(images).writeto(folder / "mosaic.fits")
    fits.HDUList(tables).writeto(folder / "mosaic.psf")
    return str(folder / "mosaic.fits"), str(folder / "mosaic.psf")


@pytest.mark.parametrize(
    ("name", "read"), [("a.psf", RCAPSF.read), ("a.fits", GriddedPSFModel.read)]
)
def test_export_follows_the_chip_and_the_suffix(files, tmp_path, capsys, name, read):
    assert main(["export", files[1], "--chip", "2", "-o", str(tmp_path / name)]) == 0
    assert "% RMS" in capsys.readouterr().out
    y, x = np.mgrid[95:106, 195:206]
    ours, theirs = (
        m.evaluate(x, y, 1, 200.2, 100.4) for m in (exact_psf(CHIPS[1]), read(str(tmp_path / name)))
    )
    assert_allclose(theirs, ours, atol=0.01 * ours.max())


def test_export_refusals(files, tmp_path, capsys):
    assert main(["export", files[1], "-o", str(tmp_path / "a.psf")]) == 1
    assert "--chip: 1, 2" in capsys.readouterr().err
    assert main(["export", files[1], "--chip", "1", "-o", files[1], "--overwrite"]) == 1
    assert "also an input" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_report_judges_each_chip_with_its_own_psf(files, tmp_path, capsys):
    assert main(["report", files[0], "--psf", files[1], "-o", str(tmp_path / "a.html")]) == 0
    assert "This model fits these stars to" in capsys.readouterr().out
    assert "The errors are largest in chip" in (tmp_path / "a.html").read_text("utf-8")
