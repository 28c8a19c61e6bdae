"""The parameters that describe the optics at one star, as places in one vector."""

import numpy as np

from ..._numerics.arrays import Array


def zernike_orders(lowest: int, highest: int) -> Array:
    """List ``[term, (n, m)]`` for these radial orders. A negative m stands for the sine."""
    orders = range(lowest, highest + 1)
    return np.array([(n, m) for n in orders for m in sorted(range(n, -n - 1, -2), key=abs)])


PHASE_TERMS = zernike_orders(2, 8)  # piston and tilt change no PSF
TRANSMISSION_TERMS = zernike_orders(1, 6)  # enough to imitate vanes or an off-centre obscuration

# The wavefront, in waves RMS at the central wavelength.
PHASE = np.arange(len(PHASE_TERMS))
FOCUS = 0
ASTIGMATISM = [1, 2]
COMA = [3, 4]
TREFOIL = [5, 6]
SPHERICAL = 7
LOW_ORDERS = SPHERICAL + 1  # only these terms vary over the field

# The pupil, which all stars share.
TRANSMISSION = len(PHASE) + np.arange(len(TRANSMISSION_TERMS))
LOG_CUTOFF = len(PHASE) + len(TRANSMISSION)  # D / wavelength, in cycles per pixel
OBSCURATION = LOG_CUTOFF + 1  # fraction of the diameter
BANDWIDTH = OBSCURATION + 1  # standard deviation of the wavenumber, over its mean

# The detector and the pointing. The blur is a Gaussian's covariance, in square pixels.
BLUR = BANDWIDTH + 1  # (xx + yy) / 2
BLUR_SHAPE = [BLUR + 1, BLUR + 2]  # (xx - yy) / 2 and xy
COUPLING = BLUR + 3  # fraction of a pixel's signal that each of its four neighbours gets

COUNT = COUPLING + 1
OWN = [LOG_CUTOFF, BLUR, *BLUR_SHAPE]  # in which one star may differ from its neighbours
