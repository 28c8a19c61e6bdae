import numpy as np
import pytest
from astropy.io import fits
from night_frames import DRIFT, FLUX, SIDE, XY, measure, write_frames
from scipy.signal import fftconvolve

from rca_photutils import RCAError

PLACE = np.array([64.3, 61.2])
TRUE = np.array([0, 0, 0, 8000, 12000, 9000])
SEEING = [3, 3.8, 2.6, 3, 3.6, 2.7]


def host(number):
    """A disc of 50 supernovae, 1.5 FWHM away, seen through the stars' Moffat profile."""
    y, x = np.indices((SIDE, SIDE)) - (60 + number * DRIFT[::-1, None, None])
    disc = np.exp(-np.hypot(x, y / 0.7) / 5)
    alpha = SEEING[number] / 2 / np.sqrt(2 ** (1 / 3) - 1)
    psf = (1 + (np.hypot(*np.indices((61, 61)) - 30) / alpha) ** 2) ** -3
    return fftconvolve(4e5 * disc / disc.sum(), psf / psf.sum(), "same").clip(0)


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    is_far = np.hypot(*(XY - 60).T) > 20
    fluxes = [np.r_[FLUX[is_far], flux] for flux in TRUE]
    hosts = [host(number) for number in range(6)]
    folder = tmp_path_factory.mktemp("supernova")
    return write_frames(folder, fluxes, np.r_[XY[is_far], [PLACE]], SEEING, hosts)


@pytest.mark.parametrize(("fixed", "miss"), [(True, 0.0), (False, 0.6)])
def test_the_host_leaves_the_light_curve_whatever_the_seeing(paths, fixed, miss):
    place = PLACE + DRIFT  # on the first image. The frame before it is only given as a template.
    result = measure(paths[1:], catalog=[place + miss], fixed=fixed, template=paths[:2])
    curve = result.light_curve(1)
    assert np.abs(curve["flux"] - TRUE).max() < 3 * curve["flux_err"].max()
    assert curve["flux_err"].max() < 600  # the host's photons alone give about 300
    assert list(curve["flags"][3:]) == [0, 0, 0]
    assert result.table["flags"][0] == 0
    assert [result.table[axis][0] for axis in "xy"] == pytest.approx(place, abs=0.15)


def test_a_template_that_cannot_serve_is_refused(paths, tmp_path):
    with pytest.raises(RCAError, match="`template` needs"):
        measure(paths, template=paths[0])
    with pytest.raises(RCAError, match="Every image is a `template`"):
        measure(paths, catalog=[PLACE], template=paths[0].parent)
    with pytest.raises(RCAError, match=r"no file .*absent\.fits"):
        measure(paths, catalog=[PLACE], template=tmp_path / "absent.fits")
    fits.writeto(tmp_path / "red.fits", fits.getdata(paths[4]), fits.Header({"FILTER": "R"}))
    with pytest.raises(RCAError, match=r"No usable `template` is in the filter of .*red\.fits"):
        measure([paths[0], tmp_path / "red.fits"], catalog=[PLACE], template=paths[0])
