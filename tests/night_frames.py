"""Small nights with a known truth, written as FITS files."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.signal import fftconvolve

from rca_photutils import measure_stars
from rca_photutils._simulation.night import expose

SIDE = 120
_rng = np.random.default_rng(1)
XY = np.mgrid[12:115:19, 12:115:19].reshape(2, -1).T + _rng.uniform(-3, 3, (36, 2))
FLUX = np.exp(_rng.uniform(np.log(1e4), np.log(3e5), 36))
FIRST_MJD = 60000.3
DRIFT = np.array([0.7, -0.45])  # pixels a frame


def solved(ra=150.1, dec=2.2):
    """A WCS for the first frame."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = [ra, dec]
    wcs.wcs.crpix = [SIDE / 2 + 1] * 2
    wcs.wcs.cdelt = [-3e-4, 3e-4]
    return wcs


def write_frames(folder, fluxes, xy=XY, fwhm=3.0, extra=0.0, side=SIDE, **cards):
    """Write a drifting frame for each row of ``fluxes``. ``extra`` is light to add to each."""
    count = len(fluxes)
    fwhm = np.broadcast_to(fwhm, count)
    extra = np.broadcast_to(extra, (count, side, side))
    paths = [folder / f"f{number:02}.fits" for number in range(count)]
    for number, path in enumerate(paths):
        rng = np.random.default_rng([7, number])
        pixels = expose(xy + number * DRIFT, fluxes[number], (side, side), fwhm[number], rng)
        header = fits.Header({"GAIN": 1.0, "MJD-AVG": FIRST_MJD + number / 100, **cards})
        fits.writeto(path, pixels + rng.poisson(extra[number]).astype("f4"), header)
    return paths


def measure(*arguments, **settings):
    return measure_stars(*arguments, joint=True, progress_bar=False, **settings)


def fluxes_of(result, xy):
    """Return ``[frame, star]`` of the epochs' flux, error and flags, for the rows nearest to xy."""
    table = result.table
    distance = np.hypot(*(np.c_[table["x"], table["y"]] - np.reshape(xy, (-1, 1, 2))).T)
    assert distance.min(0).max() < 1
    columns = (np.array(result.epochs[name]) for name in ("flux", "flux_err", "flags"))
    return [column.reshape(len(table), -1)[distance.argmin(0)].T for column in columns]


PLACE = np.array([64.3, 61.2])
TRUE = np.array([0, 0, 0, 8000, 12000, 9000])
SEEING = [3, 3.8, 2.6, 3, 3.6, 2.7]


def host(number):
    """A disc of 50 supernovae, 1.5 FWHM away, seen through the stars' Moffat profile."""
    y, x = np.indices((SIDE, SIDE)) - (60 + number * DRIFT[::-1, None, None])
    disc = np.exp(-np.hypot(x, y / 0.7) / 5)
    alpha = SEEING[number] / 2 / np.sqrt(2 ** (1 / 3) - 1)
    psf = (1 + (np.hypot(*np.indices((61, 61)) - 30) / alpha) ** 2) ** -3
    return fftconvolve(4e5 * disc / disc.sum(), psf / psf.sum(), "same").clip(0)


def write_supernova(folder):
    """Write six frames, of which the first three lack a supernova at `PLACE`."""
    is_far = np.hypot(*(XY - 60).T) > 20
    fluxes = [np.r_[FLUX[is_far], flux] for flux in TRUE]
    hosts = [host(number) for number in range(6)]
    return write_frames(folder, fluxes, np.r_[XY[is_far], [PLACE]], SEEING, hosts)
