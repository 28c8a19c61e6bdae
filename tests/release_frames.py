"""Frames of Gaussian stars with a known truth, drawn without the package."""

import numpy as np
from astropy.io import fits
from scipy.special import erf

SIDE = 180
GRID = np.mgrid[24:160:26, 24:160:26].reshape(2, -1).T
XY = GRID + np.random.default_rng(0).uniform(-4, 4, GRID.shape)
FLUX = np.geomspace(1e5, 8e3, len(XY))
ZERO_POINT = 25.0
WCS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4, "CRVAL1": 9.0}


def draw(xy, flux, sigma=1.0):
    edges = np.arange(SIDE + 1) - 0.5
    across, up = np.diff(erf((edges - np.transpose(xy)[..., None]) / (sigma * np.sqrt(2)))) / 2
    return up.T * flux @ across


def write_frame(path, number=0, extra=0.0, ceiling=None, **cards):
    light = draw(XY + 1.3 * number, FLUX) + extra
    data = np.random.default_rng(number).poisson(400 + light).astype("f4").clip(None, ceiling)
    header = {"BUNIT": "adu", "GAIN": 1.0, "MJD-AVG": 6e4 + number / 100, "FILTER": "V"}
    header |= WCS | {"CRPIX1": 1.3 * number, "CRPIX2": 1.3 * number, "MAGZP": ZERO_POINT}
    fits.writeto(path, data, fits.Header(header | cards))
    return str(path)
