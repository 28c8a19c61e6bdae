"""From the parameters of the optics to the spectra of effective PSFs, with derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._numerics.arrays import CACHE_SAMPLES, REAL, Array, batches
from . import parameters as p
from .grid import PeriodicGrid
from .pupil import Pupil

STEP = 2e-3  # of finite differences: balances the curvature against single precision's rounding


@dataclass(frozen=True)
class Telescope:
    """The pupil in a flat band: three wavelengths if ``fine``, and else one, which is faster.

    The methods take ``values`` as ``[star, parameter]``, of which they read the wavefront and the
    detector's part. Spectra share one arbitrary unit of flux.
    """

    grid: PeriodicGrid
    shared: Array  # [parameter], of which the pupil's part is read
    fine: bool

    @cached_property
    def _band(self) -> list[tuple[Pupil, float]]:
        """Each wavelength's pupil, and its share of the light."""
        if not self.fine:
            return [(Pupil(self.grid, self.shared, 1.0, fine=False), 1.0)]
        # Gauss-Legendre quadrature, over a band whose half-width is sqrt(3) standard deviations.
        offset = np.sqrt(9 / 5) * self.shared[p.BANDWIDTH]
        band = (1 - offset, 5 / 18), (1.0, 8 / 18), (1 + offset, 5 / 18)
        return [(Pupil(self.grid, self.shared, k, fine=True), share) for k, share in band]

    def spectra(self, values: Array) -> Array:
        """Return the effective PSFs as ``[star, fy, fx]``."""
        parts = []
        for part in self._chunks(values, 1):
            intensity = np.zeros((1, 1, 1), REAL)
            for pupil, weight in self._band:
                amplitude = self.grid.to_focus(pupil.amplitude * pupil.phasors(part))
                intensity = intensity + weight * (amplitude.real**2 + amplitude.imag**2)
            parts.append(self._detect(intensity[:, None], part)[:, 0])
        return np.concatenate(parts)

    def derivatives(self, values: Array, free: Array) -> Array:
        """Differentiate `spectra` by the sorted parameters ``free``: ``[star, free, fy, fx]``.

        The many Zernike terms are done analytically, and the few others by finite differences.
        """
        terms = free[free < p.LOG_CUTOFF]
        parts = [self._by_zernikes(part, terms) for part in self._chunks(values, len(terms))]
        derivatives = [np.concatenate(parts)]
        for parameter in free[len(terms) :]:
            above, below = (self._moved(values, parameter, step) for step in (STEP, -STEP))
            derivatives.append((above - below)[:, None] / (2 * STEP))
        return np.hstack(derivatives)

    def _moved(self, values: Array, parameter: int, step: float) -> Array:
        change = step * np.eye(p.COUNT)[parameter]
        moved = replace(self, shared=self.shared + change) if parameter < p.BLUR else self
        return moved.spectra(values + change)

    def _by_zernikes(self, values: Array, terms: Array) -> Array:
        intensity = np.zeros((len(values), len(terms), *self.grid.focal_axis.shape * 2), REAL)
        for pupil, weight in self._band:
            phasors = pupil.phasors(values)[:, None]
            product = self.grid.to_focus(np.array(list(map(pupil.derivative, terms))) * phasors)
            product *= 2 * weight * self.grid.to_focus(pupil.amplitude * phasors).conj()
            intensity += product.real
        return self._detect(intensity, values)

    def _detect(self, intensity: Array, values: Array) -> Array:
        """Transform ``[star, any, y, x]`` to spectra; apply the blur, coupling and pixel."""
        detector = values[:, p.BLUR :].astype(REAL)
        if (detector == detector[0]).all():
            detector = detector[:1]
        blur, plus, cross, coupling = detector.T[..., None, None, None]
        frequencies = self.grid.frequencies.astype(REAL)
        kx, ky = 2 * np.pi * frequencies, 2 * np.pi * frequencies[:, None]
        # The logarithm of the transfer function has parts that are even and odd in each frequency.
        even = -((blur + plus) * kx**2 + (blur - plus) * ky**2) / 2
        even += 2 * coupling * (np.cos(kx) + np.cos(ky) - 2)
        odd = -cross * kx * ky
        pixel = np.outer(np.sinc(frequencies), np.sinc(frequencies))
        # The limits keep subnormal numbers, which are slow, and overflows out of the products.
        high, low = (np.exp((even + sign * odd).clip(-25, 5)) * pixel / 2 for sign in (1, -1))
        spectra = self.grid.to_spectrum(intensity)
        return spectra * (high + low) - spectra[..., ::-1, ::-1] * (high - low)

    def _chunks(self, values: Array, images: int) -> list[Array]:
        size = CACHE_SAMPLES // (images * len(self.grid.focal_axis) ** 2)
        return [values[part] for part in batches(len(values), size)]
