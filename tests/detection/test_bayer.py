"""Raw colour frames, drawn with known skies and responses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

from rca_photutils import RCAWarning, build_psf
from rca_photutils._detection.bayer import flatten_bayer
from rca_photutils._io.image import as_image

RESPONSE = np.array([[0.55, 1], [1, 0.4]])
SKY = np.array([[500, 800], [800, 300]])
SHAPE = (401, 363)


def gaussian(offsets, fwhm):
    edges = (offsets + np.array([-0.5, 0.5])[:, None, None]) / (fwhm / 2.355 * np.sqrt(2))
    return np.diff(erf(edges), axis=0)[0] / 2


def starlight(fwhm, n, rng, xy=None):
    x, y = (rng.uniform(8, 355, (n, 2)) if xy is None else xy).T[..., None]
    flux = 10 ** rng.uniform(3, 4.3, (len(x), 1)) * fwhm**2
    return (flux * gaussian(np.arange(SHAPE[0]) - y, fwhm)).T @ gaussian(
        np.arange(SHAPE[1]) - x, fwhm
    )


def tiled(cell):
    return np.tile(cell, (201, 182))[: SHAPE[0], : SHAPE[1]]


def measured_response(flat, light):
    """The slope of each sub-lattice against the true light."""
    planes = [np.s_[y::2, x::2] for y in (0, 1) for x in (0, 1)]
    return [np.polyfit(light[p].ravel(), flat.data[p].ravel(), 1)[0] for p in planes]


@pytest.mark.parametrize(
    "fwhm, n, response, sky",
    [
        (2.5, 100, RESPONSE, SKY),
        (1.5, 100, RESPONSE[::-1], SKY[::-1]),  # undersampled, and GBRG
        (8, 25, RESPONSE[:, ::-1], SKY[:, ::-1]),
        (3, 8, RESPONSE, SKY),
        (3, 60, RESPONSE, np.full((2, 2), 400)),  # the sky shows no pattern
        (3, 60, np.array([[1.3, 1], [1, 0.2]]), SKY),  # red stars
        (3, 60, np.ones((2, 2)), SKY),  # the stars show none
    ],
)
def test_four_colours_become_one(fwhm, n, response, sky):
    rng = np.random.default_rng(n)
    light = starlight(fwhm, n, rng)
    raw = rng.poisson(light * tiled(response) + tiled(sky))
    flat = flatten_bayer(replace(as_image(raw), gain=1.0))
    assert "Bayer" in flat.notes[-1]
    np.testing.assert_allclose(measured_response(flat, light), 1, atol=0.025)
    scaled = (flat.data - light - sky[0, 1 if sky[0, 1] == sky[1, 0] else 0]) / flat.error
    for plane in (np.s_[::2, ::2], np.s_[::2, 1::2], np.s_[1::2, 1::2]):
        assert abs(scaled[plane].mean()) < 0.15
        assert scaled[plane].std() == pytest.approx(1, rel=0.07)
    assert scaled[light > 1000].std() == pytest.approx(1, rel=0.2)


def test_clipped_stars_and_hot_pixels_mislead_nothing():
    rng = np.random.default_rng(1)
    light = starlight(3, 120, rng)
    hot = 9000 * (rng.random(SHAPE) < 0.003)
    raw = rng.poisson(light * tiled(RESPONSE) + tiled(SKY) + hot).clip(0, 4095)
    for saturation in (None, 4095):
        flat = flatten_bayer(replace(as_image(raw), saturation=saturation))
        linear = (light < 3000) & (light > 500) & (hot == 0)
        ratio = (flat.data - 800) / np.where(linear, light, np.nan)
        assert np.nanmedian(ratio[1::2, 1::2]) == pytest.approx(1, abs=0.03)
    assert flat.data[raw == 4095].min() > 0.99 * flat.saturation > 4000


@pytest.mark.parametrize("fwhm", [0.8, 1.3, 3, 9])
@pytest.mark.parametrize("n", [0, 4, 15, 300, "lattice"])
def test_other_images_are_left_alone(fwhm, n):
    rng = np.random.default_rng(2)
    lattice = np.mgrid[20:350:20, 20:350:20].reshape(2, -1).T + 0.2 if n == "lattice" else None
    light = starlight(fwhm, n, rng, lattice) + np.arange(SHAPE[1]) + 300
    odd_columns = tiled([[0, 40], [0, 40]])
    for data in (light, rng.poisson(light), rng.poisson(light) + odd_columns):
        image = as_image(data)
        assert flatten_bayer(image) is image


def test_a_frame_without_stars_says_so():
    raw = np.random.default_rng(0).poisson(tiled(SKY))
    with pytest.warns(RCAWarning, match="too few stars"):
        assert np.ptp(flatten_bayer(as_image(raw)).data[:200].reshape(100, 2, -1).mean((0, 2))) < 1


def test_the_model_of_a_raw_frame_is_the_true_psf():
    rng = np.random.default_rng(3)
    raw = rng.poisson(starlight(2.5, 90, rng) * tiled(RESPONSE) + tiled(SKY))
    psf = build_psf(raw, progress_bar=False).psf
    line = gaussian(np.arange(-6.0, 7)[None], 2.5)
    y, x = np.mgrid[174:187, 174:187]
    truth = line.T @ line
    np.testing.assert_allclose(psf.evaluate(x, y, 1, 180, 180), truth, atol=0.02 * truth.max())


@pytest.mark.parametrize("seed", range(8))
def test_cosmic_rays_among_sharp_stars_are_no_pattern(seed):
    rng = np.random.default_rng(seed)
    data = rng.poisson(starlight(1.5, 60, rng) + 300).astype(float)
    y, x = rng.integers(5, 355, (2, 80))
    data[y, x] += 2e4
    data[y, x + 1] += 4e3
    image = as_image(data)
    assert flatten_bayer(image) is image
