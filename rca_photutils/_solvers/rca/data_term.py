"""The objective's data term, as a function of the components.

The nuisance parameters are marginalised, so a change of the components gets no credit for what
a star's flux, centre or sky could absorb.
"""

import numpy as np

from ..._numerics.arrays import REAL, TINY, Array
from ..._numerics.robust import median
from .cosines import smoother
from .estimate import CENTRE, FLUX, NUISANCE, Estimate, Linearisation
from .nuisance import NuisancePrior
from .weights import Weights

BLUR_PX = 0.4  # a pixel's own sigma and the stars' spread of phases, each 0.29, in quadrature
MOST_BLUR = 0.3  # of the PSF's width: a larger error of a centre is beyond the second order
LEAST_WEIGHT = 1e-4  # of the typical sample's, for samples that no star sees


class DataTerm:
    """The normal equations of half the chi-square, for a change of the DCT coefficients."""

    def __init__(
        self, estimate: Estimate, linear: Linearisation, weights: Weights, prior: NuisancePrior
    ) -> None:
        self._estimate = estimate
        self._linear = linear
        self._pixel_weights = weights.pixels
        self._robust = weights.robust
        self.star_weights = weights.stars
        self._flux = estimate.flux.astype(REAL)[:, None]
        self._weighted_flux = weights.stars.astype(REAL)[:, None] * self._flux
        normal = np.empty((len(estimate.flux), NUISANCE, NUISANCE))
        for stars, _ in linear.batches:
            jacobian = linear.jacobian[stars]
            normal[stars] = (jacobian * weights.pixels[stars, None]) @ jacobian.swapaxes(1, 2)
        self._covariance = prior.covariance(normal * (1 + 1e-5 * np.eye(NUISANCE)))
        self._prior_rhs = prior.rhs(estimate.sky)[..., None]
        information = weights.stars * estimate.flux**2 * normal[:, FLUX, FLUX] + 1e-300
        self.shares = information / information.sum()  # each star's, of what is known of the PSF
        x, y = np.median(estimate.centres, 0)
        self._sample_axes = estimate.grid.axes[0] + y, estimate.grid.axes[1] + x  # in a stamp
        self._residual = self._sharpened()

    def rhs(self, coefficients: Array) -> Array:
        """Return minus the gradient, for components that have ``coefficients`` at the stars."""
        total = np.zeros((coefficients.shape[1], *self._estimate.grid.shape), REAL)
        for stars, sampler in self._linear.batches:
            weighted = self._weigh(self._residual[stars], stars, self._prior_rhs[stars])
            total += np.tensordot(coefficients[stars].T.astype(REAL), sampler.adjoint(weighted), 1)
        return total

    def normal(self, coefficients: Array, change: Array) -> Array:
        """Apply the normal matrix to a change of all components."""
        total = np.zeros_like(change)
        for stars, sampler in self._linear.batches:
            mix = coefficients[stars].astype(REAL)
            stamps = sampler.forward(np.tensordot(mix * self._flux[stars], change, 1))
            total += np.tensordot(mix.T, sampler.adjoint(self._weigh(stamps, stars)), 1)
        return total

    def diagonal(self, coefficients: Array) -> Array:
        """Return D, the normal matrix at each sample, were the stars spread over all phases."""
        height, width = self._linear.residual.shape[1:]
        factors = (coefficients**2 * self._weighted_flux * self._flux).T.astype(REAL)
        maps = (factors @ self._pixel_weights).reshape(-1, height, width)
        y, x = self._sample_axes
        rows = smoother(y.clip(0, height - 1), np.arange(height), BLUR_PX)
        columns = smoother(x.clip(0, width - 1), np.arange(width), BLUR_PX)
        floor = LEAST_WEIGHT * median(maps.reshape(len(maps), -1))[:, None, None] + 1e-12
        return np.maximum(rows @ maps @ columns.T, floor).astype(REAL)

    def at_pixels(self, maps: Array) -> Array:
        """Average maps on the grid's samples over each pixel of a typical stamp."""
        height, width = self._linear.residual.shape[1:]
        y, x = self._sample_axes
        rows = smoother(np.arange(height), y, BLUR_PX)
        columns = smoother(np.arange(width), x, BLUR_PX)
        return (rows @ maps @ columns.T).reshape(len(maps), -1)

    def _sharpened(self) -> Array:
        """Return the stars' residuals, plus what they lack because fitted centres follow noise.

        The model is then sharper than the PSF by the centre's variance (Cox & Snell 1968).
        """
        estimate = self._estimate
        curvatures = estimate.grid.curvatures(estimate.components[0])
        variances = np.diagonal(self._covariance, 0, 1, 2)[:, CENTRE]
        variances = variances.clip(0, (MOST_BLUR * estimate.width) ** 2).astype(REAL)
        residual = self._linear.residual.copy()
        for stars, sampler in self._linear.batches:
            amounts = self._flux[stars] * variances[stars] / 2
            residual[stars] += sampler.forward(np.tensordot(amounts, curvatures, 1))
        return residual

    def measured(self, measure: Array, changes: list[Array]) -> tuple[Array, Array, Array]:
        """Apply a linear ``measure`` of the PSF to each star's residual, at unit flux.

        Returns the values, their variances, and what each of the ``changes`` of the PSF would add.
        The measure is made blind to the star's flux and centre.
        """
        values, variances = np.empty((2, len(self._flux)))
        responses = np.empty((len(self._flux), len(changes)))
        for stars, sampler in self._linear.batches:
            weights = self._pixel_weights[stars]
            jacobian = self._linear.jacobian[stars]
            images = sampler.forward(measure).reshape(weights.shape) * self._robust[stars]
            mimicked = self._covariance[stars] @ (jacobian @ images[..., None])
            images -= weights * (mimicked.astype(REAL).swapaxes(1, 2) @ jacobian)[:, 0]
            flux = self._flux[stars, 0].clip(1e-12).astype(float)
            residual = self._residual[stars]
            values[stars] = (images * residual.reshape(weights.shape)).sum(1) / flux
            variances[stars] = (images**2 / (weights + REAL(TINY))).sum(1) / flux**2 + TINY
            back = sampler.adjoint(images.reshape(residual.shape))
            responses[stars] = np.tensordot(back, changes, ((1, 2), (1, 2)))
        return values, variances, responses

    def _weigh(self, stamps: Array, stars: slice, prior_rhs: Array | float = 0.0) -> Array:
        """Multiply by the inverse covariance that marginalising leaves, and by the flux."""
        flat = stamps.reshape(len(stamps), -1)
        jacobian, weights = self._linear.jacobian[stars], self._pixel_weights[stars]
        nuisance = self._covariance[stars] @ (jacobian @ (weights * flat)[..., None] + prior_rhs)
        left = flat - (nuisance.astype(REAL).swapaxes(1, 2) @ jacobian)[:, 0]
        return (left * weights * self._weighted_flux[stars]).reshape(stamps.shape)
