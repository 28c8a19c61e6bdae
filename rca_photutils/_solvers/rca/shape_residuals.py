"""How each star's width and shear differ from the model's, by adaptive moments to first order."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import REAL, Array
from .components import moment_images
from .data_term import DataTerm
from .estimate import Estimate


@dataclass(frozen=True)
class Widening:
    """How to measure a change of the mean PSF's shape, and how to make one. All are DCTs."""

    measures: Array  # of the relative width, and of both shears
    blurs: Array  # each changes one of those by one, to first order
    detail: Array  # the mean PSF's finest structure, as large as that PSF and of no width

    @classmethod
    def of(cls, estimate: Estimate) -> "Widening":
        """Linearise the adaptive second moments, and scale them by a stretch of the mean PSF."""
        grid, mean = estimate.grid, estimate.components[0]
        light, width = grid.to_samples(mean).clip(0), estimate.width
        for _ in range(6):  # a Gaussian window matches the PSF if it halves the second moment
            seen = grid.gaussian(width) * light
            width = np.sqrt((seen * grid.radius**2).sum() / (seen.sum() or 1))
            width = float(np.clip(width, estimate.width / 2, 2 * estimate.width))
        moments = moment_images(estimate, width)
        y, x = np.meshgrid(*grid.axes, indexing="ij")
        gradients = grid.gradients(mean)
        by_x, by_y = grid.to_samples(gradients)
        stretch = grid.band * grid.to_dct((-x * by_x - y * by_y).astype(REAL)) - 2 * mean
        measures = moments / (np.vdot(moments[0], stretch) or 1)
        xx, yy = grid.curvatures(mean)
        blurs = np.array([xx + yy, xx - yy, 2 * grid.gradients(gradients[0])[1]])
        blurs /= np.vdot(measures[0], blurs[0]) or 1
        detail = grid.curvatures(blurs[0]).sum(0)
        detail -= np.vdot(measures[0], detail) * blurs[0]
        return cls(measures, blurs, detail * np.linalg.norm(mean) / (np.linalg.norm(detail) or 1))

    def by(self, changes: Array) -> Array:
        """Return the fraction by which each of ``[change, y, x]`` widens the mean PSF."""
        return np.tensordot(changes, self.measures[0])


@dataclass(frozen=True)
class ShapeResiduals:
    """Each star's moments ``[moment, star]``, in units of `Widening.blurs`."""

    measured: Array
    noise: Array  # variance
    responses: Array  # [moment, star, component]
    aliasing: Array  # [star], the width that `Widening.detail` seems to add at its pixel phase
    weights: Array  # [star], robust

    @classmethod
    def of(
        cls, fitted: Estimate, components: Array, data: DataTerm, widening: Widening
    ) -> "ShapeResiduals":
        """Prepare to compare with new ``components``. ``data`` has the residuals of ``fitted``."""
        rows = []
        for measure, blur in zip(widening.measures, widening.blurs, strict=True):
            values, noise, responses = data.measured(
                measure, [blur, widening.detail, *fitted.components, *components]
            )
            gain = np.maximum(responses[:, 0], 1e-6)  # it is zero for a masked core
            old, new = np.split(responses[:, 2:] / gain[:, None], 2, axis=1)
            values = values / gain + (old * fitted.coefficients).sum(1)
            rows.append((values, noise / gain**2, new, responses[:, 1] / gain))
        measured, noise, responses, aliasing = map(np.array, zip(*rows, strict=True))
        return cls(measured, noise, responses, aliasing[0], data.star_weights)

    def against(self, coefficients: Array, variances: Array) -> tuple[Array, Array]:
        """Return each star's excess over a model with these coefficients, and its variance."""
        excess = self.measured - (self.responses * coefficients).sum(2)
        return excess, self.noise + (self.responses**2 * variances).sum(2)
