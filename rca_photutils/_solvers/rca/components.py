"""One half of the alternation: the components, at fixed coefficients."""

from dataclasses import replace

import numpy as np

from ..._numerics.arrays import REAL, Array
from .band_limit import flux_ripples
from .component_prior import ComponentPrior
from .data_term import DataTerm
from .estimate import Estimate

STEPS = 6  # of conjugate gradients at most; the preconditioner is close to the inverse
LEAST_DECREASE = 0.02  # of chi-square per star; the next step would be below the tolerance
LEAST_GAIN = 0.8  # of the weak prior in `lost_moments`, which still holds what no star sees


class Gauge:
    """The changes that a star's flux and centre mimic, which the components may not make."""

    def __init__(self, estimate: Estimate, mean_psf: Array, prior: ComponentPrior) -> None:
        grid = estimate.grid
        count = len(estimate.components)
        mimicked = np.concatenate([mean_psf[None], grid.gradients(mean_psf)])
        held = np.concatenate([mimicked, flux_ripples(grid)])
        held = grid.to_samples(held * grid.band)
        # Hold the scale where the stars measure it. Held at the core, the prior would shrink the
        # wings and the fluxes would rise to match, which leaves the PSF too sharp.
        held[0] /= prior.sigma[0] ** 2
        held /= np.linalg.norm(held, axis=(1, 2), keepdims=True) + REAL(1e-30)
        self.prior = prior
        self.held = held.reshape(len(held), -1)
        self.moves = np.stack([prior.covariance(image).reshape(count, -1) for image in held], 1)
        self.inverse = np.linalg.pinv((self.moves @ self.held.T).astype(float), 1e-7).astype(REAL)
        self.overlaps = grid.to_samples(estimate.components).reshape(count, -1) @ self.held.T
        self.overlaps[:, len(mimicked) :] = 0

    def precondition(self, rhs: Array, overlaps: Array | float = 0.0) -> tuple[Array, Array]:
        """Apply the covariance to ``rhs``, less the part that would break the gauge.

        Returns the result, which has these ``overlaps`` with the held images, and the rhs left.
        """
        move = self.prior.covariance(rhs)
        excess = move.reshape(len(move), -1) @ self.held.T - overlaps
        multipliers = excess[:, None] @ self.inverse
        move = move - (multipliers @ self.moves).reshape(move.shape)
        return move, rhs - (multipliers @ self.held).reshape(move.shape)


def fit_components(estimate: Estimate, data: DataTerm, rhs: Array, gauge: Gauge) -> Estimate:
    """Move the components to the posterior's peak: a Wiener filter, then conjugate gradients."""
    grid = estimate.grid
    diagonal = gauge.prior.sigma**-2
    old = grid.to_samples(estimate.components)
    rhs = grid.to_samples(grid.band * rhs)
    # Photon noise varies across the core, so in units of its noise a component has detail beyond
    # the band limit. Filtered out, that would widen the PSF, so it gets the top band's gain.
    sigma = gauge.prior.sigma
    kept = gauge.prior.gains[:, -1] * sigma * grid.to_samples(~grid.band * grid.to_dct(old / sigma))
    overlaps = gauge.overlaps - kept.reshape(len(kept), -1) @ gauge.held.T
    new, dual = gauge.precondition(diagonal * old + rhs, overlaps)
    residual = rhs - _normal(estimate, data, kept + new - old) - (dual - diagonal * new)
    new += kept + conjugate_gradients(estimate, data, gauge, residual)
    return replace(estimate, components=grid.band * grid.to_dct(new))


def conjugate_gradients(estimate: Estimate, data: DataTerm, gauge: Gauge, residual: Array) -> Array:
    """Apply the inverse of the normal matrix plus the prior's precision, on the grid's samples.

    That precision is the inverse of `ComponentPrior.covariance`, less D. The inverse is never
    formed: each direction is the covariance times a ``dual``, which is carried beside it.
    """
    diagonal = gauge.prior.sigma**-2
    solution = direction = dual = np.zeros_like(residual)
    last_size = np.inf
    for _ in range(STEPS):
        move, residual = gauge.precondition(residual)
        size = float(np.vdot(move, residual))
        direction = move + size / last_size * direction
        dual = residual + size / last_size * dual
        response = _normal(estimate, data, direction) + dual - diagonal * direction
        curvature = float(np.vdot(direction, response))
        if not (size > 0 and curvature > 0):
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * response
        last_size = size
        if size**2 / curvature < LEAST_DECREASE * len(estimate.flux):
            break
    return solution


def _normal(estimate: Estimate, data: DataTerm, samples: Array) -> Array:
    grid = estimate.grid
    change = grid.band * grid.to_dct(samples)
    return grid.to_samples(grid.band * data.normal(estimate.coefficients, change))


def principal_mixing(estimate: Estimate, shares: Array, precision: Array) -> Array:
    """Find the mixing ``[old, new]`` that makes the varying components orthogonal.

    The strongest comes first, and their coefficients become white.
    """
    varying = estimate.coefficients[:, 1:] - shares @ estimate.coefficients[:, 1:]
    covariance = (varying.T * shares) @ varying + np.diag(shares @ estimate.variances[:, 1:] + 1e-9)
    root = np.linalg.cholesky(covariance)
    images = estimate.grid.to_samples(estimate.components[1:]) * np.sqrt(precision)
    images = root.T @ images.reshape(len(root), precision.size)
    return root @ np.linalg.eigh(images @ images.T)[1][:, ::-1]


def mix_components(estimate: Estimate, mixing: Array, shares: Array) -> Estimate:
    """Apply a mixing, and move the coefficients' means to the mean PSF. No star's PSF changes."""
    whole = np.eye(len(mixing) + 1)
    whole[1:, 0] = shares @ estimate.coefficients[:, 1:]
    whole[1:, 1:] = mixing
    inverse = np.linalg.inv(whole).T
    return replace(
        estimate,
        components=np.tensordot(whole.T.astype(REAL), estimate.components, 1),
        coefficients=estimate.coefficients @ inverse,
        variances=estimate.variances @ inverse**2,
    )


def moment_images(estimate: Estimate, width: float) -> Array:
    """Return the DCTs of three unit images. Their overlap with a change gives its T, e1 and e2."""
    grid = estimate.grid
    y, x = np.meshgrid(*grid.axes, indexing="ij")
    window = grid.gaussian(width)
    light = window * grid.to_samples(estimate.components[0])
    terms = np.array([x**2 + y**2, x**2 - y**2, 2 * x * y])
    terms -= (terms * light).sum((1, 2), keepdims=True) / (light.sum() or 1)  # blind to the flux
    images = grid.band * grid.to_dct((window * terms).astype(REAL))
    return images / (np.linalg.norm(images, axis=(1, 2), keepdims=True) + REAL(1e-30))


def lost_moments(estimate: Estimate, data: DataTerm, prior: ComponentPrior) -> tuple[Array, Array]:
    """Return the size and ellipticity ``[component, moment]`` that the prior took away.

    The prior shrinks each starlet coefficient alone, and a moment adds up hundreds of those small
    losses. They are measured by the step to a fit under a weak prior. Also returns the noise that
    restoring them adds.
    """
    grid = estimate.grid
    weak = replace(prior, gains=np.maximum(prior.gains, LEAST_GAIN))
    gauge = Gauge(estimate, estimate.components[0], weak)
    rhs = grid.to_samples(grid.band * data.rhs(estimate.coefficients))
    step = grid.to_dct(conjugate_gradients(estimate, data, gauge, rhs))
    moments = moment_images(estimate, estimate.width)
    added = replace(prior, gains=weak.gains - prior.gains)
    variances = [(added.covariance(each) * each).sum((1, 2)) for each in grid.to_samples(moments)]
    return np.tensordot(step, moments, ((1, 2), (1, 2))), np.sqrt(np.transpose(variances).clip(0))
