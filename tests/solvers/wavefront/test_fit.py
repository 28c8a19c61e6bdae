"""The stars' equations, and what is learnt from them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rca_photutils._solvers.wavefront import parameters as p
from rca_photutils._solvers.wavefront.cores import Cores, StarEquations, fit_cores
from rca_photutils._solvers.wavefront.fit import OpticsFit, Posterior, descend
from rca_photutils._solvers.wavefront.grid import PeriodicGrid
from rca_photutils._solvers.wavefront.imaging import Telescope
from rca_photutils._solvers.wavefront.prior import Prior, simple_prior

STARS = 40
GRID = PeriodicGrid.covering(5, 0.8, 1.03)
PRIOR = simple_prior(0.8, columns=3)


def observed():
    """Return stars of unit noise, their columns, and the true weights, fluxes and spectra."""
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(STARS), rng.uniform(-1, 1, (STARS, 2))])
    weights = PRIOR.mean.copy()
    weights[:, :5] = rng.normal(0, 0.02, (3, 5))
    weights[0, p.FOCUS] = 0.08
    spectra = Telescope(GRID, weights[0], fine=False).spectra(columns @ weights)
    dy, dx = np.arange(-5, 6) - rng.uniform(-0.5, 0.5, (2, STARS, 1))
    flux = rng.uniform(300, 900, STARS)
    data = flux[:, None, None] * (GRID.basis(dy) @ spectra @ GRID.basis(dx).swapaxes(1, 2))
    data = rng.normal(data).astype("f4")
    return Cores(data, np.ones_like(data), dy, dx), columns, weights, flux, spectra


def test_fluxes_and_centres_are_found_from_a_poor_guess():
    cores, _, _, flux, spectra = observed()
    fitted = fit_cores(replace(cores, dx=cores.dx + 0.5, dy=cores.dy - 0.3), GRID, spectra, steps=6)
    moved = fitted.cores.dx - cores.dx, fitted.cores.dy - cores.dy
    assert_allclose(moved, 0, atol=0.03)  # each star's SNR is over 100
    assert_allclose(fitted.flux, flux, rtol=0.03)
    assert fitted.chi2 / (STARS * (121 - 3)) == pytest.approx(1, abs=0.06)


def test_the_right_hand_side_is_the_slope_of_chi_square():
    cores, columns, weights, _, _ = observed()
    weights[:, :5] += 0.003
    fit = OpticsFit.of(cores, columns, weights, PRIOR, grid=GRID)
    equations = Posterior(fit.star_equations(), columns, weights, replace(PRIOR, mean=weights))
    rhs = equations.rhs / equations.scale
    numeric = []
    for place in zip(*equations.index, strict=True):
        step = np.zeros_like(weights)
        step[place] = 1e-3
        up, down = (
            OpticsFit.of(fit.match.cores, columns, weights + s, PRIOR, grid=GRID)
            for s in (step, -step)
        )
        numeric.append((down.match.chi2 - up.match.chi2) / 4e-3)
    # Most stars' derivatives are interpolated between the anchors', to about a percent.
    assert np.linalg.norm(rhs - numeric) < 0.02 * np.linalg.norm(numeric)


def test_a_fit_ends_within_its_stated_errors_of_the_truth():
    cores, columns, truth, _, _ = observed()
    start = truth + 0.01 * (PRIOR.variance > 0)
    fit = descend(OpticsFit.of(cores, columns, start, PRIOR), 20, 0.01)
    posterior = Posterior(fit.star_equations(), columns, fit.weights, PRIOR)
    error = (fit.weights - truth)[posterior.index] / posterior.scale
    assert 0.4 < error @ posterior.normal @ error / len(error) < 1.8  # chi-square of 25 numbers


def test_the_learnt_strength_is_that_of_greatest_evidence():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(30, 20))
    data = design @ rng.normal(0, 0.3, 20) + rng.normal(size=30)
    zeros = np.zeros((20, 1))
    stars = StarEquations(np.ones((30, 1, 1)), data[:, None], np.array([0]), None, None)
    prior = Prior(zeros, zeros, np.ones((1, 20, 1)), np.ones(1))
    for _ in range(30):
        posterior = Posterior(stars, design, zeros, prior)
        prior = prior.learnt(posterior.peak, posterior.dof)

    def cost(strength):
        covariance = np.eye(30) + strength * design @ design.T
        return data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]

    assert prior.strengths[0] == pytest.approx(min(np.geomspace(0.01, 1, 300), key=cost), rel=0.02)
