"""What each frame says about the listed stars, as normal equations that add up over the frames."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.compiled import compiled
from .._detection.mesh import enlarge
from .._detection.peaks import Scores, matched_filter
from .._numerics.arrays import REAL, Array
from .._numerics.robust import RARE_SIGMA
from .._numerics.sampling import is_on
from .._photometry.fit import Fit
from .._photometry.normal_equations import (
    WIDE_FIT,
    NormalEquations,
)
from .._photometry.rendering import Renderer
from .._photometry.search import weigh_for_search
from .._photometry.star_list import StarList
from .frames import Frame
from .steady import LEAST_FLUX, put_at_means

MESH_PX = 8  # a transform is linear over this distance


@dataclass(frozen=True)
class Search:
    """The grid on which the frames are searched together. It covers them all."""

    origin: Array  # its lowest pixel, on the first frame
    shape: tuple[int, ...]
    caution: float  # the multiple of a frame's PSF error that must not pass for a star


@dataclass(frozen=True)
class Evidence:
    """The sums over one or more frames, in the list's rows, pixels and flux scale."""

    equations: NormalEquations
    weight: Array  # the information on each star's flux
    excess: Array  # that weight times the flux by which the star exceeded its mean
    scores: Array | None  # the gradient and information of `Scores`, after a search

    def __add__(self, other: "Evidence") -> "Evidence":
        ours, theirs = self.equations, other.equations
        count = len(self.weight)
        keys = np.r_[ours.pairs, theirs.pairs].astype(np.int64) @ (count, 1)
        keys, inverse = np.unique(keys, return_inverse=True)
        couplings = np.zeros((len(keys), 3, 3), REAL)
        couplings[inverse[: len(ours.pairs)]] = ours.couplings
        couplings[inverse[len(ours.pairs) :]] += theirs.couplings
        equations = NormalEquations(
            ours.diagonal + theirs.diagonal,
            np.c_[keys // count, keys % count],
            couplings,
            ours.gradient + theirs.gradient,
        )
        summed = None if self.scores is None else self.scores + other.scores
        return Evidence(equations, self.weight + other.weight, self.excess + other.excess, summed)


def on_frame(renderer: Renderer, frame: Frame, stars: StarList) -> tuple[Array, StarList]:
    """Return the rows of the stars that light a frame, and those stars fixed on its pixels."""
    local = replace(frame.from_list(stars), is_fixed=np.ones(len(stars), bool))
    # A bright star that has drifted off the frame still lights its edge.
    reach = np.minimum(renderer.reach(local, WIDE_FIT), renderer.half)
    margin = np.where(reach > renderer.core_half, reach - 1, 0.5 + renderer.fwhm / 2)
    rows = np.flatnonzero(is_on(local.xy, frame.shape, margin))
    return rows, local[rows]


def weigh_frame(
    fit: Fit, frame: Frame, stars: StarList, search: Search | None
) -> tuple[Evidence, Fit | None]:
    """Return a frame's evidence and, after a search, its fit with a better sky."""
    rows, local = on_frame(fit.renderer, frame, stars)
    equations, prior = put_at_means(fit, local)
    if search:
        fit.refit_sky()
    if search or not prior.all():
        equations = fit.equations()
    return evidence_of(fit, equations, frame, stars, rows, search), fit if search else None


def evidence_of(
    fit: Fit,
    equations: NormalEquations,
    frame: Frame,
    stars: StarList,
    rows: Array,
    search: Search | None = None,
) -> Evidence:
    """Turn the ``equations`` of a fit of these ``rows`` of the list into the list's terms."""
    if not np.isfinite(equations.gradient).all():  # it would spoil the sum of all the frames
        raise FloatingPointError("its fit diverged")
    mean = stars.flux[rows] * frame.scale
    change = fit.stars.flux - mean
    information = equations.diagonal[:, 0, 0]
    weight, excess = np.zeros((2, len(stars)))
    weight[rows] = information * frame.scale**2
    excess[rows] = information * frame.scale * change

    # The frame's unknowns are ``factors * jacobian`` times the list's. A star that is brighter here
    # than its mean says so much more about its position.
    varies = change**2 * information > RARE_SIGMA**2
    factors = frame.scale * brightness(mean, change * varies)
    jacobian = np.eye(3)
    jacobian[1:, 1:] = frame.transform.matrix
    diagonal, gradient = np.zeros((len(stars), 3, 3)), np.zeros((len(stars), 3))
    diagonal[rows] = jacobian.T @ equations.diagonal @ jacobian * factors[:, None, None] ** 2
    gradient[rows] = equations.gradient @ jacobian * factors[:, None]
    both = factors[equations.pairs].prod(1)[:, None, None]
    couplings = (jacobian.T @ equations.couplings @ jacobian * both).astype(REAL)
    in_list = NormalEquations(diagonal, rows[equations.pairs], couplings, gradient)
    if search is None:
        return Evidence(in_list, weight, excess, None)
    star = weigh_for_search(fit, search.caution * fit.noise.model_error)
    own = matched_filter(fit.residual, fit.weights, star)
    return Evidence(in_list, weight, excess, _on_grid(own, frame, search))


def brightness(mean: Array, excess: Array) -> Array:
    """Return a flux as a multiple of the mean that it exceeds."""
    return (1 + excess / np.maximum(mean, LEAST_FLUX)).clip(0)


def _on_grid(own: Scores, frame: Frame, search: Search) -> Array:
    """Read a frame's scores at the grid's pixels. No flux is measured on these resampled maps."""
    y, x = (np.arange(-0.5 - MESH_PX / 2, length + MESH_PX, MESH_PX) for length in search.shape)
    mesh = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2) + search.origin
    mesh = frame.transform.to_frame(mesh).T.reshape(2, len(y), len(x))
    inner = tuple(slice(MESH_PX, MESH_PX + length) for length in search.shape)
    where = [enlarge(axis, (MESH_PX * len(y), MESH_PX * len(x)))[inner] for axis in mesh[::-1]]
    scores = np.zeros((2, *search.shape), REAL)
    _resample(own.significance, own.information, where[0], where[1], scores)
    scores[0] *= REAL(frame.scale)
    scores[1] *= REAL(frame.scale**2)
    return scores


@compiled
def _resample(significance: Array, information: Array, ys: Array, xs: Array, scores: Array) -> None:
    """Interpolate the significance by Keys' cubic, and take the nearest pixel's information.

    The gradient and the information so keep their ratio, which is a flux, even beside a hole.
    """
    height, width = significance.shape

    def cubic(a: float, b: float, c: float, d: float, t: float) -> float:
        return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))

    def along(row: Array, i: int, t: float) -> float:
        return cubic(row[max(i - 1, 0)], row[i], row[i + 1], row[min(i + 2, width - 1)], t)

    for row in range(ys.shape[0]):
        for column in range(ys.shape[1]):
            y, x = ys[row, column], xs[row, column]
            if 0 <= y <= height - 1 and 0 <= x <= width - 1:
                j, i = min(int(y), height - 2), min(int(x), width - 2)
                value = cubic(
                    along(significance[max(j - 1, 0)], i, x - i),
                    along(significance[j], i, x - i),
                    along(significance[j + 1], i, x - i),
                    along(significance[min(j + 2, height - 1)], i, x - i),
                    y - j,
                )
                weight = information[int(y + 0.5), int(x + 0.5)]
                scores[0, row, column], scores[1, row, column] = value * np.sqrt(weight), weight
