"""A Gaussian process on the graph that joins each point to its nearest stars.

Conditioning on neighbours alone (Vecchia 1988) makes the time linear in the stars, and sets no
limit on the detail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..._numerics.arrays import REAL, Array, Rows, batches

LEAST_NOISE = 1e-4  # of the variance, so that stars in one place leave the system solvable
FARTHEST = 12.0  # the exponent of a correlation; products of smaller ones are subnormal, and slow
BATCH_ENTRIES = 500_000  # of the matrices at a time, which keeps them in the cache


@dataclass(frozen=True)
class Points(Rows):
    """Stars, or the nodes of a grid."""

    places: Array  # complex, on the focal plane
    chip: Array
    group: Array  # points of different groups are independent


@dataclass(frozen=True)
class Covariance:
    """Of several coefficients: the atmosphere's, which falls with distance, and each chip's."""

    shape: Array  # the log of the correlation length in pixels, and its shear along the wind
    levels: Array  # [coefficient, 2]: the log variances of the atmosphere and of the chips

    def correlation(self, offsets: Array) -> Array:
        """Return ``[star, star, point]``, with Kolmogorov's 5/3 power at short distances."""
        length, shear = np.exp(self.shape[0]), complex(*self.shape[1:])
        offsets = (np.hypot(1, abs(shear)) * offsets + shear * offsets.conj()) / length
        x, y = (part.T.astype(REAL, order="C") for part in (offsets.real, offsets.imag))
        squared = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
        return np.exp(-np.minimum(squared ** REAL(5 / 6), FARTHEST))

    def matrices(self, graph: "Graph", noise: Array) -> Array:
        """Return ``[star, star, coefficient, point]``, of each point and its noisy neighbours."""
        air, chips = np.exp(self.levels).T[..., None].astype(REAL)
        matrices = air * self.correlation(graph.offsets)[:, :, None]
        matrices += chips * graph.on_one_chip[:, :, None]
        # A neighbour that is no edge is given a noise that leaves it no weight.
        own = np.where(
            graph.is_edge, noise[:, graph.stars] + LEAST_NOISE * (air + chips)[..., None], 1e8
        )
        np.einsum("ii...->i...", matrices)[1:] += np.moveaxis(own.clip(0, 1e8), -1, 0)
        return matrices


@dataclass(frozen=True)
class Graph(Rows):
    """Each point's neighbours among the stars."""

    stars: Array  # [point, neighbour]
    is_edge: Array  # the same; a point may have too few neighbours
    offsets: Array  # [point, 1 + neighbour], complex; the point itself comes first
    chips: Array  # likewise

    @property
    def on_one_chip(self) -> Array:
        """Which pairs ``[star, star, point]`` share a chip."""
        chips = self.chips.T.copy()
        return chips[:, None] == chips

    @classmethod
    def joining(cls, points: Points, stars: Points, count: int) -> "Graph":
        """Join each point to its nearest stars."""
        return cls._of(points, stars, nearest_stars(points, stars, count), True)

    @classmethod
    def of_stars(cls, stars: Points, precision: Array, count: int) -> "Graph":
        """Join each star to the nearest that are better measured, so that there are no loops."""
        order = np.argsort(-precision, kind="stable")
        nearest = np.zeros((len(stars), count), int)
        end = len(stars)
        while end:  # at least half of the first `end` stars come before any of their second half
            rows = np.arange(end // 2, end)
            found = nearest_stars(stars[order[rows]], stars[order[:end]], 2 * count)
            earlier_first = np.argsort(found >= rows[:, None], kind="stable")[:, :count]
            nearest[rows] = np.take_along_axis(found, earlier_first, 1)
            end //= 2
        rank = np.argsort(order)
        return cls._of(stars, stars, order[nearest[rank]], nearest[rank] < rank[:, None])

    @classmethod
    def _of(cls, points: Points, stars: Points, nearest: Array, allowed: Array | bool) -> "Graph":
        is_edge = allowed & (stars.group[nearest] == points.group[:, None])
        is_edge[:, 1:] &= nearest[:, 1:] != nearest[:, :-1]
        offsets = np.column_stack([points.places, stars.places[nearest]]) - points.places[:, None]
        return cls(nearest, is_edge, offsets, np.column_stack([points.chip, stars.chip[nearest]]))

    def matrix(self, weights: Array, stars: int) -> csr_array:
        """Return weights on the edges as a matrix ``[point, star]``."""
        starts = self.stars.shape[1] * np.arange(len(self) + 1)
        return csr_array((weights.ravel(), self.stars.ravel(), starts), (len(self), stars))


def nearest_stars(points: Points, stars: Points, count: int) -> Array:
    """Return ``[point, neighbour]``, own group first. With too few stars, the last is repeated."""
    apart = 4 * (np.abs(stars.places).max() + np.abs(points.places).max() + 1)
    ours, theirs = (np.c_[p.places.real, p.places.imag, apart * p.group] for p in (points, stars))
    found = KDTree(theirs).query(ours, np.arange(1, min(count, len(stars)) + 1))[1]
    return np.pad(found, [(0, 0), (0, count - found.shape[1])], "edge")


def krige(graph: Graph, covariance: Covariance, noise: Array) -> tuple[Array, Array]:
    """Return the weights that best predict each point from its neighbours, and the variance left.

    ``noise`` is ``[coefficient, star]``, and the results are ``[coefficient, point, ...]``.
    """
    count = graph.stars.shape[1]
    weights = np.empty((len(noise), len(graph), count))
    variances = np.empty(weights.shape[:2])
    for rows in batches(len(graph), BATCH_ENTRIES // (len(noise) * count**2)):
        matrices = covariance.matrices(graph[rows], noise)
        found = solve_all(matrices[1:, 1:], matrices[:1, 1:])[0]
        weights[:, rows] = np.moveaxis(found, 0, -1)
        variances[:, rows] = matrices[0, 0] - (found * matrices[0, 1:]).sum(0)
    return weights, variances.clip(0)


def solve_all(matrices: Array, rhs: Array) -> Array:
    """Solve positive definite systems ``[row, column, ...]`` for each ``rhs[side, row, ...]``.

    This is Cholesky's method on all the systems at once. They are too small for LAPACK to be quick.
    """
    size = len(matrices)
    lower = np.concatenate([matrices, rhs])
    for j in range(size):
        lower[j:, j] -= np.einsum("ik...,k...->i...", lower[j:, :j], lower[j, :j])
        lower[j:, j] /= np.sqrt(lower[j, j])
    solution = lower[size:]
    for j in reversed(range(size)):
        solution[:, j] /= lower[j, j]
        solution[:, :j] -= solution[:, j, None] * lower[j, :j]
    return solution
