"""The sparse system against the dense one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rca_photutils._detection.cutouts import paste
from rca_photutils._photometry import normal_equations as module
from rca_photutils._photometry import steps


@pytest.fixture
def system(renderer, stars):
    rng = np.random.default_rng(0)
    residual = rng.normal(size=renderer.shape).astype("f4")
    weights = rng.uniform(0.5, 1, renderer.shape).astype("f4")
    design = np.zeros((len(stars), 3, *renderer.shape))
    for star, jacobian in enumerate(renderer.jacobians(stars, renderer.core_half)):
        for term in range(3):
            paste(design[star, term], stars.pixels[[star]], jacobian[[term]])
    design = design.reshape(3 * len(stars), -1)
    plain = module.normal_equations(renderer, stars, residual, weights)
    damped = steps.damped(plain, stars.flux, stars.is_fixed, renderer.fwhm)
    dense = design * weights.ravel() @ design.T
    dense += np.diag(np.einsum("sii->si", damped.diagonal - plain.diagonal).ravel())
    return damped, dense, design @ (weights * residual).ravel()


def test_the_solution(system, monkeypatch):
    equations, dense, gradient = system
    monkeypatch.setattr(module, "TOLERANCE", 1e-12)
    assert len(equations.pairs) > 10
    step = module.solve(equations).ravel()
    is_coupled = np.eye(len(equations.gradient))
    is_coupled[tuple(equations.pairs.T)] = is_coupled[tuple(equations.pairs.T[::-1])] = 1
    near = dense * np.kron(is_coupled, np.ones((3, 3)))
    assert_allclose(step, np.linalg.solve(near, gradient), atol=2e-3)
    # The distant pairs that it leaves out change a step by a small part of its error.
    errors = np.sqrt(np.diag(np.linalg.inv(dense)))
    assert np.max(np.abs(step - np.linalg.solve(dense, gradient)) / errors) < 0.02


def test_errors_include_the_neighbours(system):
    equations, dense, _ = system
    exact = np.diag(np.linalg.inv(dense))[::3]
    assert_allclose(np.linalg.inv(module.marginal_blocks(equations, 6))[:, 0, 0], exact, rtol=0.05)
    assert (exact / np.linalg.inv(equations.diagonal)[:, 0, 0]).max() > 1.5
