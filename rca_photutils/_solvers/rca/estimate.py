"""The unknowns of the fit, and the model of each star that they give."""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import CACHE_SAMPLES, REAL, Array, batches
from ..._numerics.sampling import Sampler, offsets
from .cosines import CosineGrid

LEAST_WINDOW_PX = 0.8  # a narrower window would lock onto pixel centres
CORE_WIDTHS = 2.5  # a window this many times wider than a Gaussian PSF keeps 86% of its light
FLUX, CENTRE, SKY = 0, slice(1, 3), 3  # places among a star's nuisance parameters
NUISANCE = 4  # their number


@dataclass(frozen=True)
class Estimate:
    """The current values. Component 0 is the mean PSF, and its coefficient is one."""

    grid: CosineGrid
    width: float  # sigma in pixels of the Gaussian that best matches the PSF
    components: Array  # S, as DCT coefficients [component, y, x]
    coefficients: Array  # A, [star, component]
    variances: Array  # of the coefficients
    centres: Array  # [star, (x, y)] within the stamp
    flux: Array
    sky: Array

    @property
    def window_px(self) -> float:
        """The width, as the sigma of a window."""
        return max(self.width, LEAST_WINDOW_PX)

    @property
    def core_window(self) -> Array:
        """A window under which to look for signal, since the wings add only noise."""
        return self.grid.gaussian(CORE_WIDTHS * self.window_px)

    def with_empty_components(self, coefficients: Array) -> "Estimate":
        """Append components of zero that have ``coefficients`` at the stars."""
        return replace(
            self,
            components=np.pad(self.components, [(0, coefficients.shape[1]), (0, 0), (0, 0)]),
            coefficients=np.hstack([self.coefficients, coefficients]),
            variances=np.hstack([self.variances, np.zeros_like(coefficients)]),
        )

    def keeping(self, kept: Array) -> "Estimate":
        """Keep only the components that a mask names."""
        return replace(
            self,
            components=self.components[kept],
            coefficients=self.coefficients[:, kept],
            variances=self.variances[:, kept],
        )


@dataclass(frozen=True)
class Linearisation:
    """The stars' model, and its derivatives by their nuisance parameters: flux, x, y and sky."""

    batches: list[tuple[slice, Sampler]]  # runs of stars, each with its F_d
    jacobian: Array  # [star, nuisance parameter, pixel]
    residual: Array  # [star, y, x]

    def light(self, flux: Array, stars: Array | slice) -> Array:
        """Return the positive part of some stars' model, ``[star, y, x]``, without the sky."""
        model = self.jacobian[stars, FLUX] * flux[stars, None].astype(REAL)
        return np.maximum(model, 0).reshape(-1, *self.residual.shape[1:])


def linearise(estimate: Estimate, data: Array) -> Linearisation:
    """Draw every star of ``data``, and its slopes."""
    dy, dx = offsets(estimate.centres, data.shape)
    jacobian = np.empty((len(data), NUISANCE, *data.shape[1:]), REAL)
    residual = np.empty(data.shape, REAL)
    runs = []
    for stars in batches(len(data), CACHE_SAMPLES // data[0].size):
        sampler = estimate.grid.sampler(dy[stars], dx[stars])
        slopes = estimate.grid.sampler(dy[stars], dx[stars], slope=True)
        flux, sky = (each[stars, None, None].astype(REAL) for each in (estimate.flux, estimate.sky))
        psfs = np.tensordot(estimate.coefficients[stars].astype(REAL), estimate.components, 1)
        lines = sampler.rows @ psfs
        jacobian[stars, FLUX] = lines @ sampler.columns.swapaxes(1, 2)
        jacobian[stars, 1] = -flux * (lines @ slopes.columns.swapaxes(1, 2))
        jacobian[stars, 2] = -flux * (slopes.rows @ psfs @ sampler.columns.swapaxes(1, 2))
        jacobian[stars, SKY] = 1
        residual[stars] = data[stars] - flux * jacobian[stars, FLUX] - sky
        runs.append((stars, sampler))
    return Linearisation(runs, jacobian.reshape(len(data), NUISANCE, -1), residual)
