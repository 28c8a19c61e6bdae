"""The fitted optics as a mean PSF and a few components, like any other model's."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.limits import MAX_COMPONENTS
from ..._numerics.arrays import PSF_BATCH, REAL, Array, batches
from ..._numerics.sampling import Sampler
from ..rca.iteration import MOST_COMPONENTS
from ..rca.settings import BAND_LIMITS, Settings
from . import parameters as p
from .cores import interpolation
from .fit import HEADROOM
from .grid import PeriodicGrid
from .initial_model import InitialModel
from .refine import FinalFit

WINGS = 2.0  # the optics are drawn out to this many times the fitted radius; RCA does the rest
FADE = 3.0  # wavelength / D over which they then fade, so that the edge does not ring
NEGLIGIBLE = 5e-4  # of the PSF's norm may be left out: a tenth of the best model's error
SAMPLE = 500  # PSFs at most give the components: ten for each


class Renderer:
    """Draws the optics' PSFs with their wings, in the default model's unit of flux."""

    def __init__(self, optics: FinalFit, initial: InitialModel) -> None:
        fit = optics.fit
        stamp_radius_px = (max(initial.stamps.data.shape[1:]) + 1) / 2
        self.radius_px = min(WINGS * fit.match.cores.radius_px, stamp_radius_px)
        self.fade_px = FADE / fit.cutoff
        radius_px = min(self.radius_px + self.fade_px, stamp_radius_px)
        grid = PeriodicGrid.covering(
            radius_px, fit.cutoff, HEADROOM * (1 + fit.weights[0, p.BANDWIDTH])
        )
        self.telescope = replace(fit.telescope, grid=grid)
        self.weights = fit.weights
        self.unit = optics.unit

    def sampler(self, dy: Array, dx: Array) -> Sampler:
        """Return the matrices that sample spectra at these offsets."""
        return Sampler(self._faded_basis(dy), self._faded_basis(dx))

    def _faded_basis(self, offsets: Array) -> Array:
        beyond = ((np.abs(offsets) - self.radius_px) / self.fade_px).clip(0, 1)
        fade = np.cos(np.pi / 2 * beyond).astype(REAL) ** 2
        return self.telescope.grid.basis(offsets) * fade[..., None]

    def spectra(self, columns: Array) -> Array:
        """Return ``[position, fy, fx]``."""
        return self.unit * self.telescope.spectra(columns @ self.weights)

    def derivatives(self, columns: Array) -> Array:
        """Differentiate `spectra` at constant flux: ``[position, parameter, fy, fx]``."""
        values = columns @ self.weights
        spectra = self.telescope.spectra(values)[:, None]
        changes = self.telescope.derivatives(values, np.arange(p.COUNT))
        zero = spectra.shape[-1] // 2
        changes -= spectra * (changes[..., zero, zero] / spectra[..., zero, zero])[..., None, None]
        return self.unit * changes


@dataclass(frozen=True)
class Variation:
    """The principal components of the optics' PSFs, as spectra within a band limit."""

    renderer: Renderer
    band_limit: float
    mean: Array  # [fy, fx]
    components: Array  # [component, fy, fx], orthonormal

    @classmethod
    def of(cls, optics: FinalFit, initial: InitialModel, settings: Settings) -> "Variation":
        """Reduce the PSFs at the layout's nodes, within what the caller's settings allow."""
        renderer = Renderer(optics, initial)
        shared, *frames = initial.layout.node_columns()
        columns = np.vstack(frames) if frames else shared
        columns = columns[np.random.default_rng(0).permutation(len(columns))[:SAMPLE]]
        spectra = renderer.spectra(columns).astype(float)

        power = (spectra**2).mean(0)
        negligible = NEGLIGIBLE**2 * power.sum()
        axis = renderer.telescope.grid.frequencies
        frequency = np.hypot.outer(axis, axis)
        order = np.argsort(-frequency, axis=None)
        needed = frequency.ravel()[order][np.cumsum(power.ravel()[order]).searchsorted(negligible)]
        allowed = settings.band_limit or min(BAND_LIMITS[1], (settings.oversampling or np.inf) / 2)
        limit = float(min(needed, allowed))
        spectra *= frequency <= limit

        room = MAX_COMPONENTS - MOST_COMPONENTS  # RCA may add as many as it does alone
        most = settings.n_components - 1 if settings.n_components else room
        mean = spectra.mean(0)
        components = _principal_components(spectra - mean, negligible)[:most]
        return cls(renderer, limit, mean.astype(REAL), components.astype(REAL))

    def mean_image(self, y: Array, x: Array) -> Array:
        """Sample the mean PSF at offsets from its centre."""
        sampler = self.renderer.sampler(y, x)
        return sampler.rows @ self.mean @ sampler.columns.T

    def coefficients(self, columns: Array) -> Array:
        """Return ``[position, component]``."""
        parts = (self.renderer.spectra(columns[part]) for part in batches(len(columns), PSF_BATCH))
        return np.concatenate([self._project(spectra - self.mean) for spectra in parts])

    def coefficient_errors(self, columns: Array, draws: Array) -> Array:
        """Carry errors ``[draw, column, parameter]`` of the weights to the `coefficients`."""
        anchors, mixing = interpolation(columns @ self.renderer.weights[:, : p.LOW_ORDERS])
        slopes = np.tensordot(mixing, self._project(self.renderer.derivatives(columns[anchors])), 1)
        return ((columns @ draws).swapaxes(0, 1) @ slopes).swapaxes(0, 1)

    def _project(self, spectra: Array) -> Array:
        return np.tensordot(spectra, self.components, ((-2, -1), (1, 2)))


def _principal_components(images: Array, negligible: float) -> Array:
    """Return the fewest that leave out only a ``negligible`` variance, strongest first."""
    variances, mixes = np.linalg.eigh(np.tensordot(images, images, ((1, 2), (1, 2))))
    kept = np.cumsum(variances) > negligible * len(images)
    return np.tensordot((mixes[:, kept] / np.sqrt(variances[kept])).T[::-1], images, 1)
