"""The telescope's pupil at one wavelength."""

import numpy as np
from scipy.special import eval_jacobi, j1

from ..._numerics.arrays import REAL, Array
from . import parameters as p
from .grid import PeriodicGrid

# A band-limited edge rings beyond the aperture, where polynomials grow fast. So the low orders
# level off this fraction of the radius beyond the edge, and the steeper high orders at the edge.
OVERSHOOT = 0.15


def zernikes(terms: Array, radius: Array, angle: Array) -> Array:
    """Evaluate Zernike polynomials ``[term, y, x]``, which have unit RMS on the unit disc."""
    n, m = terms.T[..., None, None]
    radial = radius ** abs(m) * eval_jacobi((n - abs(m)) // 2, 0, abs(m), 2 * radius**2 - 1)
    angular = np.cos(abs(m) * angle - (m < 0) * np.pi / 2)
    return np.sqrt((n + 1) * np.where(m, 2, 1)) * radial * angular


class Pupil:
    """An obscured disc, for the parameters ``shared`` and a wavenumber relative to the central one.

    The disc is the transform of its exact diffraction pattern, not a drawing of its outline. So
    twenty samples across it are enough, and it is a smooth function of its size. Only a ``fine``
    pupil has high-order aberrations and an uneven transmission.
    """

    def __init__(self, grid: PeriodicGrid, shared: Array, wavenumber: float, fine: bool) -> None:
        cutoff = np.exp(shared[p.LOG_CUTOFF]) * wavenumber
        obscuration = shared[p.OBSCURATION]
        outer = np.pi * cutoff * np.hypot.outer(grid.focal_axis, grid.focal_axis) + 1e-9
        airy = 2 * (j1(outer) - obscuration * j1(obscuration * outer)) / outer
        self.amplitude = grid.to_pupil(cutoff * airy).astype(REAL)

        points = (grid.pupil_axis + 1j * grid.pupil_axis[:, None]) / (cutoff / 2)
        angle = np.angle(points)
        inside = np.minimum(np.abs(points), 1)
        beyond = OVERSHOOT * np.tanh((np.abs(points) - inside) / OVERSHOOT)
        waves = zernikes(p.PHASE_TERMS[: p.LOW_ORDERS], inside + beyond, angle)
        if fine:
            waves = np.vstack([waves, zernikes(p.PHASE_TERMS[p.LOW_ORDERS :], inside, angle)])
            uneven = zernikes(p.TRANSMISSION_TERMS, inside, angle).astype(REAL)
            self.by_transmission = self.amplitude * uneven
            self.amplitude += np.tensordot(shared[p.TRANSMISSION], self.by_transmission, 1)
        self.phases = (2 * np.pi * wavenumber * waves).astype(REAL)  # radians for each wave

    def phasors(self, values: Array) -> Array:
        """Return ``exp(i phase)`` as ``[star, y, x]``, for ``values`` ``[star, parameter]``."""
        phase = np.tensordot(values[:, : len(self.phases)].astype(REAL), self.phases, 1)
        return np.cos(phase) + 1j * np.sin(phase)  # several times faster than the exponential

    def derivative(self, parameter: int) -> Array:
        """Differentiate ``amplitude * phasors`` by a Zernike term, and divide by the phasors."""
        if parameter < len(p.PHASE):
            return 1j * self.amplitude * self.phases[parameter]
        return self.by_transmission[parameter - len(p.PHASE)]
