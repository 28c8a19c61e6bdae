"""Mirroring or transposing an image changes nothing but rounding."""

import numpy as np
import pytest
from numpy.random import default_rng

from rca_photutils._detection.bayer import flatten_bayer
from rca_photutils._detection.mesh import cell_levels, enlarge, sparse_sample
from rca_photutils._detection.shapes import measure, moment_noise
from rca_photutils._detection.sources import detect_sources
from rca_photutils._io.image import as_image
from rca_photutils._photometry.exposure import prepare
from rca_photutils._photometry.wing_profile import Rings
from rca_photutils._simulation.night import SKY, expose

pytestmark = pytest.mark.parametrize("turn", [np.fliplr, np.flipud, np.transpose])
SEEDS = range(4)
NOISE = np.sqrt(SKY)


def field(seed, fwhm=3.0, flux=(3e3, 3e5)):
    """Stars on a sloping sky. The seed sets which sides are odd."""
    rng = default_rng(seed)
    shape = 2 * rng.integers(130, 220, 2) + divmod(seed, 2)
    xy = rng.uniform(0, 1, (60, 2)) * shape[::-1]
    y, x = np.indices(shape)
    return expose(xy, np.geomspace(*flux, 60), tuple(shape), fwhm, rng) + 0.03 * x + 0.01 * y


def turned_xy(xy, turn, shape):
    if turn is np.transpose:
        return xy[:, ::-1]
    is_flipped = np.array([turn is np.fliplr, turn is np.flipud])
    return np.where(is_flipped, np.subtract(shape[::-1], 1) - xy, xy)


@pytest.mark.parametrize("seed", range(12))
def test_meshes_and_samples(turn, seed):
    rng = default_rng(seed)
    image = rng.normal(size=rng.integers(1, 400, 2)).astype("f4")
    image[: len(image) // 2, : image.shape[1] // 3] = np.nan
    side = rng.uniform(10, 140)
    sky, other = (enlarge(cell_levels(a, side, 2), a.shape, True) for a in (image, turn(image)))
    np.testing.assert_allclose(turn(sky), other, atol=1e-5)
    sample, other = (a[sparse_sample(a, 20)] for a in (image, turn(image)))
    np.testing.assert_array_equal(turn(sample), other)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("stars", [(3.0, (3e3, 3e5)), (12.0, (1e4, 2e4))], ids=["sharp", "binned"])
def test_sources(turn, seed, stars):
    data = field(seed, *stars)
    found, other = (detect_sources(as_image(a), None) for a in (data, turn(data)))
    np.testing.assert_array_equal(turned_xy(found.peaks.xy, turn, data.shape), other.peaks.xy)
    np.testing.assert_allclose(found.peaks.snr, other.peaks.snr, 1e-4)
    assert found.seeing.fwhm_px == pytest.approx(other.seeing.fwhm_px, 1e-4)
    noises = [moment_noise(each.image, 3 * each.seeing.window) for each in (found, other)]
    assert noises[0] == pytest.approx(noises[1], 1e-4)
    shapes = [
        measure(each.image, each.peaks.xy * 1.0, each.seeing.window) for each in (found, other)
    ]
    np.testing.assert_allclose(*(np.abs(each.moments) for each in shapes), atol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_artefacts_and_saturation(turn, seed):
    data = field(seed, flux=(3e3, 3e6))
    y, x = np.indices(data.shape)
    across = ((x - 100 + 1j * (y - 140)) * np.exp(1j * (seed + 0.4))).imag
    data += NOISE * (8 * np.exp(-(across**2) / 4) + 9 * ((x == 70) & (y > 90)) + 2 * (x > 180))
    data[data > 5e4] = np.nan if seed % 2 else 5e4
    one, other = (prepare(as_image(a)).without_artefacts() for a in (data, turn(data)))
    assert len(one.artefacts.counts) >= 3 and one.is_saturated.any()
    np.testing.assert_array_equal(turn(one.is_saturated), other.is_saturated)
    np.testing.assert_array_equal(turn(one.artefacts.mask), other.artefacts.mask)
    np.testing.assert_allclose(turn(one.data), other.data, 1e-5, 1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_raw_colour_frame(turn, seed):
    data = field(seed)
    y, x = np.indices(data.shape) % 2
    data *= np.array([[0.7, 1], [1, 0.5]])[y, x]
    one, other = (flatten_bayer(as_image(a)) for a in (data, turn(data)))
    assert one.notes
    np.testing.assert_allclose(turn(one.data), other.data, 1e-5)
    np.testing.assert_allclose(turn(one.error), other.error, 1e-4)


def test_the_rings_about_a_star(turn):
    rings = Rings.between(6.3, 50)
    image = default_rng(0).normal(size=(2 * rings.half + 1,) * 2).astype("f4")
    np.testing.assert_allclose(rings.levels(image), rings.levels(turn(image).copy()), atol=1e-6)
