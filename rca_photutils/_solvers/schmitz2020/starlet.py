"""The starlet transform Phi of equation 11 (Starck et al. 2011), without its coarse scale."""

import numpy as np

from ..._numerics.arrays import Array

B3_SPLINE = np.array([1, 4, 6, 4, 1]) / 16


def smoothers(size: int, scales: int) -> Array:
    """Matrices ``[scale + 1, size, size]`` that smooth one axis ever more, from the identity."""
    matrices = [np.eye(size)]
    index = np.arange(size)[:, None]
    for scale in range(scales):
        taps = (index + 2**scale * np.arange(-2, 3)) % (2 * size)
        mirrored = np.minimum(taps, 2 * size - 1 - taps)
        step = np.zeros((size, size))
        np.add.at(step, (index, mirrored), B3_SPLINE)
        matrices.append(step @ matrices[-1])
    return np.array(matrices)


class Starlet:
    """Differences between successive smoothings. The operator's norm is at most one."""

    def __init__(self, shape: tuple[int, ...], scales: int) -> None:
        self.rows = smoothers(shape[0], scales)
        self.columns = smoothers(shape[1], scales)

    def forward(self, images: Array) -> Array:
        """Details ``[image, scale, y, x]`` of ``[image, y, x]``."""
        smooth = self.rows @ images[:, None] @ self.columns.swapaxes(1, 2)
        return -np.diff(smooth, axis=1)

    def adjoint(self, details: Array) -> Array:
        """Apply the transpose of `forward`."""
        steps = np.diff(details, axis=1, prepend=0, append=0)
        return (self.rows.swapaxes(1, 2) @ steps @ self.columns).sum(1)

    def noise(self, variance: Array) -> Array:
        """Return the details' standard deviation, for independent pixels of this variance."""

        def covariance(first: slice, second: slice) -> Array:
            rows = self.rows[first] * self.rows[second]
            columns = self.columns[first] * self.columns[second]
            return rows @ variance[:, None] @ columns.swapaxes(1, 2)

        fine = slice(None, -1)
        coarse = slice(1, None)
        total = covariance(fine, fine) - 2 * covariance(fine, coarse) + covariance(coarse, coarse)
        return np.sqrt(total.clip(0))
