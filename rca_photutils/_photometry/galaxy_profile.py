"""A galaxy's light: the PSF convolved with the profile of Spergel (2010, ApJS 191, 58).

Its transform is ``(1 + k M k / (2 slope)) ** -slope``, where ``M`` holds its second moments. A
slope of 1.5 gives an exponential disc, 0.4 is like de Vaucouleurs' law, and a steep one a Gaussian.
"""

import numpy as np
from scipy import fft

from .._numerics.arrays import REAL, Array
from .star_list import StarList


def convolved(stamps: Array, galaxies: StarList) -> Array:
    """Turn stars ``[galaxy, term, y, x]`` into galaxies. Light wraps round the stamp's edges."""
    side = stamps.shape[-1]
    size = (fft.next_fast_len(side, True),) * 2
    *_, base, slope = _spectrum(galaxies, size[0])
    return fft.irfft2(fft.rfft2(stamps, size) * (base**-slope)[:, None], size)[..., :side, :side]


def with_derivatives(stamps: Array, galaxies: StarList) -> Array:
    """Turn stars ``[galaxy, y, x]`` into galaxies and their derivatives ``[galaxy, term, y, x]``.

    Those are by x, y, the moments xx, yy and xy, and the logarithm of the slope.
    """
    side = stamps.shape[-1]
    size = (fft.next_fast_len(side, True),) * 2
    kx, ky, base, slope = _spectrum(galaxies, size[0])
    spectrum = fft.rfft2(stamps, size) * base**-slope
    by_moments = -(kx**2) / 2 / base, -(ky**2) / 2 / base, -kx * ky / base
    factors = 1, -1j * kx, -1j * ky, *by_moments, slope * (1 - 1 / base - np.log(base))
    terms = np.stack([spectrum * factor for factor in factors], 1)
    return fft.irfft2(terms, size)[..., :side, :side]


def _spectrum(galaxies: StarList, size: int) -> tuple[Array, Array, Array, Array]:
    ky, kx = (
        (2 * np.pi * k).astype(REAL) for k in (fft.fftfreq(size)[:, None], fft.rfftfreq(size))
    )
    (xx, xy), (_, yy) = galaxies.moments.transpose(1, 2, 0)[..., None, None].astype(REAL)
    slope = galaxies.slope[:, None, None].astype(REAL)
    return kx, ky, 1 + (xx * kx**2 + yy * ky**2 + 2 * xy * (kx * ky)) / (2 * slope), slope
