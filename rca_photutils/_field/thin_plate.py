"""Carrying coefficients from the stars to other positions: equation 15."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import xlogy

from .._numerics.arrays import Array, batches

RIDGE = 1e-9  # keeps the system solvable when stars coincide or lie on one line


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """A thin-plate spline through the stars nearest to each position.

    A spline grows without limit away from its nodes, so positions are held to the stars'
    bounding box, and each result to the range of the values that it interpolates.
    """

    positions: Array  # [star, (x, y)]
    values: Array  # [star, component]
    neighbors: int = 15  # section 4.1

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.positions)

    def __call__(self, xy: Array) -> Array:
        """Coefficients ``[position, component]`` at ``[position, (x, y)]``."""
        xy = np.clip(xy, self.positions.min(0), self.positions.max(0))
        result = np.full((len(xy), self.values.shape[1]), np.nan)
        known = np.flatnonzero(np.isfinite(xy).all(1))
        for part in batches(len(known)):
            result[known[part]] = self._interpolate(xy[known[part]])
        return result

    def _interpolate(self, xy: Array) -> Array:
        count = min(int(self.neighbors), len(self.positions))
        distance, nearest = self._tree.query(xy, np.arange(1, count + 1))
        reach = np.maximum(distance[:, -1:], 1.0)
        nodes = (self.positions[nearest] - xy[:, None]) / reach[..., None]
        distance /= reach
        plane = np.concatenate([np.ones((len(xy), count, 1)), nodes], axis=2)

        system = np.zeros((len(xy), count + 3, count + 3))
        apart = np.linalg.norm(nodes[:, :, None] - nodes[:, None], axis=-1)
        system[:, :count, :count] = xlogy(apart**2, apart)  # the kernel, r**2 log r
        system[:, :count, count:] = plane
        system[:, count:, :count] = plane.swapaxes(1, 2)
        system += RIDGE * np.diag(np.r_[np.ones(count), 0, -1, -1])

        # The system is symmetric, so one solve gives each neighbour's share for all components.
        here = np.zeros((len(xy), count + 3, 1))
        here[:, :count, 0] = xlogy(distance**2, distance)
        here[:, count] = 1
        shares = np.linalg.solve(system, here)[:, :count]
        values = self.values[nearest]
        return np.clip((shares * values).sum(1), values.min(1), values.max(1))
