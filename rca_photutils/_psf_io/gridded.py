"""Reading PSFs on a grid: STScI's STDPSF files, STPSF's, and photutils' ``GriddedPSFModel``."""

import re
from typing import Any

import numpy as np
from astropy.io import fits

from .._base.errors import RCAError
from .._field.grid import Grid
from .._field.labels import Labels
from .._field.psf_field import PSFField
from .._numerics.arrays import Array

STDPSF_OVERSAMPLING = 4  # fixed by the format
# Some STDPSF grids span several chips. By (nodes in x, nodes in y): a chip's side in pixels, and
# each chip's number as [y][x], which is that of its SCI extension. From photutils' reader.
MOSAICS = {
    (9, 10): (2048, [[1], [2]]),  # ACS/WFC
    (7, 8): (2048, [[1], [2]]),  # WFC3/UVIS
    (6, 6): (800, [[3, 4], [2, 1]]),  # WFPC2
    (20, 10): (2048, [[1, 3, 8, 6], [2, 4, 7, 5]]),  # NIRCam's short wavelengths
}
SEAM = 0.25  # of the usual step. A node lies on either side of a seam: WFPC2's are 0.13 apart.


def read_stpsf(hdu: fits.PrimaryHDU) -> PSFField:
    """Return the model in a file from STPSF."""
    images = np.array(hdu.data, float, ndmin=3)
    # STPSF writes "(y, x)", which photutils' reader takes for x and y.
    texts = (hdu.header[f"DET_YX{i}"].replace("np.float64", "") for i in range(len(images)))
    yx = np.array([re.findall(r"[-+.\de]+", text) for text in texts], float)
    return _from_positions(images, yx[:, ::-1], hdu.header["OVERSAMP"])


def from_photutils(model: Any) -> PSFField:
    """Return the field of a ``GriddedPSFModel``."""
    factors = np.unique(model.oversampling)
    if len(factors) > 1:
        raise RCAError("The gridded model is sampled differently in x and y. Resample it.")
    return _from_positions(
        np.array(model.data, float), np.array(model.grid_xypos, float), factors[0]
    )


def _from_positions(images: Array, xy: Array, oversampling: float) -> PSFField:
    xs, ys = map(np.unique, xy.T)
    if not len(np.unique(xy, axis=0)) == len(images) == len(xs) * len(ys):
        raise ValueError("its PSFs do not form a rectangular grid")
    return _field(images[np.lexsort(xy.T)], Grid(xs[None], ys[None], Labels()), oversampling)


def read_stdpsf(hdu: fits.PrimaryHDU) -> PSFField:
    """Return the model in an STDPSF file. A mosaic's grid is split into its chips."""
    xs = _nodes(hdu.header, "IPSFX", hdu.header["NXPSFS"])
    ys = _nodes(hdu.header, "JPSFY", hdu.header["NYPSFS"])
    images = np.array(hdu.data, float).reshape(len(ys), len(xs), *hdu.shape[-2:])
    side, numbers = MOSAICS.get((len(xs), len(ys)), (0, [[1]]))
    if side and np.diff(ys)[len(ys) // 2 - 1] > SEAM * np.median(np.diff(ys)):
        side, numbers = (0, [[1]])  # one chip, with as many nodes by chance
    n_rows, n_columns = np.shape(numbers)
    places = [divmod(place, n_columns) for place in np.argsort(numbers, axis=None)]
    chips = [np.split(np.split(images, n_rows)[i], n_columns, axis=1)[j] for i, j in places]
    grid = Grid(
        xs=np.array([np.split(xs, n_columns)[j] - j * side for _, j in places]),
        ys=np.array([np.split(ys, n_rows)[i] - i * side for i, _ in places]),
        labels=Labels(chips=tuple(range(1, len(chips) + 1))) if side else Labels(),
    )
    return _field(np.reshape(chips, (-1, *images.shape[2:])), grid, STDPSF_OVERSAMPLING)


def _nodes(header: fits.Header, prefix: str, count: int) -> Array:
    """Return zero-based positions, which the file has one to a card or five to a card."""
    cards = sorted(header[f"{prefix}*"].items())
    return np.array([node for _, value in cards for node in str(value).split()][:count], float) - 1


def _field(images: Array, grid: Grid, oversampling: float) -> PSFField:
    fluxes = images.sum((1, 2)) / float(oversampling) ** 2
    if not (fluxes > 0).all() or (np.diff(grid.xs) <= 0).any() or (np.diff(grid.ys) <= 0).any():
        raise ValueError("a PSF has no flux, or the positions are out of order")
    bounds = np.array([grid.xs.min(), grid.xs.max(), grid.ys.min(), grid.ys.max()])
    return PSFField(images / fluxes[:, None, None], grid, float(oversampling), bounds)
