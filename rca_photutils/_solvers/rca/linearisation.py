"""The model of each star, and its derivatives by the nuisance parameters: flux, x, y and sky."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import REAL, Array
from ..._numerics.sampling import Sampler, offsets
from .estimate import Estimate

FLUX, CENTRE, SKY = 0, slice(1, 3), 3  # places among the nuisance parameters
NUISANCE = 4
BATCH_PIXELS = 50_000  # stamp pixels at a time, so that the products stay in the cache


@dataclass(frozen=True)
class Linearisation:
    """The model about one estimate."""

    batches: list[tuple[slice, Sampler]]  # runs of stars, each with its F_d
    jacobian: Array  # [star, nuisance parameter, pixel]
    model: Array  # [star, y, x], without the sky
    residual: Array  # [star, y, x]


def linearise(estimate: Estimate, data: Array) -> Linearisation:
    """Draw every star of ``data``, and its slopes."""
    dy, dx = offsets(estimate.centres, data.shape)
    jacobian = np.ones((len(data), NUISANCE, *data.shape[1:]), REAL)
    size = max(BATCH_PIXELS // data[0].size, 1)
    batches = []
    for start in range(0, len(data), size):
        stars = slice(start, start + size)
        sampler = estimate.grid.sampler(dy[stars], dx[stars])
        slopes = estimate.grid.sampler(dy[stars], dx[stars], slope=True)
        psfs = np.tensordot(estimate.coefficients[stars].astype(REAL), estimate.components, 1)
        lines = sampler.rows @ psfs
        jacobian[stars, FLUX] = lines @ sampler.columns.swapaxes(1, 2)
        jacobian[stars, 1] = lines @ slopes.columns.swapaxes(1, 2)
        jacobian[stars, 2] = slopes.rows @ psfs @ sampler.columns.swapaxes(1, 2)
        batches.append((stars, sampler))
    flux = estimate.flux.astype(REAL)[:, None, None]
    jacobian[:, CENTRE] *= -flux[..., None]
    model = jacobian[:, FLUX] * flux
    residual = data - model - estimate.sky.astype(REAL)[:, None, None]
    return Linearisation(batches, jacobian.reshape(len(data), NUISANCE, -1), model, residual)
