"""What real cameras and pipelines do to a frame, on stars whose truth is known."""

import numpy as np
import pytest
from moffat_fields import draw, lattice, moffat, nearest
from scipy import ndimage

from rca_photutils import build_psf, measure_stars

SIDE = 260


def measure(data):
    return measure_stars(data, progress_bar=False)


@pytest.mark.parametrize("seed", range(3))
def test_resampled_noise_is_no_variation_of_the_psf(seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 199, (800, 2))
    flux = 700 * rng.uniform(0.001, 1, len(xy)) ** -0.8
    data = ndimage.uniform_filter(rng.poisson(draw(200, xy, flux, moffat(2.5)) + 100.0) * 1.0, 2)
    assert sum(measure(data).psf.meta["choices"]["harmonics"]) < 15  # over 30, if it is taken so


def test_a_step_to_an_unlit_strip_leaves_no_rows():
    rng = np.random.default_rng(0)
    xy = lattice(rng, 480, 60)
    data = draw(540, xy, 2e4, moffat(3)) + rng.normal(0, 10, (540, 540))
    data[:, :508] += 400
    table = measure(data).table
    assert nearest(table, xy)[1].all()
    assert np.sum(table["x"] < 500) <= len(xy) + 1


@pytest.mark.parametrize("seed", range(2))
def test_stars_that_differ_from_pixel_to_pixel_keep_their_width(seed):
    rng = np.random.default_rng(seed)
    xy = lattice(rng, SIDE, 18)
    y, x = np.indices((SIDE, SIDE)) % 2
    data = rng.normal(0, 5, (SIDE, SIDE))
    for place, flux in zip(xy, np.geomspace(5e3, 2e5, len(xy)), strict=True):
        # Red and blue stars on a colour camera, whose pattern is right for the average star.
        data += draw(SIDE, [place], flux, moffat(1.6)) * (1 + rng.normal(0, 0.3) * (x + y - 1))
    psf = build_psf(data, progress_bar=False).psf
    assert psf.meta["choices"]["band_limit"] < 1.2
    assert psf.fwhm() == pytest.approx(1.6, rel=0.08)
