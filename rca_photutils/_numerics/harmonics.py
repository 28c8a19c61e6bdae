"""Harmonics V of a graph of the stars, and their extension to any position.

This is section 3.2 of Schmitz et al. 2020 with Gaussian edge weights. The graph's nodes are
landmark stars, so its cost does not grow with the field, and the same weights carry each
harmonic to new positions (Nystrom's extension) in place of section 4's interpolation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull

from .arrays import Array, batches

HARMONICS = (30, 120)  # at least and at most; the graph then takes milliseconds to diagonalise
RESOLVED = 4.5  # harmonics, over the root of the stars' number. Measured: more predict no better.
# Edges of several ranges, in half-widths of the field. The long ones dominate, so the first
# harmonics are close to polynomials, as aberrations are; the short ones keep the rest local.
EDGE_RANGES = (2.0, 1.0, 0.5, 0.25)
EDGE_STRENGTHS = (1.0, 2e-2, 4e-4, 3e-5)
QUADRATIC_TERMS = 6  # in x and y; aberrations vary over a field as a quadratic, or nearly
ROUNDING = 1e-13  # eigenvalues below this share of the first are noise


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Functions of position, smoothest first, orthonormal over the landmarks."""

    landmarks: Array  # [landmark, (x, y)]
    ranges: Array  # of the edges, in pixels
    strengths: Array
    extension: Array  # [landmark, harmonic]
    outline: Array  # [vertex, (x, y)], anticlockwise; the harmonics are constant beyond it
    constant_first: bool = False  # harmonic 0, which is nearly one, is replaced by exactly one

    def __call__(self, xy: Array) -> Array:
        """Values ``[position, harmonic]``."""
        values = np.empty((len(xy), self.extension.shape[1]))
        for part in batches(len(xy)):
            inside = nearest_inside(xy[part], self.outline)
            weights = edge_weights(inside, self.landmarks, self.ranges, self.strengths)
            values[part] = weights @ self.extension
        if self.constant_first:
            values[:, 0] = 1
        return values


def edge_weights(xy: Array, nodes: Array, ranges: Array, strengths: Array) -> Array:
    """Weights ``[position, node]``: a sum of Gaussians of the distance."""
    squared = (xy[:, :1] - nodes[:, 0]) ** 2 + (xy[:, 1:] - nodes[:, 1]) ** 2
    weights = np.zeros_like(squared)
    for length, strength in zip(ranges, strengths, strict=True):
        weights += strength * np.exp(squared * (-0.5 / length**2))
    return weights


def spread_out(xy: Array, count: int) -> Array:
    """Up to ``count`` distinct positions, each as far as possible from those before it."""
    distance = np.full(len(xy), np.inf)
    points = xy @ [1, 1j]
    chosen = [int(np.abs(points - points.mean()).argmax())]
    while len(chosen) < count:
        distance = np.minimum(distance, np.abs(points - points[chosen[-1]]))
        if distance.max() < 1:
            break
        chosen.append(int(distance.argmax()))
    return xy[chosen]


def outline_of(xy: Array, margin: float) -> Array:
    """Return the convex polygon that holds a square of half-side ``margin`` about each point."""
    corners = (xy[:, None] + margin * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])).reshape(-1, 2)
    return corners[ConvexHull(corners).vertices]


def nearest_inside(xy: Array, outline: Array) -> Array:
    """Move each position that lies outside a convex polygon to the nearest point on it."""
    start = outline[:, 0] + 1j * outline[:, 1]
    edge = np.append(start[1:], start[0]) - start
    along = (xy[:, :1] + 1j * xy[:, 1:] - start) / edge
    outside = along.imag.min(1) < 0
    if not outside.any():
        return xy
    foot = along.real.clip(0, 1)
    side = np.abs((along - foot) * edge).argmin(1)
    point = start[side] + foot[np.arange(len(xy)), side] * edge[side]
    return np.where(outside[:, None], np.column_stack([point.real, point.imag]), xy)


def extension_of(nodes: Array, ranges: Array, strengths: Array) -> Array:
    """Diagonalise a graph. Edge weights times the result give its harmonics, smoothest first."""
    values, vectors = np.linalg.eigh(edge_weights(nodes, nodes, ranges, strengths))
    kept = np.flatnonzero(values > ROUNDING * values[-1])[::-1]
    return vectors[:, kept] / values[kept]


def graph_harmonics(xy: Array) -> Harmonics:
    """Return the harmonics of a graph of the stars at ``xy``."""
    count = int(np.clip(RESOLVED * np.sqrt(len(xy)), *HARMONICS))
    landmarks = spread_out(xy, 2 * count)  # so that even the last harmonic is smooth between them
    half_width = max(np.ptp(xy, axis=0).max() / 2, 1.0)
    ranges = half_width * np.array(EDGE_RANGES)
    strengths = np.array(EDGE_STRENGTHS)
    extension = extension_of(landmarks, ranges, strengths)[:, :count] * np.sqrt(len(landmarks))
    # Trends carry on for about one star spacing, which reaches the detector's edge.
    margin = half_width * min(2 / np.sqrt(len(landmarks)), 0.25)
    outline = outline_of(xy, margin)
    return Harmonics(landmarks, ranges, strengths, extension, outline, constant_first=True)


def linked(pairs: Array, count: int) -> Array:
    """Return the number of the group that these pairs join each of ``count`` stars into."""
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(links, directed=False)[1]
