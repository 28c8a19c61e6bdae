"""Each star's normal equations, and the prior on its nuisance parameters: flux, centre and sky."""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import REAL, Array
from ..._numerics.robust import RARE_SIGMA
from .design import LEAST_FLUX_RANGE
from .estimate import FLUX, NUISANCE, SKY, Estimate, Linearisation
from .weights import Weights

FIXED = 1e-20  # a variance that holds every star's sky at the common level
TAILS = 15  # Student's degrees of freedom, so that a few bright neighbours do not free all skies
LEAST_EVIDENCE = 3.0  # log odds of 20 to 1, which a sky for each star must reach
MOST_LEVERAGE = 0.8  # the approximate leverage can exceed one where a single star sets a pixel


@dataclass(frozen=True)
class NuisancePrior:
    """A free flux, a damped step of the centre, and a normal distribution of skies to be fitted."""

    shift_px: float
    sky_mean: float = 0.0
    sky_variance: float = FIXED

    @property
    def precision(self) -> Array:
        """The prior's part of a star's normal matrix."""
        return np.diag([1e-12, self.shift_px**-2, self.shift_px**-2, 1 / self.sky_variance])

    def covariance(self, normal: Array) -> Array:
        """Add the prior to each star's normal matrix, and invert."""
        normal = normal + self.precision
        # Unscaled, the precision of a fixed sky would drown the other rows in its rounding.
        scale = np.diagonal(normal, 0, 1, 2)[:, None] ** -0.5
        scale = scale * scale.swapaxes(1, 2)
        return np.linalg.inv(normal * scale) * scale

    def rhs(self, sky: Array) -> Array:
        """Return its part of each star's right-hand side, which draws the sky to the mean."""
        return np.outer(self.sky_mean - sky, [0, 0, 0, 1 / self.sky_variance])

    def learn_sky(
        self, skies: Array, variances: Array, flux: Array, required: bool
    ) -> "NuisancePrior":
        """Choose the skies' distribution by its evidence, given each star's own measurement.

        A flat wing of the PSF looks like a sky in proportion to the flux. The common level is what
        remains at zero flux, and is taken only if the range of fluxes makes it clear. So is a wing.
        """
        if len(skies) < 3:
            return NuisancePrior(self.shift_px)
        design = np.column_stack([np.ones(len(flux)), flux / np.median(flux)])
        residual = skies - np.median(skies)
        for _ in range(3):
            total = variances + _best_variance(residual, variances, required)
            weights = (TAILS + 1) / (TAILS * total + residual**2)
            covariance = np.linalg.inv((design.T * weights) @ design * (1 + 1e-9 * np.eye(2)))
            line = covariance @ (design.T @ (weights * skies))
            residual = skies - design @ line
        faint, bright = np.percentile(flux, [10, 90])
        has_level, has_wing = np.abs(line) > RARE_SIGMA * np.sqrt(np.diag(covariance))
        if has_level and bright >= LEAST_FLUX_RANGE * faint:
            variance = _best_variance(residual, variances, required)
            return replace(self, sky_mean=float(line[0]), sky_variance=variance)
        if has_wing:
            skies = skies - flux * (weights * flux @ skies) / (weights @ flux**2)
        return replace(self, sky_mean=0.0, sky_variance=_best_variance(skies, variances, required))


def _best_variance(offsets: Array, variances: Array, required: bool) -> float:
    candidates = np.median(variances) * np.logspace(-1, 6, 29)
    if not required:
        candidates = np.append(FIXED, candidates)
    total = variances + candidates[:, None]
    evidence = -(np.log(total) + (TAILS + 1) * np.log1p(offsets**2 / (TAILS * total))).sum(1) / 2
    evidence[0] += LEAST_EVIDENCE
    return float(candidates[evidence.argmax()])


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
        sky = estimate.sky[stars, None, None].astype(REAL)
        residual = data[stars].reshape(psf.shape) - flux * psf - sky

        # The components were fitted to this star too, so they hold some of its noise. Its
        # leverage gives the residual that a fit without the star would have left.
        pixel_weights = weights.pixels[stars]
        pull = pixel_weights * (weights.stars[stars, None].astype(REAL) * flux[:, 0] ** 2)
        leverage = pull * (coefficients**2 @ uncertainty)
        damping = 1 / np.sqrt(1 + np.minimum(leverage / MOST_LEVERAGE, 1e15) ** 2)
        left_out = residual[:, 0] / (1 - damping * leverage)
        in_components = (damping * pull * pixel_weights * left_out**2) @ uncertainty[1:].T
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
    free = NuisancePrior(prior.shift_px, sky_variance=1 / FIXED)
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
