"""The functions of position and labels that the optics' parameters are sums of.

The parameters at the stars are ``columns @ weights``, with ``weights`` as ``[column, parameter]``.
"""

from dataclasses import replace

import numpy as np

from ..._field.labels import Labels
from ..._numerics.arrays import Array
from ..._numerics.harmonics import (
    QUADRATIC_TERMS,
    graph_harmonics,
    nearest_inside,
    outline_of,
    spread_out,
)

NODES = 150  # spread evenly over the field: about two for each ripple
FRAME_NODES = 40  # for a frame's difference from the shared optics, which is smooth
RIPPLES = slice(3, 73)  # of the nodes' graph harmonics; the first three are nearly a plane
MOST_FRAMES = 100  # with more, chips and exposures share one wavefront, to bound the time


class Layout:
    """A quadratic's terms, then ripples, then a plane for each chip and each exposure.

    The polynomials are constant beyond ``outline``, and the ripples beyond the stars at ``xy``.
    """

    def __init__(self, outline: Array, xy: Array, names: Labels) -> None:
        x, y = np.linspace(outline.min(0), outline.max(0), 40).T
        points = nearest_inside(np.reshape(np.meshgrid(x, y), (2, -1)).T, outline)
        self.outline = outline
        harmonics = graph_harmonics(spread_out(points, NODES))
        self.harmonics = replace(harmonics, outline=outline_of(xy, margin=1.0))
        self.nodes = self.harmonics.landmarks  # any number of the first are evenly spread too
        frames = max(len(names.chips), 1), max(len(names.exposures), 1)
        self.frames = frames if np.prod(frames) <= MOST_FRAMES else (1, 1)  # whose optics differ

        self.ripples = QUADRATIC_TERMS + np.arange(self.harmonics.extension[:, RIPPLES].shape[1])
        self.size = QUADRATIC_TERMS + len(self.ripples)  # the number of columns
        self.planes = []  # the columns [level, (1, x, y)] of the chips, and of the exposures
        for levels in self.frames:
            if levels > 1:
                self.planes.append(self.size + np.arange(3 * levels).reshape(-1, 3))
                self.size += 3 * levels

    def node_columns(self) -> list[Array]:
        """Return the nodes' columns for the shared optics, then the first nodes' for each frame."""
        frames = list(np.ndindex(self.frames)) if self.planes else []
        own = [self.columns(self.nodes[:FRAME_NODES], *frame) for frame in frames]
        return [self.columns(self.nodes), *own]

    def polynomials(self, xy: Array) -> Array:
        """Return the first columns, ``[position, polynomial]``."""
        middle = (self.outline.min(0) + self.outline.max(0)) / 2
        half_width = np.ptp(self.outline, axis=0).max() / 2
        u, v = ((nearest_inside(xy, self.outline) - middle) / half_width).T
        return np.column_stack([np.ones_like(u), u, v, u * u - 1 / 3, u * v, v * v - 1 / 3])

    def columns(self, xy: Array, chip: Array | int = -1, exposure: Array | int = -1) -> Array:
        """Return ``[position, column]``. An index of -1 stands for what all frames share."""
        polynomials = self.polynomials(xy)
        blocks = [polynomials, self.harmonics(xy)[:, RIPPLES]]
        for index, levels in zip((chip, exposure), self.frames, strict=True):
            if levels > 1:
                member = np.reshape(index, (-1, 1, 1)) == np.arange(levels)[:, None]
                blocks.append((member * polynomials[:, None, :3]).reshape(len(xy), -1))
        return np.hstack(blocks)
