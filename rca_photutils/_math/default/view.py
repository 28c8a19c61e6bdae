"""The stars as the current model sees them: residuals, weights and each star's own freedom."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sampling import Sampler
from .cosines import REAL
from .noise import Noise, learn_noise, pixel_weights, star_weights
from .state import State, chunks, offsets
from .tune import T

SHIFT_PRIOR = 1.0  # pixels; damps the steps of stars that are too faint to centre
LEAST_SNR = 3.0
LEAST_SEEN = 0.05  # share of the PSF's energy that must fall on usable pixels


@dataclass(frozen=True)
class Pixels:
    """The stamps, ready for the solver."""

    data: Array
    stated: Array  # the caller's variance; one where unusable
    usable: Array


@dataclass
class View:
    """The model, linearised about a state."""

    samplers: list[tuple[slice, Sampler]]
    own: Array  # [star, (flux, x, y, sky), pixel]: derivatives by the star's own parameters
    residual: Array  # [star, pixel]
    weights: Array  # [star, pixel], inverse variance after down-weighting
    noise: Noise
    chi2: Array  # per pixel, over the whole stamp
    outliers: Array  # number of pixels that lost most of their weight
    trust: Array  # [star], zero to one
    masked: Array  # [star]; too little of it is seen
    faint: Array  # [star]

    def own_prior(self, sky_variance: float) -> Array:
        """Prior precision of a step in the stars' own parameters."""
        return np.array([1e-12, SHIFT_PRIOR**-2, SHIFT_PRIOR**-2, 1 / sky_variance])

    @property
    def strength(self) -> Array:
        """Each star's weight on a unit-flux PSF's core, before its flux is applied."""
        return np.einsum("np,np,np->n", self.weights, self.own[:, 0], self.own[:, 0]).astype(float)


def look(state: State, pixels: Pixels, last: View | None) -> View:
    """Draw every star, and weigh its residuals."""
    shape, n = pixels.data.shape, len(pixels.data)
    samplers, own = _draw(state, shape)
    model = own[:, 0] * state.flux.astype(REAL)[:, None, None]
    residual = pixels.data - model - state.sky.astype(REAL)[:, None, None]
    (dy, dx), (height, width) = offsets(state.centres, shape), state.grid.extent
    usable = pixels.usable & (abs(dy) <= height / 2)[..., None] & (abs(dx) <= width / 2)[:, None]

    trusted = usable if last is None else usable & (last.trust > 0.5)[:, None, None]
    noise = learn_noise(
        residual, pixels.stated, model, trusted if trusted.any() else usable, last and last.noise
    )
    weights = usable / noise.variance(pixels.stated, model)
    deviates = residual * np.sqrt(weights)
    kept = pixel_weights(deviates)
    squared = deviates**2

    energy = own[:, 0] ** 2
    masked = (energy * usable).sum((1, 2)) <= LEAST_SEEN * np.median(energy.sum((1, 2)))
    plain = weights if last is None else usable / noise.variance(pixels.stated, 0 * model[:, :1, :1])
    faint = state.flux * np.sqrt((energy * plain).sum((1, 2))) < LEAST_SNR
    core = np.abs(own[:, 0]) ** T("corep", 0.75) * usable
    core = np.abs(own[:, 0]) * usable
    core_chi2 = (core * squared).sum((1, 2)) / (core.sum((1, 2)) + 1e-30)
    fit = ~(masked | faint)
    trust = fit * star_weights(core_chi2, fit if fit.any() else ~fit)
    weights *= kept
    return View(
        samplers,
        own.reshape(n, 4, -1),
        residual.reshape(n, -1),
        weights.reshape(n, -1),
        noise,
        squared.sum((1, 2)) / usable.sum((1, 2)).clip(1),
        (kept < 0.25).sum((1, 2)),
        trust,
        masked,
        faint,
    )


def _draw(state: State, shape: tuple[int, ...]) -> tuple[list[tuple[slice, Sampler]], Array]:
    dy, dx = offsets(state.centres, shape)
    own = np.ones((shape[0], 4, *shape[1:]), REAL)
    samplers = []
    for part in chunks(shape):
        sampler = state.grid.sampler(dy[part], dx[part])
        slopes = state.grid.sampler(dy[part], dx[part], slope=True)
        images = np.tensordot(state.coefficients[part].astype(REAL), state.modes, 1)
        lines = sampler.rows @ images
        own[part, 0] = lines @ sampler.columns.swapaxes(1, 2)
        own[part, 1] = lines @ slopes.columns.swapaxes(1, 2)
        own[part, 2] = slopes.rows @ images @ sampler.columns.swapaxes(1, 2)
        samplers.append((part, sampler))
    own[:, 1:3] *= -state.flux.astype(REAL)[:, None, None, None]
    return samplers, own
