import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import convolve

from rca_photutils._solvers.schmitz2020.starlet import Starlet

SHAPES = [(9, 13), (5, 5), (20, 7)]


def matrix(starlet, shape):
    pixels = np.eye(np.prod(shape))
    return starlet.forward(pixels.reshape(-1, *shape)).reshape(len(pixels), -1).T


@pytest.mark.parametrize("shape", SHAPES)
def test_dot(shape):
    rng, starlet = np.random.default_rng(0), Starlet(shape, 3)
    x, y = rng.normal(size=(2, *shape)), rng.normal(size=(2, 3, *shape))
    assert_allclose(np.vdot(starlet.forward(x), y), np.vdot(x, starlet.adjoint(y)))


def test_is_the_a_trous_algorithm():
    image = smooth = np.random.default_rng(0).normal(size=(21, 25))
    for scale, details in enumerate(Starlet(image.shape, 3).forward(image[None])[0]):
        taps = np.zeros(4 * 2**scale + 1)
        taps[:: 2**scale] = [1, 4, 6, 4, 1]
        smoother = convolve(smooth, np.outer(taps, taps) / 256, mode="reflect")
        assert_allclose(details, smooth - smoother, atol=1e-12)
        smooth = smoother


@pytest.mark.parametrize("shape", SHAPES)
def test_norm_and_noise_match_the_dense_matrix(shape):
    starlet = Starlet(shape, 3)
    dense, variance = matrix(starlet, shape), np.random.default_rng(0).uniform(size=(1, *shape))
    assert np.linalg.norm(dense, 2) <= 1 + 1e-12
    assert_allclose(starlet.noise(variance).ravel() ** 2, dense**2 @ variance.ravel(), atol=1e-12)
