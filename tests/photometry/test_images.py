"""The steps that work on whole images."""

import numpy as np
import pytest
from moffat_fields import draw, lattice, moffat
from numpy.testing import assert_allclose
from scipy import ndimage

from rca_photutils._detection.saturation import clipping_level
from rca_photutils._photometry import tiles
from rca_photutils._photometry.search import matched_filter
from rca_photutils._photometry.sky import smooth_sky


def test_tiles_leave_no_seam(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_SIDE", 23)
    rng = np.random.default_rng(0)
    residual, weights = rng.uniform(0.1, 1, (2, 60, 75)).astype("f4")
    kernel = rng.uniform(size=(7, 7))
    scores = matched_filter(residual, weights, kernel)
    assert_allclose(
        scores.gradient, ndimage.correlate(residual * weights, kernel, mode="constant"), 1e-4
    )
    assert_allclose(
        scores.information, ndimage.correlate(weights, kernel**2, mode="constant"), 1e-4
    )


def test_the_sky_is_stiff_where_it_is_empty_and_follows_a_cloud():
    y, x = np.indices((200, 301))
    truth = 0.02 * x + 30 * np.exp(-((x - 60) ** 2 + (y - 100) ** 2) / (2 * 5**2))
    data = (truth + np.random.default_rng(0).normal(size=truth.shape)).astype("f4")
    one = np.ones_like(data)
    sky = ndimage.uniform_filter(data, 9)
    for _ in range(3):
        sky = smooth_sky(sky, data - sky, one, one, 0 * one, fwhm=2.0)
    assert np.abs(sky - truth)[85:115, 45:75].max() < 1  # of 30
    assert (sky - truth)[:, 150:].std() < 0.04  # a mean over 600 pixels would do as well


@pytest.mark.parametrize("flat_error", [0, 0.015])
def test_clipping_is_found_with_no_header(flat_error):
    rng = np.random.default_rng(0)
    xy = lattice(rng, 200, 25)
    stars = draw(200, xy, np.geomspace(500, 1e5, len(xy)), moffat(2.5))
    level = clipping_level(stars.clip(0, 800) * rng.normal(1, flat_error, stars.shape))
    assert 680 < level < 800 * (1 - 3 * flat_error)


@pytest.mark.parametrize("fwhm", [1.0, 3.0, 9.0])
@pytest.mark.parametrize("spread", [1, 100])
def test_unclipped_stars_are_not_taken_for_clipped(fwhm, spread):
    rng = np.random.default_rng(0)
    xy = lattice(rng, 300, 30)
    stars = draw(300, xy, 1e5 * np.geomspace(1, spread, len(xy)), moffat(fwhm))
    assert clipping_level(rng.poisson(stars) / 10) == np.inf
