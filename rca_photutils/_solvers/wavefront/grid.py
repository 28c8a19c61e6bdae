"""The periodic patch of the focal plane on which PSFs are computed.

A PSF is held as its *spectrum*: the coefficients of ``cas(2 pi fy y) cas(2 pi fx x)``, where
``cas = cos + sin`` (Hartley's transform). They are real, and give pixel values at any offset
with no interpolation error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.arrays import REAL, Array

MARGIN = 2.0  # wavelength / D between the last pixel and the patch's edge, where light wraps round
LEAST_HALF_PERIOD = 8.0  # wavelength / D, which puts sixteen samples across the pupil


@dataclass(frozen=True)
class PeriodicGrid:
    """A patch of side ``period`` pixels, which holds frequencies up to ``limit``."""

    period: float
    limit: float  # cycles per pixel

    @classmethod
    def covering(cls, radius_px: float, cutoff: float, headroom: float) -> "PeriodicGrid":
        """Make a grid for pixels out to a radius, and a cutoff that may grow by ``headroom``."""
        half = max(radius_px + MARGIN / cutoff, LEAST_HALF_PERIOD / cutoff)
        return cls(2 * half, cutoff * headroom)

    @cached_property
    def frequencies(self) -> Array:
        """Those of a spectrum, along either axis."""
        return _multiples(int(self.limit * self.period)) / self.period

    @cached_property
    def pupil_axis(self) -> Array:
        """The pupil's samples, as frequencies: out to half the cutoff, and one more for ringing."""
        return _multiples(int(self.limit * self.period / 2) + 1) / self.period

    @cached_property
    def focal_axis(self) -> Array:
        """The focal plane's samples, in pixels."""
        count = max(len(self.frequencies), len(self.pupil_axis))
        return _multiples(count // 2) * self.period / count

    @cached_property
    def _fourier(self) -> Array:
        return np.exp(-2j * np.pi * np.outer(self.pupil_axis, self.focal_axis)).astype("c8")

    @cached_property
    def _hartley(self) -> Array:
        return self.basis(self.focal_axis) / REAL(len(self.focal_axis))

    def basis(self, offsets_px: Array) -> Array:
        """Return the matrix ``[..., offset, frequency]`` that samples one axis of a spectrum."""
        phase = offsets_px.astype(REAL)[..., None] * (2 * np.pi * self.frequencies).astype(REAL)
        return REAL(np.sqrt(2)) * np.sin(phase + REAL(np.pi / 4))

    def slope(self, basis: Array) -> Array:
        """Return the derivative of a `basis` by the offset."""
        return basis[..., ::-1] * (2 * np.pi * self.frequencies).astype(REAL)

    def to_focus(self, pupils: Array) -> Array:
        """Propagate complex amplitudes ``[..., y, x]`` from the pupil to the focal plane."""
        return _both_axes(pupils, self._fourier)

    def to_pupil(self, amplitudes: Array) -> Array:
        """Invert `to_focus`, for amplitudes that are real and even."""
        return _both_axes(amplitudes, self._fourier.real.T / len(self.focal_axis))

    def to_spectrum(self, intensities: Array) -> Array:
        """Transform images ``[..., y, x]`` on the focal plane's samples."""
        return _both_axes(intensities, self._hartley)


def _multiples(most: int) -> Array:
    return np.arange(-most, most + 1)


def _both_axes(images: Array, matrix: Array) -> Array:
    half = images.reshape(-1, len(matrix)) @ matrix
    return matrix.T @ half.reshape(*images.shape[:-1], -1)
