"""The linear system for every source's flux and position at once.

A source has three unknowns: the change of its flux, and its shifts in x and y times its flux. With
these the matrix does not depend on the fluxes, so that a star may enter with none.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from .._base.compiled import compiled
from .._base.threads import in_parallel
from .._detection.cutouts import by_stamp_size, cut
from .._numerics.arrays import REAL, Array
from .rendering import Renderer
from .star_list import StarList

WIDE_FIT = 3.0  # a bright star is fitted out to where it sinks to this many times the sky's noise
SATURATED_STAMPS = 3  # and to at most this many stamps if it is saturated
MOST_STEPS = 40  # bounds the time; the next round goes on from there
TOLERANCE = 1e-3  # chi-square per star that the conjugate gradients may leave
LEAST_OVERLAP = 0.02  # a neighbour that is less correlated adds under 0.1% to a variance


@dataclass(frozen=True)
class NormalEquations:
    """A symmetric matrix of 3 x 3 blocks, and its right-hand side."""

    diagonal: Array  # [source, 3, 3]
    pairs: Array  # [pair, 2], sources whose cores overlap, the lower index first
    couplings: Array  # [pair, 3, 3]
    gradient: Array  # [source, 3]


def fitted_halves(renderer: Renderer, stars: StarList, weights: Array) -> Array:
    """Return the half side of the square on which each source is fitted."""
    if renderer.fit_size:
        return np.full(len(stars), renderer.core_half)
    # A star whose core is lost is fitted on its wings.
    widest = renderer.half * np.where(stars.values_in(weights) > 0, 1, SATURATED_STAMPS)
    return np.maximum(np.minimum(renderer.reach(stars, WIDE_FIT), widest), renderer.extent(stars))


def normal_equations(
    renderer: Renderer, stars: StarList, residual: Array, weights: Array
) -> NormalEquations:
    """Linearise the fit about these sources."""
    pixels = stars.pixels
    core = renderer.core_half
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
        misfit = (cut(residual, pixels[members], half) * roots).reshape(len(members), -1)
        _products(design.reshape(len(members), 3, -1), misfit, members, diagonal, gradient)

    list(in_parallel(linearise, by_stamp_size(pixels, fitted_halves(renderer, stars, weights))))
    # The solution is where the gradient vanishes, so the weak couplings of wings may be left out.
    pairs = KDTree(pixels).query_pairs(1.5 * core + 1, output_type="ndarray")
    return NormalEquations(diagonal, pairs, _couplings(cores, pixels, pairs), gradient)


@compiled
def _products(design: Array, misfit: Array, rows: Array, diagonal: Array, gradient: Array) -> None:
    for n in range(len(rows)):
        for a in range(3):
            for b in range(a, 4):
                other = design[n, b] if b < 3 else misfit[n]
                total = 0.0
                for p in range(len(other)):
                    total += np.float64(design[n, a, p]) * other[p]
                if b < 3:
                    diagonal[rows[n], a, b] = diagonal[rows[n], b, a] = total
                else:
                    gradient[rows[n], a] = total


@compiled
def _couplings(cores: Array, pixels: Array, pairs: Array) -> Array:
    """Multiply the cores of each pair where they overlap."""
    side = cores.shape[-1]
    flat = cores.reshape(len(cores), 3, side * side)
    couplings = np.empty((len(pairs), 3, 3), REAL)
    masked = np.empty(side * side, REAL)
    columns = np.arange(side * side) % side
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        dx = pixels[second, 0] - pixels[first, 0]
        shift = (pixels[second, 1] - pixels[first, 1]) * side + dx
        start, stop = max(shift, 0), side * side + min(shift, 0)
        # The overlap is one run of the flattened squares, but for the columns that wrap round.
        for a in range(3):
            ours, own_columns = flat[first, a, start:stop], columns[start:stop]
            for p in range(len(ours)):
                masked[p] = ours[p] * REAL(0 <= own_columns[p] - dx < side)
            for b in range(3):
                theirs = flat[second, b, start - shift :]
                total = REAL(0)
                for p in range(len(ours)):
                    total += masked[p] * theirs[p]
                couplings[pair, a, b] = total
    return couplings


def solve(equations: NormalEquations) -> Array:
    """Return the step ``[source, 3]``, by conjugate gradients."""
    count = len(equations.gradient)
    # In these units each star's own block is the identity, and the residual's norm is a chi-square.
    units = np.linalg.inv(np.linalg.cholesky(equations.diagonal))

    def product(vector: Array) -> Array:
        return _coupled(units, equations.pairs, equations.couplings, vector.reshape(count, 3))

    matrix = LinearOperator((3 * count, 3 * count), product, dtype=float)
    gradient = np.einsum("sij,sj->si", units, equations.gradient).ravel()
    step = cg(matrix, gradient, rtol=0, atol=np.sqrt(TOLERANCE * count), maxiter=MOST_STEPS)[0]
    return np.einsum("si,sij->sj", step.reshape(count, 3), units)


@compiled
def _coupled(units: Array, pairs: Array, couplings: Array, vector: Array) -> Array:
    """Multiply a vector by the matrix, both in the ``units`` of `solve`."""
    plain, pulled, result = np.zeros(vector.shape), np.zeros(vector.shape), vector.copy()
    for row in range(len(vector)):
        for a in range(3):
            for b in range(3):
                plain[row, b] += units[row, a, b] * vector[row, a]
    for pair in range(len(pairs)):
        first, second, block = np.uint64(pairs[pair, 0]), np.uint64(pairs[pair, 1]), couplings[pair]
        u0, u1, u2 = plain[first, 0], plain[first, 1], plain[first, 2]
        v0, v1, v2 = plain[second, 0], plain[second, 1], plain[second, 2]
        for a in range(3):
            pulled[first, a] += block[a, 0] * v0 + block[a, 1] * v1 + block[a, 2] * v2
            pulled[second, a] += block[0, a] * u0 + block[1, a] * u1 + block[2, a] * u2
    for row in range(len(vector)):
        for a in range(3):
            for b in range(3):
                result[row, a] += units[row, a, b] * pulled[row, b]
    return result


def marginal_blocks(
    equations: NormalEquations, neighbours: int, flux: Array | None = None
) -> Array:
    """Return each source's block with the parameters of its closest neighbours marginalised.

    Given the sources' ``flux``, only brighter neighbours count.
    """
    diagonal, pairs = equations.diagonal, equations.pairs
    first, second = np.concatenate([pairs, pairs[:, ::-1]]).T
    blocks = np.concatenate([equations.couplings, equations.couplings.swapaxes(1, 2)])
    scales = np.sqrt(np.einsum("sii->si", diagonal))
    overlap = np.linalg.norm(blocks[:, 0] / scales[second], axis=1) / scales[first, 0]
    if flux is not None:
        overlap *= flux[second] > flux[first]
    order = np.argsort(first - overlap / 4)
    starts = np.searchsorted(first[order], np.arange(len(diagonal) + 1))
    counts = np.bincount(first, overlap > LEAST_OVERLAP, len(diagonal)).astype(int)
    return _marginal(diagonal, blocks[order], second[order], starts, counts.clip(0, neighbours))


@compiled
def _marginal(diagonal: Array, blocks: Array, others: Array, starts: Array, counts: Array) -> Array:
    """Eliminate the first ``counts`` of each source's ``others``, which begin at its ``starts``."""
    result = np.empty(diagonal.shape)
    for row in range(len(diagonal)):
        members = np.full(counts[row] + 1, row)  # it comes last
        for m in range(counts[row]):
            members[m] = others[starts[row] + m]
        size = 3 * len(members)
        matrix = np.zeros((size, size))
        for m in range(len(members)):
            for n in range(m + 1):
                link = starts[members[m]]
                while link < starts[members[m] + 1] and others[link] != members[n]:
                    link += 1
                for a in range(3):
                    for b in range(3):
                        if m == n:
                            matrix[3 * m + a, 3 * n + b] = diagonal[members[m], a, b]
                        elif link < starts[members[m] + 1]:
                            matrix[3 * m + a, 3 * n + b] = blocks[link, a, b]
        for k in range(size - 3):  # on the lower triangle
            for i in range(k + 1, size):
                factor = matrix[i, k] / matrix[k, k]
                for j in range(k + 1, i + 1):
                    matrix[i, j] -= factor * matrix[j, k]
        for a in range(3):
            for b in range(3):
                result[row, a, b] = matrix[size - 3 + max(a, b), size - 3 + min(a, b)]
    return result
