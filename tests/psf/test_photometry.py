"""RCAPSF in photutils' hands, on stars drawn from the truth that it was built to match."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table
from astropy.utils import minversion
from photutils.datasets import make_model_image
from photutils.detection import DAOStarFinder
from photutils.psf import IterativePSFPhotometry, PSFPhotometry, SourceGrouper
from scoring import sample
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder

SHAPE = (240, 240)
SHARP = Optics(1.3, shape=SHAPE)
WIDE = Optics(2.2, "comatic", shape=SHAPE, seed=3)
GRID = 20 + 40 * np.indices((6, 6)).reshape(2, -1).T
XY = GRID + np.random.default_rng(0).uniform(-0.5, 0.5, GRID.shape)
FLUX_SCATTER = 0.005  # 200 stars fix the core to about 0.5%, and a flux averages over the core


@cache
def built(optics, oversampling=None):
    stars = simulate_stars(optics, 200, size=17, peaks=(1e3, 3e4)).stars()
    return RCABuilder(oversampling=oversampling, progress_bar=False)(stars).psf


def scene(optics, xy, flux):
    """A noise-free image and its catalogue."""
    flux = np.broadcast_to(flux, len(xy)).astype(float)
    images = optics.render(xy, np.arange(SHAPE[1]) - xy[:, :1], np.arange(SHAPE[0]) - xy[:, 1:])
    return np.tensordot(flux, images, 1), Table({"x": xy[:, 0], "y": xy[:, 1], "flux": flux})


def pairs(optics):
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, len(XY))
    companions = XY + 2.5 * np.c_[np.cos(angles), np.sin(angles)]
    return scene(optics, np.r_[XY, companions], np.repeat([1000, 400], len(XY)))


def guesses(truth):
    return Table({"x": truth["x"] + 0.2, "y": truth["y"] - 0.2})


def photometer(psf, **settings):
    return PSFPhotometry(psf, fit_shape=7, aperture_radius=4, **settings)


def assert_fluxes(found, truth, scatter=FLUX_SCATTER):
    ratio = np.asarray(found["flux_fit"]) / truth["flux"]
    assert ratio.std() / ratio.mean() < scatter
    assert 0.88 < ratio.mean() < 1.01  # up to a tenth of the light falls outside the stamps


@pytest.mark.parametrize("optics", [SHARP, WIDE])
def test_single_stars_and_their_residual_image(optics):
    data, truth = scene(optics, XY, 1000)
    photometry = photometer(built(optics))
    found = photometry(data, init_params=guesses(truth))
    assert_fluxes(found, truth)
    assert np.std(found["x_fit"] - truth["x"]) < 0.01 * optics.fwhm
    assert np.abs(photometry.make_residual_image(data)).max() < 0.03 * data.max()


def test_blended_pairs_with_two_models_in_turn():
    # Before 3.1, photutils caches a group's model by class name, whichever instance it holds.
    for optics in (SHARP, WIDE, SHARP):
        data, truth = pairs(optics)
        photometry = photometer(built(optics), grouper=SourceGrouper(5))
        found = photometry(data, init_params=guesses(truth))
        assert set(found["group_size"]) == {2}
        assert_fluxes(found, truth, scatter=0.015)


@pytest.mark.parametrize("grouper", [None, SourceGrouper(5)])
@pytest.mark.parametrize("fixed", [False, True])
def test_units_and_fixed_positions(grouper, fixed):
    data, truth = pairs(SHARP) if grouper else scene(SHARP, XY, 1000)
    psf = built(SHARP).copy()
    psf.x_0.fixed = psf.y_0.fixed = fixed
    photometry = photometer(psf, grouper=grouper)
    found = photometry(data * u.Jy, error=np.ones(SHAPE) * u.Jy, init_params=truth["x", "y"])
    assert found["flux_fit"].unit == found["flux_err"].unit == u.Jy
    assert_fluxes(found, truth, scatter=0.015)
    # Before 3.1, photutils reports x_fit = 0 for a fixed group, and subtracts the stars there.
    if not (fixed and grouper) or minversion("photutils", "3.1"):
        assert np.abs(photometry.make_residual_image(data * u.Jy)).max() < 0.03 * data.max() * u.Jy
    assert not built(SHARP).x_0.fixed


@pytest.mark.parametrize("mode", ["new", "all"])
def test_iterating_finds_the_companions(mode):
    data, truth = scene(SHARP, np.r_[XY, XY + np.array([4, 2.5])], np.repeat([1000, 300], len(XY)))
    photometry = IterativePSFPhotometry(
        built(SHARP),
        fit_shape=5,
        finder=DAOStarFinder(20, 1.8),
        grouper=SourceGrouper(7),
        aperture_radius=3,
        mode=mode,
        maxiters=2,
    )
    found = photometry(data, init_params=guesses(truth[: len(XY)]))
    assert len(found) == len(truth)
    distance = np.hypot(*(np.subtract.outer(truth[a].data, found[f"{a}_fit"].data) for a in "xy"))
    assert_fluxes(found[distance.argmin(1)], truth, scatter=0.015)


@pytest.mark.parametrize("unit", [1, u.Jy])
def test_a_model_image_is_the_true_image(unit):
    data, truth = scene(SHARP, XY, 1000)
    sources = QTable({"x_0": XY[:, 0], "y_0": XY[:, 1], "flux": truth["flux"].data * unit})
    image = np.asarray(make_model_image(SHAPE, built(SHARP), sources))
    assert image.sum() == pytest.approx(data.sum(), rel=0.005)
    scale = np.sum(image * data) / np.sum(image**2)
    assert np.linalg.norm(scale * image - data) < 0.02 * np.linalg.norm(data)


def test_a_star_on_the_edge_of_a_masked_image():
    truth = Table({"x": [0.3, 238.8, 120.4], "y": [100.2, 239.1, 120.1]})
    y, x = np.indices(SHAPE)
    data = sum(built(SHARP).evaluate(x, y, 1000, x_0, y_0) for x_0, y_0 in truth)
    found = photometer(built(SHARP))(data, mask=x == 121, init_params=guesses(truth))
    np.testing.assert_allclose(found["flux_fit"], 1000, rtol=1e-3)  # the stars are the model's own


def test_flux_means_the_same_at_every_oversampling():
    data, truth = scene(WIDE, XY[::5], 1000)
    fluxes = [
        photometer(built(WIDE, oversampling))(data, init_params=guesses(truth))["flux_fit"].mean()
        for oversampling in (1, 2, 3, 4)
    ]
    assert np.ptp(fluxes) < 0.005 * np.mean(fluxes)


@pytest.mark.parametrize("export", ["to_gridded", "to_image_psf"])
def test_photutils_own_models_measure_the_same(export):
    psf = built(SHARP)
    data, truth = scene(SHARP, XY if export == "to_gridded" else XY[7:8], 1000)
    theirs = psf.to_gridded() if export == "to_gridded" else psf.to_image_psf(*XY[7])
    ours, found = (photometer(m)(data, init_params=guesses(truth)) for m in (psf, theirs))
    np.testing.assert_allclose(found["flux_fit"], ours["flux_fit"], rtol=0.005)
    np.testing.assert_allclose(found["x_fit"], ours["x_fit"], atol=0.01)


def test_another_process_evaluates_the_same_model():
    psf = built(SHARP).copy()
    psf.flux, psf.x_0, psf.y_0 = 5, 100.3, 30.6
    y, x = np.mgrid[28:34, 97:104]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = pool.submit(psf, x, y).result()
    assert remote.sum() > 4
    np.testing.assert_allclose(remote, psf.evaluate(x, y), rtol=1e-6)


def test_beyond_the_stars_the_psf_stays_near_the_nearest_one():
    xy = np.random.default_rng(2).uniform(0, 240, (260, 2))
    field = simulate_stars(SHARP, xy=xy[xy.sum(1) < 360], size=13)  # one corner has no star
    psf, offsets = RCABuilder(progress_bar=False)(field.stars()).psf, np.linspace(-4, 4, 17)
    outside = [(239, 239), (300, 100), (-1e4, 120), (1e7, 1e7)]
    nearest = field.xy[[np.hypot(*(field.xy - place).T).argmin() for place in outside]]
    far, near = (sample(psf.evaluate, places, offsets) for places in (outside, nearest))
    # The true PSF changes by a tenth from one side of this field to the other.
    assert np.all(
        np.linalg.norm(far - near, axis=(1, 2)) < 0.05 * np.linalg.norm(near, axis=(1, 2))
    )
