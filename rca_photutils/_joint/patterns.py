"""First guesses at which stars of two lists are the same. Both lists are brightest first."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from .._numerics.arrays import Array

PATTERN_STARS = 80  # enough that a small overlap still holds several
NEIGHBOURS = 6  # make 20 triangles, so that some survive the stars that one frame lacks
TRIED_TRIANGLES = 400  # the most alike; each costs one search for all the stars
CLOSE = 0.2  # of the tolerance: nearer matches count for more, or a lattice would fit many ways
MOST_ZOOM = 5.0  # a list that is shrunk further lands on a single star


def pairs_by_offset(ours: Array, theirs: Array, tolerance: float) -> Array:
    """Return the pairs of rows ``[pair, 2]`` that agree on the commonest shift."""
    rows = np.indices((min(len(ours), PATTERN_STARS), min(len(theirs), PATTERN_STARS)))
    pairs = rows.reshape(2, -1).T
    if not len(pairs):
        return pairs
    offsets = theirs[pairs[:, 1]] - ours[pairs[:, 0]]
    tree = KDTree(offsets)
    votes = tree.query_ball_point(offsets, tolerance, return_length=True)
    return pairs[tree.query_ball_point(offsets[votes.argmax()], tolerance)]


def pairs_by_triangles(ours: Array, theirs: Array, tolerance: float) -> Array:
    """Return the pairs of rows that the best of the similar triangles brings together.

    A triangle's shape survives any shift, rotation, flip and change of scale (Groth 1986, AJ 91,
    1244). Those of near neighbours also survive a partial overlap.
    """
    ours, theirs = ours[:PATTERN_STARS], theirs[:PATTERN_STARS]
    if min(len(ours), len(theirs)) < 3:
        return np.zeros((0, 2), int)
    our_corners, our_shapes = _triangles(ours)
    their_corners, their_shapes = _triangles(theirs)
    unlikeness, alike = KDTree(their_shapes).query(our_shapes)
    tried = np.argsort(unlikeness)[:TRIED_TRIANGLES]

    # Each pair of triangles gives a trial transform. Positions are complex numbers, x + iy.
    points = ours @ (1, 1j)
    targets = (theirs @ (1, 1j))[their_corners[alike[tried]]]
    corners = our_corners[tried]
    flipped = _is_clockwise(points[corners]) != _is_clockwise(targets)
    points = np.where(flipped[:, None], points.conj(), points)  # [trial, star]
    points = points - np.take_along_axis(points, corners, 1).mean(1, keepdims=True)
    sources = np.take_along_axis(points, corners, 1)
    turns = (sources.conj() * targets).sum(1) / (np.abs(sources) ** 2).sum(1).clip(1e-9)
    placed = turns[:, None] * points + targets.mean(1, keepdims=True)

    placed = np.stack([placed.real, placed.imag], -1)
    distance, nearest = KDTree(theirs).query(placed, distance_upper_bound=tolerance)
    is_believed = (np.abs(turns) > 1 / MOST_ZOOM) & (np.abs(turns) < MOST_ZOOM)
    hits = (distance < tolerance) & is_believed[:, None]
    best = (hits / (1 + (distance / (CLOSE * tolerance)) ** 2)).sum(1).argmax()
    return np.c_[np.flatnonzero(hits[best]), nearest[best, hits[best]]]


def _triangles(xy: Array) -> tuple[Array, Array]:
    """Return triangles' rows, in the order of the opposite sides' lengths, and their shapes."""
    count = min(len(xy), NEIGHBOURS)
    near = KDTree(xy).query(xy, count)[1]
    corners = near[:, list(combinations(range(count), 3))].reshape(-1, 3)
    corners = np.unique(np.sort(corners, 1), axis=0)
    sides = np.linalg.norm(xy[np.roll(corners, 1, 1)] - xy[np.roll(corners, 2, 1)], axis=2)
    corners = np.take_along_axis(corners, sides.argsort(1), 1)
    sides = np.sort(sides, 1)
    return corners, sides[:, :2] / sides[:, 2:].clip(1e-9)


def _is_clockwise(corners: Array) -> Array:
    return ((corners[:, 1] - corners[:, 0]).conj() * (corners[:, 2] - corners[:, 0])).imag < 0
