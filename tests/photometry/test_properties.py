"""What must hold of any fit: its cost falls, and turning or cutting the frame changes little."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from moffat_fields import draw, moffat, nearest
from scipy import ndimage

from rca_photutils import measure_stars
from rca_photutils._io.image import Image
from rca_photutils._photometry.descent import descend
from rca_photutils._photometry.exposure import prepare
from rca_photutils._photometry.first_psf import moffat_psf
from rca_photutils._photometry.galaxies import GALAXY_PRICE
from rca_photutils._photometry.rendering import Renderer
from rca_photutils._photometry.rounds import improve, start_fit
from rca_photutils._photometry.search import grid_of, search
from rca_photutils._photometry.star_list import NO_STARS

SHAPE = (150, 181)
FWHM = 2.8
seeds = given(st.integers(0, 10_000))
few = settings(max_examples=3, deadline=None, derandomize=True, database=None)


def scene(seed):
    """From 60 to 600 stars and six galaxies, on a sloping sky."""
    rng = np.random.default_rng(seed)
    side = max(SHAPE)
    xy = rng.uniform(0, side - 1, (round(60 * 10 ** rng.random()), 2))
    light = draw(side, xy, 600 * rng.uniform(0.003, 1, len(xy)) ** -1.0, moffat(FWHM))
    places = rng.uniform(10, min(SHAPE) - 10, (6, 2))
    discs = draw(side, places, 1500, lambda x, y: np.exp(-np.hypot(x + y / 2, y) / 1.5), 12)
    light += ndimage.convolve(discs, draw(21, [(10, 10)], 1, moffat(FWHM)))
    return rng.poisson(light + 100 + np.arange(side) / 10)[: SHAPE[0]].astype(np.float32)


def started(seed):
    exposure = prepare(Image("frame", scene(seed), gain=1.0))
    psf = moffat_psf(FWHM**2 / np.log(256) * np.eye(2), 10, SHAPE)
    return start_fit(exposure, Renderer(psf, SHAPE, exposure.unit), NO_STARS), exposure


def chi2(fit, pixels, weights):
    """From the model drawn afresh, and not from the residual that the fit keeps."""
    left = pixels - fit.sky.image() - fit.renderer.draw(fit.stars)
    return np.sum(weights * left.astype(float) ** 2)


def measure(*arguments, **settings):
    return measure_stars(*arguments, gain=1, progress_bar=False, **settings).table


def unchanged(plain, other, xy):
    """The share of the bright, unflagged rows that stay so, with a flux within its error."""
    is_bright = (plain["flags"] == 0) & (plain["flux"] > 20 * plain["flux_err"])
    rows, found = nearest(other, xy[is_bright], 0.5)
    plain = plain[is_bright]
    assert len(plain) > 10
    is_same = np.abs(rows["flux_total"] - plain["flux_total"]) < plain["flux_err"]
    return np.mean(found & is_same & (rows["flags"] == 0))


@few
@seeds
def test_no_step_raises_the_chi_square(seed):
    fit, _ = started(seed)
    pixels = fit.residual + fit.sky.image()
    for model_error in (0.2, 0.1, 0.05, 0.01, 0.01):
        for found in (search(fit, grid_of(fit, 5), model_error), NO_STARS, NO_STARS):
            fit.weigh()
            before = chi2(fit, pixels, fit.weights)
            descend(fit, found)
            assert chi2(fit, pixels, fit.weights) < before + 0.1  # rounding
    assert before < 0.2 * np.sum(fit.weights * (pixels - fit.sky.image()) ** 2)


@few
@seeds
def test_each_round_lowers_the_cost(seed):
    fit, _ = started(seed)
    pixels, grid = fit.residual + fit.sky.image(), grid_of(fit, 5)

    def cost(weights):
        stars = fit.stars
        prices = np.where(stars.is_galaxy, GALAXY_PRICE, grid.least_significance(stars, stars) ** 2)
        return chi2(fit, pixels, weights) + prices.sum()

    for model_error in (0.2, 0.1, 0.06):
        before, stars = fit.weights.copy(), fit.stars
        improve(fit, 5, model_error)
        descend(fit)  # the neighbours of a dropped star take up its light
        after, fitted = cost(fit.weights), fit.stars
        fit.stars = stars
        assert after < cost(fit.weights) and after < cost(before)
        fit.stars = fitted


@few
@seeds
def test_one_image_is_a_night_of_one(seed):
    data = scene(seed)
    alone, night = measure(data), measure([data], joint=True)
    rows, found = nearest(night, np.c_[alone["x"], alone["y"]], 0.01)
    assert found.mean() > 0.99 and abs(len(night) - len(alone)) <= 0.01 * len(alone)
    sigmas = np.abs(rows["flux"] - alone["flux"]) / alone["flux_err"]
    assert sigmas[found].max() < 0.01
    assert np.mean(rows["flags"] == alone["flags"]) > 0.97


@pytest.mark.parametrize("turn", [np.fliplr, np.transpose])
@few
@seeds
def test_a_mirror_or_a_transpose_changes_little(turn, seed):
    plain, turned = measure(data := scene(seed)), measure(turn(data))
    x, y = plain["x"], plain["y"]
    xy = np.c_[SHAPE[1] - 1 - x, y] if turn is np.fliplr else np.c_[y, x]
    assert unchanged(plain, turned, xy) >= 0.95
    assert abs(len(turned) - len(plain)) <= 0.02 * len(plain) + 1


@few
@seeds
def test_a_small_crop_changes_little(seed):
    plain, cropped = measure(data := scene(seed)), measure(data[3:, :-2])
    inner = plain[(plain["y"] > 12) & (plain["x"] < SHAPE[1] - 12)]
    assert unchanged(inner, cropped, np.c_[inner["x"], inner["y"] - 3]) >= 0.85
