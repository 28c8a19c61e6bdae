"""The process on the graph of neighbours, against a dense Gaussian process."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rca_photutils._solvers.rca.kriging import Covariance, Graph, Points, krige, solve_all
from rca_photutils._solvers.rca.turbulence import _likelier

COVARIANCE = Covariance(np.array([np.log(30), 0.2, -0.1]), np.log([[1.0, 0.2]]))


def scattered(rng, count, groups=1):
    places = rng.uniform(0, 100, (count, 2)) @ (1, 1j)
    return Points(places, (places.real > 50).astype(int), rng.integers(groups, size=count))


def dense(points):
    air, chips = np.exp(COVARIANCE.levels[0])
    matrix = air * COVARIANCE.correlation(points.places[None])[..., 0]
    matrix += chips * np.equal.outer(points.chip, points.chip)
    return matrix * np.equal.outer(points.group, points.group)


@given(st.integers(1, 14), st.integers(1, 3), st.integers(0, 99))
def test_with_every_edge_the_graph_factorises_the_covariance(count, groups, seed):
    rng = np.random.default_rng(seed)
    stars, noise = scattered(rng, count, groups), rng.uniform(0.05, 1, count)
    graph = Graph.of_stars(stars, 1 / noise, 14)
    (weights,), (variances,) = krige(graph, COVARIANCE, noise[None])
    whiten = (np.eye(count) - graph.matrix(weights, count)) / np.sqrt(variances + noise)[:, None]
    assert_allclose(whiten @ (dense(stars) + np.diag(noise)) @ whiten.T, np.eye(count), atol=1e-3)


def test_thirty_neighbours_predict_almost_as_well_as_all(rng):
    points = scattered(rng, 320)
    nodes, stars, noise = points[:20], points[20:], rng.uniform(0.01, 0.3, 300)
    covariance = dense(points)
    best = np.linalg.solve(covariance[20:, 20:] + np.diag(noise), covariance[20:, :20])
    least = np.diag(covariance[:20, :20] - covariance[:20, 20:] @ best)
    variances = krige(Graph.joining(nodes, stars, 30), COVARIANCE, noise[None])[1][0]
    assert (variances > 0.999 * least).all() and variances.mean() < 1.05 * least.mean()


@given(st.integers(1, 12))
def test_many_systems_at_once_are_solved_as_lapack_solves_them(size):
    rng = np.random.default_rng(size)
    roots, rhs = rng.normal(size=(5, size, 2 * size)), rng.normal(size=(5, size, 2))
    matrices = roots @ roots.swapaxes(1, 2)
    assert_allclose(solve_all(matrices.T, rhs.T).T, np.linalg.solve(matrices, rhs), atol=1e-9)


def test_fisher_scoring_recovers_the_covariance(rng):
    stars, noise = scattered(rng, 800), np.full((1, 800), 0.01)
    values = np.linalg.cholesky(dense(stars) + 0.06 * np.eye(800)) @ rng.normal(size=800)
    graph = Graph.of_stars(stars, rng.uniform(size=800), 12)
    shape, levels = first = np.log([15.0, 1, 1]), np.array([[-0.5, -3, -4]])
    for _ in range(8):
        shape, levels = _likelier(graph, np.arange(800), values[None], noise, shape, levels, first)
    # A field three lengths wide gives its length to about 25%, and 800 stars the scatter to 7%.
    assert_allclose(shape, COVARIANCE.shape, atol=0.4)
    assert_allclose(np.exp(levels[0, 2]), 0.05, rtol=0.25)
