"""The objective's data term, as a function of each star's own parameters."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import REAL, Array
from .estimate import Estimate
from .linearisation import FLUX, NUISANCE, SKY, Linearisation
from .nuisance import FREE, NuisancePrior
from .weights import Weights

MOST_LEVERAGE = 0.8  # the estimate from D passes one where a single star sets a pixel


@dataclass(frozen=True)
class StarEquations:
    """Each star's normal equations for steps in flux, x, y, sky and the varying coefficients."""

    normal: Array
    rhs: Array
    left_out_rhs: Array  # had the components been fitted without the star


def star_equations(
    estimate: Estimate, linear: Linearisation, weights: Weights, data: Array, uncertainty: Array
) -> StarEquations:
    """Linearise about ``estimate``, whose components have changed since ``linear``.

    ``uncertainty`` is the posterior variance ``[component, pixel]`` of the components.
    """
    size = NUISANCE + len(estimate.components) - 1
    products = np.empty((len(data), size + 2, size + 2))
    own = np.zeros((len(data), size))
    for stars, sampler in linear.batches:
        each = sampler.each(estimate.components)
        each = each.reshape(*each.shape[:2], -1)
        flux = estimate.flux[stars, None, None].astype(REAL)
        coefficients = estimate.coefficients[stars].astype(REAL)
        psf = coefficients[:, None] @ each
        residual = data[stars].reshape(psf.shape) - flux * psf - estimate.sky[stars, None, None]

        # A star draws the components towards its own noise, and then seems to confirm them.
        pixel_weights = weights.pixels[stars]
        pull = pixel_weights * (weights.stars[stars, None].astype(REAL) * flux[:, 0] ** 2)
        leverage = pull * (coefficients**2 @ uncertainty)
        pull /= np.hypot(1, leverage / MOST_LEVERAGE)
        left_out = residual[:, 0].astype(REAL) / (1 - pull * (coefficients**2 @ uncertainty))
        in_components = (pull * pixel_weights * left_out**2) @ uncertainty[1:].T
        own[stars, NUISANCE:] = coefficients[:, 1:] * in_components

        parts = [psf, linear.jacobian[stars, FLUX + 1 :], flux * each[:, 1:]]
        columns = np.concatenate([*parts, residual, left_out[:, None]], 1, dtype=REAL)
        columns *= np.sqrt(pixel_weights[:, None])
        products[stars] = columns @ columns.swapaxes(1, 2)
    normal = products[:, :size, :size] * (1 + 1e-5 * np.eye(size))
    return StarEquations(normal, products[:, :size, size], products[:, :size, size + 1] - own)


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
    left_out_rhs: Array
    nuisance_step: Array  # if the coefficients stay
    coupling: Array  # [star, nuisance parameter, component]: its fall as a coefficient rises


def eliminate_nuisance(
    equations: StarEquations, prior: NuisancePrior, sky: Array, star_weights: Array
) -> ReducedEquations:
    """Take the Schur complement of each star's flux, centre and sky."""
    covariance = prior.covariance(equations.normal[:, :NUISANCE, :NUISANCE])
    cross = equations.normal[:, :NUISANCE, NUISANCE:]
    coupling = covariance @ cross
    normal = equations.normal[:, NUISANCE:, NUISANCE:] - cross.swapaxes(1, 2) @ coupling

    def reduced(rhs: Array) -> Array:
        absorbed = np.einsum("nok,no->nk", coupling, rhs[:, :NUISANCE] + prior.rhs(sky))
        return (rhs[:, NUISANCE:] - absorbed) * star_weights[:, None]

    nuisance_rhs = equations.rhs[:, :NUISANCE] + prior.rhs(sky)
    return ReducedEquations(
        normal=normal * star_weights[:, None, None],
        rhs=reduced(equations.rhs),
        left_out_rhs=reduced(equations.left_out_rhs),
        nuisance_step=np.einsum("nop,np->no", covariance, nuisance_rhs),
        coupling=coupling,
    )
