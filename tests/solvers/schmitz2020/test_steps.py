import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from rca_photutils._solvers.schmitz2020 import steps
from rca_photutils._solvers.schmitz2020.graphs import Graph, harmonics
from rca_photutils._solvers.schmitz2020.solver import degradation
from rca_photutils._solvers.schmitz2020.starlet import Starlet

STARS, STAMP, GRID = 40, (3, 4), (7, 9)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def term(rng):
    sampler = degradation(STAMP, rng.uniform(-0.5, 0.5, (STARS, 2)) + np.array([1.5, 1]), 2)
    shape = (STARS, *STAMP)
    return steps.DataTerm(sampler, rng.normal(0.5, 1, shape), rng.uniform(0.5, 2, shape))


def misfit(term, components, coefficients):
    return (term.weights * term.residuals(components, coefficients) ** 2).sum() / 2


def whitened_matrix(term, coefficients):
    count = coefficients.shape[1]
    basis = np.eye(count * np.prod(GRID)).reshape(-1, count, *GRID)
    stamps = [term.sampler.forward(steps.combine(coefficients, image)) for image in basis]
    return (np.sqrt(term.weights) * stamps).reshape(len(basis), -1).T


def test_dot(term, rng):
    coefficients, x = rng.normal(size=(STARS, 2)), rng.normal(size=(2, *GRID))
    forward = term.sampler.forward(steps.combine(coefficients, x))
    adjoint = steps.combine_adjoint(coefficients, term.sampler.adjoint(term.data))
    assert_allclose(np.vdot(forward, term.data), np.vdot(x, adjoint))


def test_gradients_match_finite_differences(term, rng):
    a, da = rng.normal(size=(2, STARS, 2))
    s, ds = rng.normal(size=(2, 2, *GRID))
    # Central differences are exact for a quadratic.
    by_s = (misfit(term, s + ds, a) - misfit(term, s - ds, a)) / 2
    by_a = (misfit(term, s, a + da) - misfit(term, s, a - da)) / 2
    gram, target = term.normal_equations(s)
    assert_allclose(np.vdot(term.gradient(s, a), ds), by_s)
    assert_allclose(np.vdot((gram @ a[..., None])[..., 0] - target, da), by_a)


def test_curvature_and_step_bound_match_the_dense_hessian(term, rng):
    coefficients = rng.normal(size=(STARS, 2))
    dense = whitened_matrix(term, coefficients)
    assert_allclose(term.curvature(coefficients).ravel(), (dense**2).sum(0))
    assert 1 <= term.lipschitz(coefficients) / np.linalg.norm(dense, 2) ** 2 <= 1.2


def solved(term, coefficients):
    components, duals = np.zeros((1, *GRID)), steps.Duals()
    for _ in range(40):
        components, duals = steps.update_components(
            term, Starlet(GRID, 2), components, coefficients, duals
        )
    return components


def test_without_sparsity_the_components_are_nonnegative_least_squares(term, monkeypatch):
    monkeypatch.setattr(steps, "THRESHOLD_SIGMAS", 0.0)
    ones = np.ones((STARS, 1))
    _, norm = nnls(whitened_matrix(term, ones), (np.sqrt(term.weights) * term.data).ravel())
    components = solved(term, ones)
    assert components.min() > -1e-3
    assert_allclose(misfit(term, components, ones), norm**2 / 2, rtol=1e-3)


def test_sparsity_removes_pure_noise(term, rng):
    noise = rng.normal(size=term.data.shape) / np.sqrt(term.weights)
    flat = term.sampler.forward(np.full(GRID, 5.0))
    components = solved(
        steps.DataTerm(term.sampler, flat + noise, term.weights), np.ones((STARS, 1))
    )
    assert components.std() < 0.05  # least squares leaves about 0.3


def test_coefficients_find_the_sparse_truth(rng):
    basis = harmonics(rng.uniform(0, 100, (STARS, 2)), 1.0, 0.5)
    truth = np.c_[basis[:, [0, 5]] @ [3, 1], basis[:, [2, 7]] @ [-2, 1]]
    gram = rng.uniform(0.5, 1, (STARS, 1, 1)) * np.array([[1, 0.3], [0.3, 1]])
    target = (gram @ truth[..., None])[..., 0]
    found = steps.update_coefficients(gram, target, [Graph(1, 0.5, basis, 2)] * 2, 0 * truth)
    assert_allclose(found, truth, atol=1e-9)
