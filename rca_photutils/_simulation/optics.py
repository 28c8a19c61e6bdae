"""An effective PSF that varies over the field, defined by its transfer function.

Every factor of the transfer function is the transform of a positive profile of unit flux, so
their product is one too. Pixel values are direct Fourier sums, with no interpolation.
"""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j1

from .._base.errors import RCAError
from .._numerics.arrays import CACHE_SAMPLES, Array, batches

AIRY_CUTOFF = 1.029  # a clear aperture's highest frequency, in cycles per FWHM
GROWTH_PER_COLOR = 0.08  # of the core's logarithmic width


@dataclass(frozen=True)
class Optics:
    """A simulated telescope and detector. Lengths are in pixels."""

    fwhm: float = 1.5  # roughly, before the pixel
    _: KW_ONLY
    variation: float = 1.0  # 0 is a constant PSF; at 1 the ellipticity varies by about 0.05
    shape: tuple[int, int] = (1000, 1000)  # the detector's (ny, nx)
    seed: int = 0  # picks the pattern of the variation
    min_extent: int = 0  # the widest stamp that will be drawn

    _cutoff = AIRY_CUTOFF

    def __post_init__(self) -> None:
        if not 0.5 <= self.fwhm <= 30:
            raise RCAError(f"`fwhm` is {self.fwhm}. Give a value from 0.5 to 30 pixels.")

    @property
    def extent(self) -> int:
        """The odd side of the square that holds all of a star's light."""
        return int(max(40, 12 * self.fwhm, self.min_extent + 4)) | 1

    def render(
        self,
        xy: ArrayLike,
        dx: ArrayLike,
        dy: ArrayLike,
        color: ArrayLike = 0.0,
        focus: ArrayLike = 0.0,
    ) -> Array:
        """Unit-flux PSFs ``[star, y, x]`` at ``xy``, on the grid of offsets ``dx`` by ``dy``.

        The offsets, ``color`` (about -1 to 1) and ``focus`` (the radius of an added blur
        circle, in half FWHMs) are each given once for all stars, or once per star.
        """
        xy = np.atleast_2d(np.asarray(xy, float))
        n = len(xy)
        dx, dy = (np.broadcast_to(d, (n, np.shape(d)[-1])) for d in (dx, dy))
        color, focus = (np.broadcast_to(value, n) for value in (color, focus))
        cutoff = self._cutoff / self._core_fwhm
        top = np.ceil(cutoff * self.extent * np.exp(-GROWTH_PER_COLOR * color.min(initial=0)))
        fy = np.arange(-top, top + 1) / self.extent
        fx = fy[fy >= 0]
        twice = np.where(fx > 0, 2, 1)  # the PSF is real, so negative fx mirror the positive
        images = np.empty((n, dy.shape[1], dx.shape[1]))
        for part in batches(n, CACHE_SAMPLES // (fx.size * fy.size)):
            transfer = self._transfer(xy[part], fx, fy[:, None], color[part], focus[part])
            columns = (twice * self._waves(dx[part], fx)).swapaxes(1, 2)
            images[part] = (self._waves(dy[part], fy) @ transfer @ columns).real
        return images

    @property
    def _core_fwhm(self) -> float:
        """The part of the width that the aberrations do not make."""
        return 0.9 * self.fwhm

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        """Wave vectors and phases of three slow ripples for each of six aberrations."""
        rng = np.random.default_rng(self.seed)
        return rng.normal(0, 2.5, (2, 6, 3)), rng.uniform(0, 2 * np.pi, (6, 3))

    def _aberrations(self, xy: Array) -> Array:
        """Six smooth functions of position ``[6, star, 1, 1]``, each between -1 and 1."""
        vectors, phases = self._pattern
        ripples = np.cos(np.tensordot(xy / self.shape[::-1], vectors, 1) + phases).sum(-1)
        return np.tanh(0.5 * self.variation * ripples).T[..., None, None]

    def _waves(self, offsets: Array, frequencies: Array) -> Array:
        """Terms of the Fourier sum along one axis, each averaged over a pixel."""
        inside = np.abs(offsets[..., None]) < self.extent / 2
        waves = np.exp(2j * np.pi * offsets[..., None] * frequencies)
        return inside * waves * np.sinc(frequencies) / self.extent

    def _core(self, cycles_per_fwhm: Array) -> Array:
        """Return the transfer function of a clear, round aperture."""
        ratio = np.minimum(cycles_per_fwhm / AIRY_CUTOFF, 1)
        return (np.arccos(ratio) - ratio * np.sqrt(1 - ratio**2)) * (2 / np.pi)

    def _transfer(self, xy: Array, fx: Array, fy: Array, color: Array, focus: Array) -> Array:
        """Return the optical transfer function ``[star, fy, fx]``."""
        size, e1, e2, *_ = self._aberrations(xy)
        f = np.hypot(fx, fy)
        growth = np.exp(GROWTH_PER_COLOR * color[:, None, None]) if color.any() else 1.0
        transfer = self._core(f * self._core_fwhm * growth)

        # An elliptical Gaussian blur. With factors of 0.7 its variance is positive on every axis.
        ellipse = f**2 + 0.7 * e1 * (fx**2 - fy**2) + 0.7 * e2 * (2 * fx * fy)
        variance = (0.22 * self._core_fwhm) ** 2 * (1 + 0.5 * size)
        transfer = transfer * np.exp(-2 * np.pi**2 * variance * ellipse)
        if focus.any():
            transfer = transfer * disc(f * focus[:, None, None] * self.fwhm / 2)
        return transfer


def disc(cycles_per_radius: Array) -> Array:
    """Return the transform of a uniform disc."""
    phase = np.maximum(2 * np.pi * np.abs(cycles_per_radius), 1e-8)
    return 2 * j1(phase) / phase
