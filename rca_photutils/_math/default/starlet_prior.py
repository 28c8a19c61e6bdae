"""The components' prior: sparse in starlets, with weights learnt from local energy.

This stands for the term ``||w * Phi s||_1`` of the paper's objective (section 3.3). A quadratic
penalty whose weights are the inverse of each band's local energy acts as a Wiener filter: it
empties the wings of noise as a threshold would, but does not eat into weak components.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .band_limit import Spectrum
from .cosines import REAL, CosineGrid
from .tune import T

BANDS = 6
BAND_SPACING = 0.65  # between octaves and equal steps: the fine bands hold most of the modes
ANNULUS_GROWTH = 1.35
LEAST_SNR = 0.05  # caps the penalty, since less energy than this cannot be told from none
POOLING = 20.0  # independent samples that the other components' energy counts for


@dataclass(frozen=True)
class Starlet:
    """Phi: an isotropic, undecimated wavelet frame. It is tight, so its adjoint inverts it."""

    grid: CosineGrid
    filters: Array  # [band, y mode, x mode]

    @classmethod
    def below(cls, grid: CosineGrid, limit: float) -> "Starlet":
        """Split the frequencies up to ``limit`` into overlapping bands."""
        bands = T("J", BANDS)
        place = (bands - 1) * np.minimum(grid.frequency / limit, 1) ** T("bs", BAND_SPACING)
        distance = np.minimum(np.abs(place - np.arange(bands)[:, None, None]), 1)
        return cls(grid, np.sin(np.pi / 2 * (1 - distance)).astype(REAL))

    def forward(self, modes: Array) -> Array:
        """Coefficients ``[component, band, y, x]``."""
        return self.grid.to_nodes(modes[:, None] * self.filters)

    def adjoint(self, coefficients: Array) -> Array:
        """Modes ``[component, y, x]``."""
        return np.einsum("kjyx,jyx->kyx", self.grid.to_modes(coefficients), self.filters)

    def scale(self, modes: Array, factors: Array) -> Array:
        """Multiply each starlet coefficient by a factor."""
        return self.adjoint(self.forward(modes) * factors)


@dataclass(frozen=True)
class ComponentPrior:
    """A Gaussian prior on each component, and the data's approximate precision beside it."""

    starlet: Starlet
    local: Array  # precision of each starlet coefficient
    spectral: Array  # precision of each mode
    posterior: Array  # approximate variance of each starlet coefficient
    passed: Array  # amplitude that the spectral prior and the band limit leave of each mode

    def penalty(self, modes: Array) -> Array:
        """Apply the prior's precision."""
        return self.starlet.scale(modes, self.local) + self.spectral * modes

    def precondition(self, modes: Array) -> Array:
        """Apply an approximation of the posterior's covariance."""
        return self.passed * self.starlet.scale(self.passed * modes, self.posterior)

    @property
    def freedom(self) -> Array:
        """How many numbers the data determine in each component."""
        share = np.einsum("kyx,jyx->kj", self.passed**2, self.starlet.filters**2)
        return (share * (1 - self.local * self.posterior).mean((2, 3))).sum(1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw errors ``[draw, component, y mode, x mode]`` from the approximate posterior."""
        root, shape = np.sqrt(self.posterior), self.passed.shape
        return np.array(
            [
                self.passed * self.starlet.scale(rng.standard_normal(shape, REAL), root)
                for _ in range(count)
            ]
        )


def annuli(grid: CosineGrid, width: float) -> Array:
    """Overlapping rings ``[ring, node]`` that widen outwards, and sum to one at each node."""
    place = np.log1p(grid.radius.ravel() / (T("aw", 2.5) * width)) / np.log(T("ag", ANNULUS_GROWTH))
    place = np.minimum(place, int(place.max()) - 0.0) if place.max() >= 1 else place
    rings = np.maximum(1 - np.abs(place - np.arange(int(np.ceil(place.max())) + 1)[:, None]), 0)
    return rings[rings.any(1)].astype(REAL)


def learn_prior(
    grid: CosineGrid,
    estimates: Array,
    precision: Array,
    spectrum: Spectrum,
    limit: float,
    width: float,
) -> ComponentPrior:
    """Learn the prior from unregularised ``estimates`` of the components, and their precision."""
    starlet, inside = Starlet.below(grid, limit), (grid.frequency <= limit).astype(REAL)
    count, rings = len(estimates), annuli(grid, width)
    share = (starlet.filters**2 * inside).mean((1, 2)) + 1e-12
    nodes = rings.sum(1)
    average = (rings / nodes[:, None]).T
    energy = (starlet.forward(estimates * inside) ** 2).reshape(count, len(share), -1) @ average
    noise = ((1 / precision).reshape(count, -1) @ average)[:, None]
    signal = _pool(energy / share[:, None] - noise, noise, share[:, None] * nodes)
    signal = np.maximum(signal, T("floor", LEAST_SNR) * noise)
    local = np.exp(-np.log(signal).astype(REAL) @ rings).reshape(count, -1, *grid.shape)

    core = np.exp(-0.5 * (grid.radius / width) ** 2)
    core_precision = (precision * core).sum((1, 2)) / core.sum()
    strength = (signal.max(2) * share).sum(1)
    power = spectrum.power * inside
    power = T("boost", 1.0) * (strength / power.mean())[:, None, None] * spectrum.power
    power[1:] *= T("boost1", 3.0)
    spectral = np.minimum(1 / power, 1e3 * core_precision[:, None, None])
    passed = inside / np.sqrt(1 + spectral / core_precision[:, None, None])
    posterior = 1 / (local + precision[:, None])
    return ComponentPrior(starlet, local, spectral.astype(REAL), posterior, passed.astype(REAL))


def _pool(signal: Array, noise: Array, samples: Array) -> Array:
    """Draw each varying component's energy ``[component, band, ring]`` towards their common shape."""
    if len(signal) < 2:
        return signal
    varying, snr = signal[1:], np.maximum(signal[1:], 0) / noise[1:]
    amplitude = (np.maximum(varying, 0) * samples).sum((1, 2), keepdims=True) + 1e-30
    # Strong components count alike, and weak ones by their signal-to-noise.
    level = (snr * samples * snr).sum((1, 2), keepdims=True) / ((snr * samples).sum((1, 2), keepdims=True) + 1e-30)
    weight = (level / (level + T("lv", 30))) ** 2 + 1e-12
    shape = np.maximum((weight * varying / amplitude).sum(0) / weight.sum(), 0)
    pooled = amplitude * shape
    own = samples / (samples + T("pool", POOLING) * (noise[1:] / (noise[1:] + pooled)) ** T("pp", 0))
    return np.concatenate([signal[:1], own * np.maximum(varying, 0) + (1 - own) * pooled])
