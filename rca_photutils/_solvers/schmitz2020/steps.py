"""The two halves of the alternating minimisation of equation 11."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import TINY, Array
from ..._numerics.sampling import Sampler
from .graphs import Graph, keep_largest
from .starlet import Starlet

THRESHOLD_SIGMAS = 3.0  # the usual threshold of starlet denoising
# Each alternation resumes from the last, so neither half needs to converge in one.
COMPONENT_STEPS = 40
COEFFICIENT_STEPS = 100
POWER_STEPS = 8  # enough to come within the margin of the norm
POWER_MARGIN = 1.2  # the power method approaches the norm from below


def combine(coefficients: Array, components: Array) -> Array:
    """Return the PSFs S A of equation 8, ``[star, y, x]``."""
    return np.tensordot(coefficients, components, 1)


def combine_adjoint(coefficients: Array, images: Array) -> Array:
    """Apply the transpose of `combine` as a function of the components."""
    return np.tensordot(coefficients.T, images, 1)


@dataclass(frozen=True)
class DataTerm:
    """The first term of equation 11, on stars of unit flux, each pixel weighted."""

    sampler: Sampler
    data: Array
    weights: Array

    def residuals(self, components: Array, coefficients: Array) -> Array:
        """Return F_d(S A) - Y."""
        return self.sampler.forward(combine(coefficients, components)) - self.data

    def gradient(self, components: Array, coefficients: Array) -> Array:
        """Return the derivative of half the weighted sum of squares by the components."""
        weighted = self.weights * self.residuals(components, coefficients)
        return combine_adjoint(coefficients, self.sampler.adjoint(weighted))

    def curvature(self, coefficients: Array) -> Array:
        """Return the Hessian's diagonal, which is also the variance that noise gives `gradient`."""
        squared = Sampler(self.sampler.rows**2, self.sampler.columns**2)
        return combine_adjoint(coefficients**2, squared.adjoint(self.weights))

    def lipschitz(self, coefficients: Array) -> float:
        """Bound the Hessian's norm, by the power method."""
        hessian = DataTerm(self.sampler, np.zeros_like(self.data), self.weights)
        vector = self.curvature(coefficients)
        for _ in range(POWER_STEPS):
            vector = hessian.gradient(vector / np.linalg.norm(vector), coefficients)
        return POWER_MARGIN * float(np.linalg.norm(vector))

    def normal_equations(self, components: Array) -> tuple[Array, Array]:
        """Return each star's matrix and right-hand side for its own coefficients."""
        sampled = self.sampler.each(components).reshape(len(self.data), len(components), -1)
        weighted = sampled * self.weights.reshape(len(self.data), 1, -1)
        rhs = weighted @ self.data.reshape(len(self.data), -1, 1)
        return weighted @ sampled.swapaxes(1, 2), rhs[..., 0]


@dataclass(frozen=True)
class Duals:
    """The dual variables of the sparsity and positivity terms."""

    details: Array | float = 0.0
    images: Array | float = 0.0


def sparsity_weights(starlet: Starlet, curvature: Array, components: Array) -> Array:
    """Return w of equation 11: a few times the noise that reaches each starlet coefficient.

    The weight falls where the current coefficient stands above its noise, which takes away most
    of the bias of the l1 norm (the reweighting of Candes, Wakin and Boyd 2008).
    """
    weights = THRESHOLD_SIGMAS * starlet.noise(curvature)
    threshold = weights / np.maximum(curvature.mean((1, 2)), TINY)[:, None, None, None]
    return weights / (1 + (starlet.forward(components) / np.maximum(threshold, TINY)) ** 2)


def update_components(
    term: DataTerm, starlet: Starlet, components: Array, coefficients: Array, duals: Duals
) -> tuple[Array, Duals]:
    """Lower equation 11 over S, by the primal-dual splitting of Condat 2013."""
    weights = sparsity_weights(starlet, term.curvature(coefficients), components)
    # Scaling a star's PSF keeps its sign, so equation 12 is applied to an operator of unit norm.
    mixing = coefficients / np.maximum(np.linalg.norm(coefficients, axis=1, keepdims=True), TINY)
    mixing /= np.linalg.norm(mixing, 2)
    # Convergence needs 1 / step >= lipschitz / 2 + dual_step * (sum of the two squared norms).
    lipschitz = term.lipschitz(coefficients)
    step = 2 / (3 * lipschitz)
    dual_step = lipschitz / 2

    details = duals.details + np.zeros_like(weights)
    images = duals.images + np.zeros((len(mixing), *components.shape[1:]))
    for _ in range(COMPONENT_STEPS):
        from_duals = starlet.adjoint(details) + combine_adjoint(mixing, images)
        move = -step * (term.gradient(components, coefficients) + from_duals)
        ahead = dual_step * (components + 2 * move)
        details = np.clip(details + starlet.forward(ahead), -weights, weights)
        images = np.minimum(images + combine(mixing, ahead), 0)
        components = components + move
    return components, Duals(details, images)


def update_coefficients(
    normal: Array, rhs: Array, graphs: list[Graph], coefficients: Array
) -> Array:
    """Lower equation 11 over alpha by projected gradient, a row at a time; return alpha V^T."""
    coefficients = coefficients.copy()
    lipschitz = np.maximum(np.diagonal(normal, axis1=1, axis2=2).max(0), TINY)
    for _ in range(COEFFICIENT_STEPS):
        for k, graph in enumerate(graphs):
            gradient = (normal[:, k] * coefficients).sum(1) - rhs[:, k]
            alpha = (coefficients[:, k] - gradient / lipschitz[k]) @ graph.harmonics
            coefficients[:, k] = graph.harmonics @ keep_largest(alpha, graph.allowed)
    return coefficients
