"""Taking the optics' variation out of the stars, and adding it to RCA's fit of what is left."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from ..._field.harmonic_field import HarmonicField
from ..._field.psf_field import PSFField
from ..._numerics.arrays import PSF_BATCH, REAL, Array, batches
from ..._numerics.harmonics import Harmonics, extension_of
from ..._numerics.sampling import offsets
from ..rca.startup import Expectation
from ..stamps import Solution, Stamps
from .cores import fit_cores
from .initial_model import InitialModel
from .layout import FRAME_NODES, Layout
from .refine import FinalFit
from .variation import Variation

FRAME_HARMONICS = 21  # as many as a quintic has terms


def subtract(
    initial: InitialModel, optics: FinalFit, variation: Variation
) -> tuple[Stamps, Expectation]:
    """Fit every star's flux and centre with the optics, and subtract their variation.

    If the optics were exact, every star would then show their mean PSF. RCA is told to expect it.
    """
    renderer = variation.renderer
    data = initial.stamps.data.copy()
    centres = initial.solution.centres.copy()
    flux = np.empty(len(data))
    for part in batches(len(data), PSF_BATCH):
        stars = np.arange(len(data))[part]
        coefficients = variation.coefficients(initial.columns(stars))
        changes = np.tensordot(coefficients, variation.components, 1)
        cores = initial.star_cores(stars, optics.fit.match.cores.radius_px)
        fitted = fit_cores(cores, renderer.telescope.grid, variation.mean + changes, steps=12)
        moves = np.c_[(cores.dx - fitted.cores.dx)[:, 0], (cores.dy - fitted.cores.dy)[:, 0]]
        centres[part] += moves
        flux[part] = fitted.flux
        sampler = renderer.sampler(*offsets(centres[part], data.shape))
        data[part] -= flux[part, None, None] * sampler.forward(changes)
    band_limit = max(variation.band_limit, cast(float, initial.solution.choices["band_limit"]))
    stamps = replace(initial.stamps, data=data * initial.stamps.usable)
    return stamps, Expectation(variation.mean_image, band_limit, centres, flux)


def join(
    rest: Solution,
    expected: Expectation,
    variation: Variation,
    optics: FinalFit,
    layout: Layout,
) -> PSFField:
    """Add the optics' variation, and its errors, to RCA's fit of what they left."""
    field = rest.field
    old = field.coefficients
    assert isinstance(old, HarmonicField) and field.errors
    added = _components(rest, expected, variation)
    count = len(added)
    rng = np.random.default_rng(1)  # fixed, so that the same stars give the same file
    draws = np.array([optics.posterior.draw(rng) for _ in field.errors.draws])
    harmonics = _extended(old.harmonics, layout.nodes)
    terms = _terms(variation, draws, layout, harmonics, old.harmonics.extension.shape[1])
    coefficients = replace(
        old,
        harmonics=harmonics,
        terms=(
            *(_pad(term, -1, after=count) for term in old.terms),
            *(_pad(term.astype(REAL), -1, before=len(old.fluxes) - 1) for term in terms),
        ),
        fluxes=_pad(old.fluxes, 0, after=count),  # aberrations move light, but lose none
        brightness=None if old.brightness is None else _pad(old.brightness, -1, after=count),
    )
    return replace(
        field,
        components=np.concatenate([field.components, added]),
        coefficients=coefficients,
        errors=replace(field.errors, draws=_pad(field.errors.draws, 1, after=count), joint=True),
    )


def _components(rest: Solution, expected: Expectation, variation: Variation) -> Array:
    """Sample the components on RCA's grid, with the centre and the unit of flux that it chose."""
    field = rest.field
    used = (rest.dropped == "") & (rest.flux > 0)
    scale = np.median(expected.flux[used] / rest.flux[used])
    origin = np.median((rest.centres - expected.centres)[used], 0)
    y, x = ((np.arange(n) - (n - 1) / 2) / field.oversampling for n in field.components.shape[1:])
    sampler = variation.renderer.sampler(y + origin[1], x + origin[0])
    return scale * (sampler.rows @ variation.components @ sampler.columns.T)


def _terms(
    variation: Variation, draws: Array, layout: Layout, harmonics: Harmonics, first: int
) -> list[Array]:
    """Fit the coefficients at the nodes, and the draws of their errors, with harmonics.

    What all frames share uses the harmonics from ``first`` on, and each frame uses RCA's own.
    """
    blocks = layout.node_columns()
    columns = np.vstack(blocks)
    estimate = variation.coefficients(columns)
    values = np.concatenate([estimate[None], variation.coefficient_errors(columns, draws)])
    shared, *frames = np.split(values, np.cumsum([len(block) for block in blocks])[:-1], 1)
    at_nodes = harmonics(layout.nodes)
    alpha = np.linalg.pinv(at_nodes[:, first:]) @ shared
    terms = [_pad(alpha, -2, before=first)[:, None, None, None]]
    if frames:
        smooth = at_nodes[:FRAME_NODES, : min(FRAME_HARMONICS, first)]
        alpha = np.linalg.pinv(smooth, 1e-6) @ (np.stack(frames, 1) - shared[:, None, :FRAME_NODES])
        terms.append(alpha.reshape(len(alpha), *layout.frames, 1, *alpha.shape[2:]))
    return terms


def _extended(harmonics: Harmonics, nodes: Array) -> Harmonics:
    """Append the harmonics of a graph of the nodes, to resolve the optics between few stars."""
    added = extension_of(nodes, harmonics.ranges, harmonics.strengths)
    return replace(
        harmonics,
        landmarks=np.vstack([harmonics.landmarks, nodes]),
        extension=block_diag(harmonics.extension, added),
    )


def _pad(values: Array, axis: int, before: int = 0, after: int = 0) -> Array:
    widths = [(0, 0)] * values.ndim
    widths[axis] = (before, after)
    return np.pad(values, widths)
