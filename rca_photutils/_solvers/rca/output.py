"""A finished fit as a PSF field: centred, normalised and sampled, with draws of its errors."""

import numpy as np

from ..._field.harmonic_field import HarmonicField
from ..._field.labels import Labels
from ..._field.psf_field import ComponentErrors, PSFField
from ..._numerics.arrays import REAL, Array
from ..._numerics.moments import windowed_centroids
from .components import moment_images
from .estimate import Estimate
from .iteration import Fit, Problem

CYCLES_PER_SAMPLE = 0.36  # at the band limit: interpolation, ours or photutils', is then accurate
GOOD_CENTRES = 0.1  # pixels of median scatter; rounding to whole pixels gives 0.25
FARTHEST_ORIGIN = 0.3  # widths between the PSF's centroid and the caller's idea of its centre
DRAWS = 24  # the scatter of any one quantity is then good to about 15%
# These three were measured on 57 simulated fields of ten kinds.
NEXT_STRENGTH = 0.2  # of the weakest component's
STRENGTHS = (0.2, 2.7)  # log evidence per degree of freedom, from barely to always detected
SERIES = (3, 7)  # varying components: three may be all there are, and seven imply more


def to_field(
    problem: Problem, fit: Fit, labels: Labels, used: Array, restored: Array
) -> tuple[PSFField, Array, Array]:
    """Return the field, and the stars' centres and fluxes in its conventions.

    ``restored`` are the `lost_moments` that were added to the components.
    """
    estimate = fit.estimate
    settings = problem.settings
    grid = estimate.grid
    origin = _origin(estimate, problem.stamps.centres, used)
    oversampling = settings.oversampling or int(np.ceil(grid.band_limit / CYCLES_PER_SAMPLE))
    halves = [int((side - 1) * oversampling / 2) for side in grid.extent]
    y, x = (np.arange(-half, half + 1) / oversampling for half in halves)
    sampler = grid.sampler(y + origin[1], x + origin[0])
    rows = sampler.rows.astype(float)
    columns = sampler.columns.astype(float)
    components = rows @ estimate.components @ columns.T

    # The far wings are too noisy to set the flux at each position. One factor sets the total.
    radius = np.hypot.outer(y, x) / (settings.flux_radius_widths * estimate.window_px)
    fluxes = np.tensordot(components, np.exp(-(radius**4)))
    fluxes /= fluxes[0] or 1
    inner = estimate.coefficients @ fluxes
    totals = estimate.coefficients @ components.sum((1, 2)) / oversampling**2
    total = totals[used].mean() / (inner[used].mean() or 1) or 1

    draws, alpha_draws = _draw_errors(fit, restored)
    draws /= REAL(total)
    spare = (0, (settings.n_components or len(fluxes)) - len(fluxes))  # asked for, but all zero
    best = np.reshape([part.alpha for part in fit.posteriors], (1, *alpha_draws.shape[1:]))
    alpha = np.pad(np.concatenate([best, alpha_draws], dtype=REAL), [(0, 0), spare, (0, 0)])
    terms = tuple(np.moveaxis(term, 1, -1).copy() for term in fit.design.split(alpha))
    coefficients = HarmonicField(fit.design.harmonics, terms, np.pad(fluxes, spare), labels)
    xy = (problem.stamps.origins + estimate.centres)[used]
    field = PSFField(
        components=np.pad(components / total, [spare, (0, 0), (0, 0)]),
        coefficients=coefficients,
        oversampling=oversampling,
        bounds=np.column_stack([xy.min(0), xy.max(0)]).ravel(),
        errors=ComponentErrors(np.pad(draws, [(0, 0), spare, (0, 0), (0, 0)]), rows, columns),
    )
    return field, estimate.centres + origin, estimate.flux * inner * total


def _origin(estimate: Estimate, given: Array, used: Array) -> Array:
    """Choose the point that is called the PSF's centre, as (x, y) from the grid's middle.

    It follows the caller's centres if they are precise, so that forced photometry at the same
    catalogue's positions is centred. Otherwise it is the mean PSF's windowed centroid.
    """
    half = np.floor(estimate.grid.extent)
    y, x = (np.arange(-n, n + 1)[None] / 2 for n in half)
    image = estimate.grid.sampler(y, x).forward(estimate.components[0])  # two samples to a pixel
    window = 2 * estimate.window_px
    found = windowed_centroids(image, half[None, ::-1], window, 1.5 + window, steps=20)
    centroid = (found[0] - half[::-1]) / 2

    offsets = (given - estimate.centres)[used]
    theirs = np.median(offsets, 0)
    precise = np.median(np.abs(offsets - theirs)) < GOOD_CENTRES * max(estimate.width, 1)
    near = np.abs(theirs - centroid).max() < FARTHEST_ORIGIN * max(estimate.width, 1)
    return theirs if precise and near else centroid


def _draw_errors(fit: Fit, restored: Array) -> tuple[Array, Array]:
    """Draw errors of the components ``[draw, component, y, x]``, and of their alphas."""
    assert fit.component_prior
    rng = np.random.default_rng(0)  # fixed, so that the same stars give the same file
    components = np.array([fit.component_prior.draw(rng) for _ in range(DRAWS)])
    # The correction of the moments is about as uncertain as it is large.
    moments = restored * rng.standard_normal((DRAWS, *restored.shape), REAL)
    components += np.tensordot(moments, moment_images(fit.estimate), 1)

    # Seeing may vary in size and ellipticity alone, but aberrations make an endless series of ever
    # weaker components. Those that were detected stand in for the rest: each gets an error, drawn
    # from its prior, as strong as the first undetected component would be.
    evidence = np.array([posterior.log_evidence for posterior in fit.posteriors])
    strength = np.maximum(evidence / fit.component_prior.dof[1:], STRENGTHS[0])
    endless = np.interp(len(strength), SERIES, [0, 1])
    unseen = endless * NEXT_STRENGTH * strength.min(initial=STRENGTHS[1]) / strength
    alpha = np.zeros((DRAWS, len(fit.posteriors), fit.design.size))
    for k, posterior in enumerate(fit.posteriors):
        from_prior = posterior.scale * rng.normal(size=alpha[:, k].shape)
        alpha[:, k] = posterior.draw(DRAWS, rng) + np.sqrt(unseen[k]) * from_prior
    return components, alpha
