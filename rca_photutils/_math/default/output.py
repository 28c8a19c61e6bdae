"""A fitted state as a PSF field: centred, normalised and sampled."""

import numpy as np

from ..arrays import Array
from ..harmonic_field import HarmonicField
from ..labels import Labels
from ..psf_field import ComponentErrors, PSFField
from .cosines import REAL
from .design import Design
from .regression import Posterior
from .settings import Settings
from .starlet_prior import ComponentPrior
from .startup import LEAST_WIDTH, windowed_centroids
from .state import State
from .tune import T

DRAWS = 24  # of the errors; the scatter of any one quantity is then good to about 15%
CYCLES_PER_SAMPLE = 0.36  # at the band limit: interpolation, ours or photutils', is then accurate
FLUX_WIDTHS = 4.0


def centroid(state: State) -> Array:
    """Return the mean PSF's centroid under a Gaussian window: the origin of the output."""
    half = np.array(state.grid.extent) // 1
    rows, columns = state.grid.basis(*(np.arange(-h, h + 1) / 2 for h in half))
    image, centre = (rows @ state.modes[0] @ columns.T)[None], half[None, ::-1]
    found = centre
    for _ in range(4):
        found = windowed_centroids(image, found, centre, 2 * max(state.width, LEAST_WIDTH))
    return (found - centre)[0] / 2


def to_field(
    state: State,
    design: Design,
    posteriors: list[Posterior],
    prior: ComponentPrior,
    labels: Labels,
    xy: Array,
    settings: Settings,
) -> tuple[PSFField, Array, Array]:
    """Return the field, with the stars' centres and fluxes in its conventions."""
    grid, origin = state.grid, centroid(state)
    factor = settings.oversampling or int(np.ceil(state.band_limit / CYCLES_PER_SAMPLE))
    halves = [int((side - 1) * factor / 2) for side in grid.extent]
    y, x = (np.arange(-half, half + 1) / factor for half in halves)
    rows, columns = (m.astype(float) for m in grid.basis(y + origin[1], x + origin[0]))
    components = rows @ state.modes @ columns.T

    # Wings are too noisy to set the flux at each position, so the core does.
    window = np.exp(-((np.hypot.outer(y, x) / (T("fw", FLUX_WIDTHS) * max(state.width, LEAST_WIDTH))) ** T("fp", 4)))
    fluxes = np.tensordot(components, window)
    fluxes /= fluxes[0]
    core = state.coefficients @ fluxes
    total = np.median((state.coefficients @ components.sum((1, 2))) / core) / factor**2

    rng = np.random.default_rng(0)
    spare = (settings.n_components or len(fluxes)) - len(fluxes)
    alpha = np.zeros((1 + DRAWS, sum(map(np.prod, design.shapes)), len(posteriors) + spare))
    for k, posterior in enumerate(posteriors):
        alpha[0, :, k], alpha[1:, :, k] = posterior.mean * posterior.scale, posterior.draw(DRAWS, rng)
    terms = tuple(np.moveaxis(t, 1, -1).astype(REAL) for t in design.split(alpha.swapaxes(1, 2)))
    padding = [(0, spare), (0, 0), (0, 0)]
    draws = np.pad(prior.draw(DRAWS, rng) / REAL(total), [(0, 0), *padding])
    field = PSFField(
        np.pad(components / total, padding),
        HarmonicField(design.harmonics, terms, np.pad(fluxes, (0, spare)), labels),
        factor,
        np.array([xy.min(0), xy.max(0)]).T.ravel(),
        errors=ComponentErrors(draws, rows, columns),
    )
    return field, state.centres + origin, state.flux * core * total
