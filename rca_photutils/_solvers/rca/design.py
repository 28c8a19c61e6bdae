"""The functions of position and labels that a component's coefficient is a sum of.

Chips, exposures and colours each add a term, which is made of the same graph harmonics and has a
prior of its own. A *frame* is one chip in one exposure. If the chips' places are known, what they
share is a field over the whole focal plane, as in MCCD (Liaudat et al. 2021).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import csc_array
from scipy.spatial import KDTree

from ..._field.labels import StarLabels, color_basis
from ..._numerics.arrays import Array
from ..._numerics.harmonics import QUADRATIC_TERMS, Harmonics, graph_harmonics, linked

LEAST_HARMONICS = 30  # beyond these, a harmonic needs two stars
# These four limit the size of the regression, and so its time.
FRAME_HARMONICS = 60  # for each frame
LABEL_HARMONICS = 10  # for a colour, a chip or an exposure: as many as a cubic has terms
LABEL_COLUMNS = 200  # for all chips or all exposures, which are solved as one block
PROBES = 28  # from each term: as many as a polynomial of degree six has terms
STARS_PER_PROBE = 3  # with fewer, some mixture of the probes would single out any one star
SAME_SOURCE = 0.1  # of the spacing of the stars: chance joins one star in thirty to another
LEAST_FLUX_RANGE = 2.0  # within a smaller factor, fluxes may differ only because the PSF does


@dataclass(frozen=True)
class FluxTerms:
    """Columns for the brighter-fatter effect. All vanish at the flux that has most of the weight.

    That effect is proportional to the flux. Selection at the detection limit and errors of the sky
    also change a star's size, but fade as the flux grows. They are fitted, and then left out.
    """

    flux: Array  # each star's first estimate
    proportional: Array  # [star, 1], rising by one from no flux to the brightest
    fading: Array  # [star, 2], as 1 / flux and its square
    brightest: float
    typical: float


def flux_terms(flux: Array) -> FluxTerms | None:
    """Lay out the columns, or return None if the fluxes are too alike."""
    # No one star sets the range, since the brightest may be saturated and the faintest noise.
    ordered = np.sort(flux[flux > 0])
    if len(ordered) < 5:
        return None
    faintest = ordered[max(len(ordered) // 20, 1)]
    brightest = ordered[-2]
    if brightest < LEAST_FLUX_RANGE * faintest:
        return None
    held = flux.clip(faintest, brightest)[:, None]
    typical = float((held**2).sum() / held.sum())
    proportional = (flux.clip(0, brightest)[:, None] - typical) / brightest
    fading = (faintest / held) ** [1, 2] - (faintest / typical) ** np.array([1, 2])
    return FluxTerms(flux, proportional, fading, float(brightest), typical)


@dataclass(frozen=True)
class Design:
    """Columns that all stars share, and columns that each frame has its own weights for."""

    xy: Array  # each star's position on its chip
    labels: StarLabels
    harmonics: Harmonics  # over the focal plane, if there is one
    frame_harmonics: Harmonics  # over a chip
    shapes: list[tuple[int, ...]]  # each term's [chip, exposure, colour function, harmonic]
    shared: Array  # [star, column], the terms side by side, but for the frames' term
    local: Array  # [star, harmonic] of the last term; no columns if there is one frame
    members: list[Array]  # each frame's stars
    probes: Array  # [star, pattern]: a few smooth patterns from each term, to look for signal
    source: Array  # [star]; the same for stars so close that they may be one, seen again
    colorless: Array  # [star]; it has no colour though others do
    flux: FluxTerms | None
    flux_term: int  # if so, the place of its proportional term; the fading one follows

    @cached_property
    def source_sums(self) -> csc_array:
        """The matrix ``[source, star]`` that adds up each source's stars."""
        return csc_array((np.ones(len(self.xy)), self.source, np.arange(len(self.xy) + 1)))

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(prod(shape) for shape in self.shapes)

    @property
    def color_columns(self) -> slice:
        """Where the colour's term lies, if there is one."""
        return slice(self.shapes[0][-1], self.shapes[0][-1] + prod(self.shapes[1]))

    @property
    def flux_column(self) -> int:
        """Where the proportional term of the flux lies, if there is one."""
        return sum(prod(shape) for shape in self.shapes[: self.flux_term])

    def without_frames(self, harmonics: int) -> "Design":
        """Keep only the shared columns, and blank the position's from this harmonic on."""
        shapes = self.shapes[:-1] if self.members else self.shapes
        shared = self.shared.copy()
        shared[:, harmonics : shapes[0][-1]] = 0
        return replace(self, shapes=shapes, shared=shared, local=self.local[:, :0], members=[])

    def split(self, weights: Array) -> list[Array]:
        """Cut ``[..., column]``, shared and then local, into one ``[..., *shape]`` per term."""
        ends = np.cumsum([prod(shape) for shape in self.shapes])
        return [
            weights[..., end - prod(shape) : end].reshape(*weights.shape[:-1], *shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]


def make_design(xy: Array, labels: StarLabels, flux: FluxTerms | None = None) -> Design:
    """Lay out the terms for these stars."""
    n = len(xy)
    chips, exposures = labels.frames
    places = labels.plane.place(labels.chip, xy) if labels.plane else xy
    harmonics = graph_harmonics(places)
    frame_harmonics = graph_harmonics(xy) if labels.plane else harmonics
    values = harmonics(places)[:, : max(n // 2, LEAST_HARMONICS)]

    factors = []  # of the harmonics in each label's term, [star, chip, exposure, colour function]
    if labels.names.colors:
        factors.append(color_basis(labels.color, labels.names.colors)[:, None, None, :])
    if chips > 1 and exposures > 1:
        factors.append(np.eye(chips)[labels.chip][:, :, None, None])
        factors.append(np.eye(exposures)[labels.exposure][:, None, :, None])
    terms = [values[:, None, None, None, :]]
    for factor in factors:
        count = np.clip(LABEL_COLUMNS // factor[0].size, 1, LABEL_HARMONICS)
        terms.append(factor[..., None] * values[:, None, None, None, :count])
    smooth = values[:, : np.clip(n // STARS_PER_PROBE, QUADRATIC_TERMS, PROBES)]
    probes = [smooth, *(factor.reshape(n, -1)[:, :PROBES] for factor in factors)]
    flux_term = len(terms)
    if flux:
        terms += [columns[:, None, None, None] for columns in (flux.proportional, flux.fading)]
        probes.append(flux.proportional)
    shapes = [term.shape[1:] for term in terms]

    local = np.zeros((n, 0))
    members = []
    if (frames := chips * exposures) > 1:
        frame = labels.chip * exposures + labels.exposure
        local = frame_harmonics(xy) if labels.plane else values
        local = local[:, : np.clip(n // (2 * frames), 3, FRAME_HARMONICS)]
        members = np.split(np.argsort(frame), np.cumsum(np.bincount(frame, minlength=frames))[:-1])
        shapes.append((chips, exposures, 1, local.shape[1]))
        probes.append(_frame_probes(local[:, :3], frame, frames))
    return Design(
        xy=xy,
        labels=labels,
        harmonics=harmonics,
        frame_harmonics=frame_harmonics,
        shapes=shapes,
        shared=np.hstack([term.reshape(n, -1) for term in terms]),
        local=local,
        members=members,
        probes=np.hstack(probes),
        source=_sources(xy, labels.chip),
        colorless=np.isnan(labels.color) & bool(labels.names.colors),
        flux=flux,
        flux_term=flux_term,
    )


def _frame_probes(values: Array, frame: Array, frames: int) -> Array:
    """Mix the frames' first harmonics at random, since there may be too many to try each."""
    count = values.shape[1]
    mix = np.random.default_rng(0).normal(size=(frames, count, min(frames * count, PROBES)))
    return np.einsum("nj,njp->np", values, mix[frame])


def _sources(xy: Array, chip: Array) -> Array:
    """Label the groups of stars that lie much closer together on a chip than chance would have."""
    reach = SAME_SOURCE * np.sqrt((np.ptp(xy, axis=0) + 1).prod() / np.bincount(chip).max())
    tree = KDTree(np.column_stack([xy, 2 * reach * chip]))
    return linked(tree.query_pairs(reach, output_type="ndarray"), len(xy))
