"""The sparse system against the dense one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rca_photutils._detection.cutouts import paste
from rca_photutils._joint.steady import flux_prior
from rca_photutils._photometry import normal_equations as module
from rca_photutils._photometry import steps
from rca_photutils._photometry.errors import statistical_errors
from rca_photutils._photometry.star_list import StarList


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


def pair(renderer, flux, apart_fwhms, change=(0, 0)):
    stars = StarList.at([[20, 20], [20 + apart_fwhms * renderer.fwhm, 20]], np.array(flux))
    residual = renderer.draw(StarList.at(stars.xy, np.array(change)))
    return module.normal_equations(renderer, stars, residual, np.ones_like(residual)), stars


def test_a_split_star_is_as_sure_as_its_brighter_part_alone(renderer):
    equations, stars = pair(renderer, (120, 80), 0.35)
    errors = statistical_errors(equations, stars, renderer.fwhm)
    alone = stars.flux * np.sqrt(equations.diagonal[:, 0, 0])
    assert errors.presence[0] == pytest.approx(alone[0], rel=0.01)
    assert errors.presence[1] < alone[1] / 3 and errors.significance[0] < alone[0] / 3


@pytest.mark.parametrize(("change", "varies"), [(2e3, False), (5e4, True)])
def test_a_faint_neighbour_varies_only_beyond_the_error_of_the_psf(renderer, change, varies):
    equations, stars = pair(renderer, (1e5, 100), 1, (0, change))
    assert flux_prior(equations, stars, renderer.fwhm, 0.0)[1] == 0
    assert (flux_prior(equations, stars, renderer.fwhm, 0.03)[1] == 0) == varies
