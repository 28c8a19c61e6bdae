"""Small nights with a known truth, written as FITS files."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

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
