"""What each frame says about the shared stars, in terms that add up over the frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._detection.mesh import enlarge
from .._detection.peaks import Scores
from .._numerics.arrays import REAL, Array
from .._photometry import steps
from .._photometry.fit import Fit, refit_sky, scores
from .._photometry.normal_equations import (
    NormalEquations,
    marginal_blocks,
    normal_equations,
    solve,
)
from .._photometry.star_list import StarList
from .epoch import placed
from .frames import Frame
from .transform import Transform

VARIES_SIGMA = 4.0  # a star that departs this far from its mean has a flux of its own in the frame
LEAST_FLUX = 0.1  # in units of the noise: the flux of which a departure is taken as a multiple
SMOOTH_FWHM_PX = 2.5  # from here on, linear interpolation loses under a tenth of a peak
MESH_PX = 8  # a transform is linear over this distance


@dataclass(frozen=True)
class Evidence:
    """The sums over one or more frames, in the list's rows, pixels and flux scale."""

    equations: NormalEquations
    weight: Array  # the information on each star's flux
    excess: Array  # that weight times the flux by which the star exceeded its mean
    scores: Scores | None = None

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
        summed = None
        if self.scores and other.scores:
            summed = Scores(
                self.scores.gradient + other.scores.gradient,
                self.scores.information + other.scores.information,
            )
        return Evidence(equations, self.weight + other.weight, self.excess + other.excess, summed)


@dataclass(frozen=True)
class Search:
    """How to look for more stars."""

    origin: Array  # the lowest pixel of a grid that covers all the frames, on the first's pixels
    shape: tuple[int, ...]  # of that grid
    caution: float  # the multiple of a frame's PSF error that must not pass for a star


def weigh_frame(
    fit: Fit, frame: Frame, stars: StarList, search: Search | None
) -> tuple[Evidence, Fit | None]:
    """Return a frame's evidence and, after a search, its fit with a better sky."""
    rows, fit = placed(fit, frame.placement, stars)
    equations = linearised(fit)
    change = _departures(equations, fit)
    if change.any():
        fit = fit.with_stars(replace(fit.stars, flux=fit.stars.flux + change))
    if search:
        fit = refit_sky(fit)
    if search or change.any():
        equations = linearised(fit)
    return evidence_of(fit, equations, frame, stars, rows, search), fit if search else None


def linearised(fit: Fit) -> NormalEquations:
    """Return the equations for one step of all a fit's stars."""
    return normal_equations(fit.renderer, fit.stars, fit.residual, fit.weights)


def evidence_of(
    fit: Fit,
    equations: NormalEquations,
    frame: Frame,
    stars: StarList,
    rows: Array,
    search: Search | None = None,
) -> Evidence:
    """Turn the ``equations`` of a fit of these ``rows`` of the list into the list's terms."""
    placement = frame.placement
    mean = stars.flux[rows] * placement.scale
    change = fit.stars.flux - mean
    information = equations.diagonal[:, 0, 0]
    weight, excess = np.zeros((2, len(stars)))
    weight[rows] = information * placement.scale**2
    excess[rows] = weight[rows] * change / placement.scale

    jacobian = np.eye(3)
    jacobian[1:, 1:] = placement.transform.matrix
    # A star that is brighter here than its mean says so much more about its position.
    varies = change**2 * information > VARIES_SIGMA**2
    factors = placement.scale * brightness(mean, change * varies)
    evidence = Evidence(_in_list(equations, rows, len(stars), jacobian, factors), weight, excess)
    if search is None:
        return evidence
    own = scores(fit, search.caution * fit.noise.model_error)
    return replace(evidence, scores=_on_grid(own, frame, search))


def brightness(mean: Array, excess: Array) -> Array:
    """Return a flux as a multiple of the mean that it exceeds."""
    return (1 + excess / np.maximum(mean, LEAST_FLUX)).clip(0)


def _departures(equations: NormalEquations, fit: Fit) -> Array:
    """Return the change of flux of each star that plainly differs from its mean, or else zero.

    The rest keep the mean, which is what lets stars too faint for one frame be placed and parted.
    """
    stars = fit.stars
    if not len(stars):
        return np.zeros(0)
    equations = steps.damped(equations, stars.flux, stars.is_fixed, fit.renderer.fwhm)
    information = marginal_blocks(equations, steps.NEIGHBOURS)[:, 0, 0]
    varies = solve(equations)[:, 0] ** 2 * information > VARIES_SIGMA**2
    diagonal = equations.diagonal.copy()
    diagonal[~varies, 0, 0] *= steps.HELD
    return solve(replace(equations, diagonal=diagonal))[:, 0] * varies


def _in_list(
    equations: NormalEquations, rows: Array, count: int, jacobian: Array, factors: Array
) -> NormalEquations:
    """Change the unknowns to the list's: a frame's own are ``factors * jacobian`` times those."""
    diagonal = np.zeros((count, 3, 3))
    gradient = np.zeros((count, 3))
    diagonal[rows] = jacobian.T @ equations.diagonal @ jacobian * factors[:, None, None] ** 2
    gradient[rows] = equations.gradient @ jacobian * factors[:, None]
    both = factors[equations.pairs].prod(1)[:, None, None]
    couplings = (jacobian.T @ equations.couplings @ jacobian * both).astype(REAL)
    return NormalEquations(diagonal, rows[equations.pairs], couplings, gradient)


def _on_grid(own: Scores, frame: Frame, search: Search) -> Scores:
    """Read a frame's scores at the grid's pixels. Only the search sees these interpolated maps."""
    where = _frame_pixels(frame.placement.transform.with_origin(search.origin), search.shape)
    order = 3 if frame.conditions.fwhm < SMOOTH_FWHM_PX else 1
    gradient = ndimage.map_coordinates(own.gradient, where, order=order)
    # The information changes slowly, so the nearest pixel serves.
    y, x = (where + REAL(0.5)).astype(np.int32)
    information = own.information.take(y * own.information.shape[1] + x, mode="clip")
    information *= (where >= 0).all(0) & (y < len(own.gradient)) & (x < own.gradient.shape[1])
    scale = frame.placement.scale
    return Scores(gradient * REAL(scale), information * REAL(scale**2))


def _frame_pixels(transform: Transform, shape: tuple[int, ...]) -> Array:
    """Return ``[y or x, row, column]``: where each of the list's pixels lies on a frame."""
    y, x = (np.arange(-0.5 - MESH_PX / 2, length + MESH_PX, MESH_PX) for length in shape)
    mesh = transform.to_frame(np.stack(np.meshgrid(x, y), -1).reshape(-1, 2))
    mesh = mesh.T.reshape(2, len(y), len(x))
    padded = (MESH_PX * len(y), MESH_PX * len(x))
    inner = tuple(slice(MESH_PX, MESH_PX + length) for length in shape)
    return np.array([enlarge(axis, padded)[inner] for axis in mesh[::-1]])
