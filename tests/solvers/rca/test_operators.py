"""Dot tests and finite differences. Tolerances are those of single precision."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft

from rca_photutils._solvers.rca.component_prior import Starlet, annuli
from rca_photutils._solvers.rca.cosines import CosineGrid, cosines
from rca_photutils._solvers.rca.data_term import DataTerm
from rca_photutils._solvers.rca.estimate import linearise
from rca_photutils._solvers.rca.nuisance import NuisancePrior, star_equations

grids = st.builds(CosineGrid, st.tuples(st.floats(6, 30), st.floats(6, 30)), st.floats(0.2, 1.35))
PRIOR = NuisancePrior(1, sky_variance=1e-4)


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype("f4")


@given(grids)
def test_the_transform_is_scipys_cosine_transform(grid):
    image = noise(*grid.shape)
    assert_allclose(grid.to_dct(image), fft.dctn(image, norm="ortho"), atol=3e-4)
    assert_allclose(grid.to_samples(grid.to_dct(image)), image, atol=3e-4)


def test_slopes_of_the_cosines():
    x = np.linspace(-4, 4, 9)
    difference = (cosines(x + 0.01, 10, 12) - cosines(x - 0.01, 10, 12)) / 0.02
    assert_allclose(cosines(x, 10, 12, slope=True), difference, atol=1e-3)


def test_gradients_of_a_gaussian():
    grid = CosineGrid((16.0, 20.0), 0.72)
    y, x = np.meshgrid(*grid.axes, indexing="ij")
    image = grid.gaussian(1.5)
    found = grid.to_samples(grid.gradients(grid.to_dct(image)))
    assert_allclose(found, -np.array([x, y]) / 1.5**2 * image, atol=1e-3)


@given(grids)
def test_the_starlet_is_a_tight_frame_with_its_adjoint(grid):
    starlet = Starlet(grid)
    image = noise(1, *grid.shape)
    coefficients = starlet.forward(image)
    other = noise(*coefficients.shape)
    assert np.vdot(coefficients, other) == pytest.approx(
        np.vdot(image, starlet.adjoint(other)), abs=1e-2
    )
    within = grid.to_samples(grid.to_dct(image) * grid.band)
    assert_allclose(starlet.adjoint(coefficients), within, atol=1e-3)


@given(grids, st.floats(0.5, 5))
def test_annuli_share_out_every_sample(grid, width):
    assert_allclose(annuli(grid, width).sum(0), 1, atol=1e-6)


def test_the_normal_matrix_is_symmetric(estimate, linear, weights, rng):
    normal = partial(DataTerm(estimate, linear, weights, PRIOR).normal, estimate.coefficients)
    a, b = rng.normal(size=(2, *estimate.components.shape)).astype("f4")
    assert np.vdot(a, normal(b)) == pytest.approx(np.vdot(b, normal(a)), rel=1e-3)


def test_the_data_term_is_the_marginal_chi_square(estimate, stamps, linear, weights, rng):
    def objective(components):
        residual = linearise(replace(estimate, components=components), stamps.data).residual
        total = 0
        for star, r in enumerate(residual.reshape(40, -1).astype(float)):
            jacobian = linear.jacobian[star].astype(float)
            w = weights.pixels[star]
            rhs = jacobian @ (w * r)
            step = np.linalg.solve((jacobian * w) @ jacobian.T + PRIOR.precision, rhs)
            total += weights.stars[star] * (w @ r**2 - step @ rhs) / 2
        return total

    data = DataTerm(estimate, linear, weights, PRIOR)
    change = rng.normal(0, 0.01, estimate.components.shape).astype("f4")
    below, here, above = (objective(estimate.components + k * change) for k in (-1, 0, 1))
    slope = -np.vdot(data.rhs(estimate.coefficients), change)
    assert slope == pytest.approx((above - below) / 2, rel=1e-2)
    curvature = np.vdot(change, data.normal(estimate.coefficients, change))
    assert curvature == pytest.approx(above - 2 * here + below, rel=1e-3)


def test_derivatives_by_each_stars_parameters(estimate, stamps, linear, weights):
    def slope(name, direction):
        value = getattr(estimate, name)
        below, above = (
            linearise(replace(estimate, **{name: value + h * direction}), stamps.data)
            for h in (-0.01, 0.01)
        )
        return (below.residual - above.residual).reshape(40, -1) / 0.02

    x, y = np.eye(2)
    slopes = [slope("flux", 1), slope("centres", x), slope("centres", y), slope("sky", 1)]
    assert_allclose(linear.jacobian, np.stack(slopes, 1), atol=1e-3)
    columns = np.stack([*slopes, slope("coefficients", y)], 1)
    normal = (columns * weights.pixels[:, None]) @ columns.swapaxes(1, 2)
    certain = np.zeros((2, stamps.data[0].size), "f4")
    found = star_equations(estimate, linear, weights, stamps.data, certain).normal
    assert_allclose(found, normal, atol=1e-3 * np.abs(normal).max())
