"""The objective's data term, as a function of each star's own parameters."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import REAL, Array
from .estimate import Estimate
from .linearisation import FLUX, NUISANCE, SKY, Linearisation
from .nuisance import FREE, NuisancePrior
from .weights import Weights


@dataclass(frozen=True)
class StarEquations:
    """Each star's normal equations for steps in flux, x, y, sky and the varying coefficients."""

    normal: Array
    rhs: Array


def star_equations(
    estimate: Estimate, linear: Linearisation, weights: Weights, data: Array
) -> StarEquations:
    """Linearise about ``estimate``, whose components have changed since ``linear``."""
    size = NUISANCE + len(estimate.components) - 1
    products = np.empty((len(data), size + 1, size + 1))
    for stars, sampler in linear.batches:
        each = sampler.each(estimate.components)
        each = each.reshape(*each.shape[:2], -1)
        flux = estimate.flux[stars, None, None].astype(REAL)
        psf = estimate.coefficients[stars, None].astype(REAL) @ each
        residual = data[stars].reshape(psf.shape) - flux * psf - estimate.sky[stars, None, None]
        parts = [psf, linear.jacobian[stars, FLUX + 1 :], flux * each[:, 1:], residual]
        columns = np.concatenate(parts, 1, dtype=REAL)
        columns *= np.sqrt(weights.pixels[stars, None])
        products[stars] = columns @ columns.swapaxes(1, 2)
    normal = products[:, :-1, :-1] * (1 + 1e-5 * np.eye(size))
    return StarEquations(normal, products[:, :-1, -1])


def learn_nuisance_prior(
    prior: NuisancePrior, equations: StarEquations, estimate: Estimate, used: Array, required: bool
) -> NuisancePrior:
    """Measure the sky of each ``used`` star freely, and learn how the skies are spread."""
    free = NuisancePrior(prior.shift_px, sky_variance=FREE)
    covariance = free.covariance(equations.normal[used, :NUISANCE, :NUISANCE])[:, SKY]
    skies = estimate.sky[used] + (covariance * equations.rhs[used, :NUISANCE]).sum(1)
    return prior.learn_sky(skies, covariance[:, SKY], np.abs(estimate.flux[used]) + 1e-12, required)


@dataclass(frozen=True)
class ReducedEquations:
    """The same for the coefficients alone, and how the nuisance parameters follow them."""

    normal: Array  # [star, component, component], times the star's robust weight
    rhs: Array
    nuisance_step: Array  # if the coefficients stay
    coupling: Array  # [star, nuisance parameter, component]: its fall as a coefficient rises


def eliminate_nuisance(
    equations: StarEquations, prior: NuisancePrior, sky: Array, star_weights: Array
) -> ReducedEquations:
    """Take the Schur complement of each star's flux, centre and sky."""
    covariance = prior.covariance(equations.normal[:, :NUISANCE, :NUISANCE])
    cross = equations.normal[:, :NUISANCE, NUISANCE:]
    rhs = equations.rhs[:, :NUISANCE] + prior.rhs(sky)
    solved = covariance @ np.concatenate([cross, rhs[..., None]], 2)
    absorbed = cross.swapaxes(1, 2) @ solved
    weight = star_weights[:, None]
    return ReducedEquations(
        normal=(equations.normal[:, NUISANCE:, NUISANCE:] - absorbed[..., :-1]) * weight[..., None],
        rhs=(equations.rhs[:, NUISANCE:] - absorbed[..., -1]) * weight,
        nuisance_step=solved[..., -1],
        coupling=solved[..., :-1],
    )
