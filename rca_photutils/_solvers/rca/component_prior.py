"""The components' prior: sparse in starlets, with weights learnt from local energy.

This stands for the term ``||w * Phi s||_1`` of the paper's objective (section 3.3). Wiener gains
empty the wings of noise as a threshold would, but do not eat into weak components. With the
data's precision D and the filter G, they define a Gaussian prior whose posterior covariance is
``D**-0.5 G D**-0.5``.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import REAL, TINY, Array
from .cosines import CosineGrid, smoother
from .estimate import Estimate
from .settings import Settings

BANDS = 4  # of equal width, since octaves would put three quarters of the modes in one
ANNULUS_WIDTHS = 2.5  # the radius, in PSF widths, beyond which the annuli widen geometrically
ANNULUS_GROWTH = 1.35  # with the above, an annulus in the core is about one PSF width wide
STRONG = 30.0  # signal-to-noise at which a component's energy is a sure guide to the others'


class Starlet:
    """Phi: an isotropic, undecimated wavelet frame of overlapping bands, tight within the limit."""

    def __init__(self, grid: CosineGrid) -> None:
        self.grid = grid
        place = (BANDS - 1) * grid.frequency / grid.band_limit
        distance = np.minimum(np.abs(place - np.arange(BANDS)[:, None, None]), 1)
        self.filters = (np.sin(np.pi / 2 * (1 - distance)) * grid.band).astype(REAL)
        self.shares = (self.filters**2).mean((1, 2)) + REAL(1e-12)  # of white noise's variance

    def forward(self, samples: Array) -> Array:
        """Coefficients ``[component, band, y, x]``."""
        return self.grid.to_samples(self.grid.to_dct(samples)[:, None] * self.filters)

    def adjoint(self, coefficients: Array) -> Array:
        """Images ``[component, y, x]``. Within the band limit, this inverts `forward`."""
        dct = np.einsum("kjyx,jyx->kyx", self.grid.to_dct(coefficients), self.filters)
        return self.grid.to_samples(dct)


@dataclass(frozen=True)
class ComponentPrior:
    """A prior on each component, given by the Wiener filter that it implies."""

    starlet: Starlet
    sigma: Array  # D**-0.5: the noise of each component at each sample
    gains: Array  # of each starlet coefficient

    def covariance(self, samples: Array) -> Array:
        """Apply the posterior's covariance, as it would be if D were exact."""
        coefficients = self.starlet.forward(self.sigma * samples)
        return self.sigma * self.starlet.adjoint(self.gains * coefficients)

    @property
    def variance(self) -> Array:
        """The posterior's variance of each component's value, at each sample."""
        grid = self.starlet.grid
        per_pixel = REAL(np.prod(grid.shape) / np.prod(grid.extent))
        return per_pixel * self.sigma**2 * np.tensordot(self.starlet.shares, self.gains, (0, 1))

    @property
    def dof(self) -> Array:
        """Each component's effective degrees of freedom: how many numbers the data determine."""
        return self.gains.sum((2, 3)) @ self.starlet.shares

    def keeping(self, kept: Array) -> "ComponentPrior":
        """Keep only the components that a mask names."""
        return ComponentPrior(self.starlet, self.sigma[kept], self.gains[kept])

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw an error of the components' DCT coefficients from the posterior."""
        noise = self.starlet.forward(rng.standard_normal(self.sigma.shape, REAL))
        samples = self.sigma * self.starlet.adjoint(np.sqrt(self.gains) * noise)
        return self.starlet.grid.to_dct(samples)


def learn_component_prior(
    estimate: Estimate, rhs: Array, precision: Array, settings: Settings
) -> ComponentPrior:
    """Learn the gains from what the data alone would make of the components."""
    grid = estimate.grid
    sigma = precision**-0.5
    starlet = Starlet(grid)
    rings = annuli(grid, estimate.width)
    white = grid.to_samples(estimate.components) / sigma + grid.to_samples(rhs) * sigma
    energy = starlet.forward(white) ** 2 / starlet.shares[:, None, None]

    def in_rings(values: Array) -> Array:
        return values.reshape(*values.shape[:2], -1) @ rings.T / rings.sum(1)

    def at_samples(values: Array) -> Array:
        return (values.astype(REAL) @ rings).reshape(energy.shape)

    snr = in_rings(energy) - 1
    snr[1:] = _pool(snr[1:], np.outer(starlet.shares, rings.sum(1)), settings.pooled_samples)
    snr = np.maximum(snr, settings.least_starlet_snr)
    gains = at_samples(snr / (1 + snr))
    # Spikes and speckles make one annulus uneven, so share its energy out as it was seen.
    reach = settings.local_periods / grid.band_limit
    rows, columns = (smoother(axis, axis, reach) for axis in grid.axes)
    local = rows @ energy @ columns.T + REAL(1e-6)
    raised = gains * local / at_samples(in_rings(local))
    return ComponentPrior(starlet, sigma, raised / (raised + np.maximum(1 - gains, 0)))


def annuli(grid: CosineGrid, width: float) -> Array:
    """Overlapping rings ``[ring, sample]`` that widen outwards, and sum to one at each sample."""
    place = np.log1p(grid.radius.ravel() / (ANNULUS_WIDTHS * width)) / np.log(ANNULUS_GROWTH)
    last = int(place.max())
    rings = np.maximum(1 - np.abs(np.minimum(place, last) - np.arange(last + 1)[:, None]), 0)
    return rings[rings.any(1)].astype(REAL)


def _pool(snr: Array, samples: Array, pooled_samples: float) -> Array:
    """Draw the varying components' energies ``[component, band, ring]`` to their common shape."""
    seen = np.maximum(snr, 0).astype(float)
    total = (seen * samples).sum((1, 2), keepdims=True) + TINY
    level = (seen**2 * samples).sum((1, 2), keepdims=True) / total
    weight = (level / (level + STRONG)) ** 2 + 1e-12
    shape = np.maximum((weight * snr / total).sum(0) / (weight.sum() + TINY), 0)
    share = samples / (samples + pooled_samples)
    return share * seen + (1 - share) * total * shape
