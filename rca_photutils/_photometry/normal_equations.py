"""The linear system for every star's flux and position at once.

A star has three unknowns: the change of its flux, and its shifts in x and y times its flux. With
these the matrix does not depend on the fluxes, so that a star may enter with none.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from .._base.threads import in_parallel
from .._detection.cutouts import by_stamp_size, cut
from .._numerics.arrays import REAL, Array, batches
from .rendering import Renderer
from .star_list import StarList

WIDE_FIT = 3.0  # a bright star is fitted out to where it sinks to this many times the sky's noise
SATURATED_STAMPS = 3  # and to at most this many stamps if it is saturated
HOLLOW = 0.5  # of a star's information: more in its wings means that its core is saturated
MOST_STEPS = 40  # bounds the time; the next round goes on from there
TOLERANCE = 1e-3  # chi-square per star that the conjugate gradients may leave


@dataclass(frozen=True)
class NormalEquations:
    """A symmetric matrix of 3 x 3 blocks, and its right-hand side."""

    diagonal: Array  # [star, 3, 3]
    pairs: Array  # [pair, 2], stars whose cores overlap, the lower index first
    couplings: Array  # [pair, 3, 3]
    gradient: Array  # [star, 3]


def normal_equations(
    renderer: Renderer, stars: StarList, residual: Array, weights: Array
) -> NormalEquations:
    """Linearise the fit about these stars."""
    pixels = stars.pixels
    core = renderer.core_half
    halves = np.full(len(stars), core)
    if not renderer.fit_size:
        # A star whose core is lost is fitted on its wings.
        widest = renderer.half * np.where(stars.values_in(weights) > 0, 1, SATURATED_STAMPS)
        halves = np.minimum(renderer.reach(stars.flux, WIDE_FIT), widest).clip(core)
    cores = np.empty((len(stars), 3, 2 * core + 1, 2 * core + 1), REAL)
    diagonal = np.empty((len(stars), 3, 3))
    gradient = np.empty((len(stars), 3))

    def linearise(batch: tuple[Array, int]) -> None:
        members, half = batch
        roots = np.sqrt(cut(weights, pixels[members], half))
        design = renderer.jacobians(stars[members], half)
        design *= roots[:, None]
        middle = slice(half - core, half + core + 1)
        cores[members] = design[:, :, middle, middle]
        design = design.reshape(len(members), 3, -1)
        misfit = (cut(residual, pixels[members], half) * roots).reshape(len(members), -1, 1)
        diagonal[members] = design @ design.swapaxes(1, 2)
        gradient[members] = (design @ misfit)[..., 0]

    list(in_parallel(linearise, by_stamp_size(pixels, halves)))
    # The solution is where the gradient vanishes, so the weak couplings of wings may be left out.
    pairs = KDTree(pixels).query_pairs(2 * core, p=np.inf, output_type="ndarray")
    diagonal = _with_shared_wings(diagonal, cores, pixels, halves)
    return NormalEquations(diagonal, pairs, _couplings(cores, pixels, pairs), gradient)


def _with_shared_wings(diagonal: Array, cores: Array, pixels: Array, halves: Array) -> Array:
    """Shorten the steps of stars that are fitted on the same wings, or each would take them all.

    This steadies the fit of Spitzer's softly saturated stars.
    """
    wide = np.flatnonzero(halves > cores.shape[-1] // 2)
    inner = cores[wide].reshape(len(wide), 3, cores.shape[-1] ** 2)
    outer = diagonal[wide] - inner @ inner.swapaxes(1, 2)
    is_hollow = outer[:, 0, 0] > HOLLOW * diagonal[wide, 0, 0]
    hollow = wide[is_hollow]
    sharing = KDTree(pixels[hollow]).query_ball_point(
        pixels[hollow], 2 * halves[hollow], np.inf, return_length=True
    )
    diagonal[hollow] += (sharing - 1)[:, None, None] * outer[is_hollow]
    return diagonal


def _couplings(cores: Array, pixels: Array, pairs: Array) -> Array:
    """Multiply overlapping cores, all pairs of one offset at a time."""
    side = cores.shape[-1]
    offsets = pixels[pairs[:, 1]] - pixels[pairs[:, 0]]
    codes = offsets @ (1, 2 * side)
    flipped = codes < 0  # an offset and its opposite share the work
    first, second = np.where(flipped, pairs.T[::-1], pairs.T)
    order = np.argsort(np.abs(codes), kind="stable")
    starts = np.flatnonzero(np.diff(np.abs(codes)[order], prepend=-1))
    couplings = np.empty((len(pairs), 3, 3), REAL)
    for group in np.split(order, starts)[1:]:
        dx, dy = (pixels[second[group[0]]] - pixels[first[group[0]]]).tolist()
        ours = cores[first[group], :, dy:, max(dx, 0) : side + min(dx, 0)]
        theirs = cores[second[group], :, : side - dy, max(-dx, 0) : side - max(dx, 0)]
        ours, theirs = (part.reshape(len(group), 3, -1) for part in (ours, theirs))
        couplings[group] = ours @ theirs.swapaxes(1, 2)
    couplings[flipped] = couplings[flipped].swapaxes(1, 2)
    return couplings


def solve(equations: NormalEquations) -> Array:
    """Return the step ``[star, 3]``, by conjugate gradients."""
    count = len(equations.gradient)
    # In these units each star's own block is the identity, and the residual's norm is a chi-square.
    units = np.linalg.inv(np.linalg.cholesky(equations.diagonal))
    first, second = equations.pairs.T
    couplings = units[first] @ equations.couplings @ units[second].swapaxes(1, 2)
    rows = np.r_[np.arange(count), first, second]
    columns = np.r_[np.arange(count), second, first]
    blocks = np.r_[np.tile(np.eye(3), (count, 1, 1)), couplings, couplings.swapaxes(1, 2)]
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(count + 1))
    matrix = sparse.bsr_array((blocks[order], columns[order], starts), (3 * count, 3 * count))
    gradient = (units @ equations.gradient[..., None]).ravel()
    step = cg(matrix, gradient, rtol=0, atol=np.sqrt(TOLERANCE * count), maxiter=MOST_STEPS)[0]
    return (step.reshape(count, 1, 3) @ units)[:, 0]


def marginal_blocks(equations: NormalEquations, neighbours: int) -> Array:
    """Return each star's block with the parameters of its closest neighbours marginalised."""
    diagonal = equations.diagonal
    count = len(diagonal)
    if not len(equations.pairs):
        return diagonal
    first, second = np.concatenate([equations.pairs, equations.pairs[:, ::-1]]).T
    # A last, empty block stands for stars that do not overlap.
    blocks = equations.couplings
    blocks = np.concatenate([blocks, blocks.swapaxes(1, 2), np.zeros((1, 3, 3), REAL)])
    scales = np.sqrt(np.einsum("sii->si", diagonal))
    overlap = np.linalg.norm(blocks[:-1, 0] / scales[second], axis=1) / scales[first, 0]
    ranked = np.argsort(first - overlap / 4)
    rank = np.arange(len(ranked)) - np.searchsorted(first[ranked], first[ranked])
    chosen = (rank < neighbours) & (overlap[ranked] > 0.02)
    links = np.full((count, neighbours), -1)
    links[first[ranked[chosen]], rank[chosen]] = ranked[chosen]
    keys = first.astype(np.int64) * count + second
    by_key = np.argsort(keys)
    keys = keys[by_key]
    marginal = diagonal.copy()

    def marginalise(batch: tuple[Array, int]) -> None:
        members, size = batch
        link = links[members, :size]
        others = second[link]
        wanted = others[:, :, None].astype(np.int64) * count + others[:, None, :]
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        among = blocks[np.where(keys[found] == wanted, by_key[found], -1)].astype(float)
        among[:, range(size), range(size)] = diagonal[others]
        among = among.swapaxes(2, 3).reshape(len(members), 3 * size, 3 * size)
        cross = blocks[link].swapaxes(2, 3).reshape(len(members), 3 * size, 3)
        marginal[members] -= cross.swapaxes(1, 2) @ np.linalg.solve(among, cross)

    sizes = (links >= 0).sum(1)
    work = []
    for size in range(1, neighbours + 1):
        members = np.flatnonzero(sizes == size)
        work += [(members[part], size) for part in batches(len(members))]
    list(in_parallel(marginalise, work))
    return marginal
