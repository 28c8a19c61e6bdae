import numpy as np
from numpy.testing import assert_allclose

from rca_photutils._diagnostics.coherence import neighbour_pairs, shared_error


def test_finds_a_smooth_error_under_larger_noise_with_an_honest_uncertainty():
    rng = np.random.default_rng(0)
    xy, sigma = rng.uniform(size=(400, 2)), rng.uniform(0.5, 3, (400, 1))
    pairs, weights = neighbour_pairs(xy, np.zeros(400)), sigma[:, 0] ** -2
    noise = sigma * rng.normal(size=(200, 400, 1))
    null = [shared_error(draw, weights, pairs) for draw in noise]
    assert_allclose(np.std([e.square / e.uncertainty for e in null]), 1, atol=0.15)
    pattern = np.sqrt(2) * 0.5 * np.sin(2 * np.pi * xy[:, :1])
    found = np.mean([shared_error(pattern + draw, weights, pairs).square for draw in noise])
    assert_allclose(np.sqrt(found), 0.5, rtol=0.1)


def test_pairs_stay_within_their_group():
    pairs = neighbour_pairs(np.zeros((5, 2)), np.array([0, 1, 0, 1, 2]))
    assert pairs.tolist() == [[0, 2], [1, 3]]
