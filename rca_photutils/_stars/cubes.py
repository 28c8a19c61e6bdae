"""Stars that come as ready stamps: arrays, and SourceExtractor's VIGNET column."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import NDData
from astropy.stats import mad_std
from astropy.table import Table

from .._base import limits
from .._base.errors import NoStarsError, RCAError
from .._detection.sky import NOISE_FLOOR
from .._detection.sources import detect_above_sky
from .._io import columns
from .._io.catalogs import as_catalog, has_position
from .._io.chips import Chip
from .._io.image import Image, as_float32, broadcast_like
from .._io.options import FindOptions
from .._io.placing import Listed, is_detection_list, is_flagged
from .._io.values import numbers
from .._numerics.arrays import Array
from .._numerics.moments import windowed_centroids
from .._psf.stars import Cutouts
from .choosing import ChipStars, Tiles, choose_stars

if TYPE_CHECKING:
    from photutils.psf import EPSFStars

GAP_PX = 4  # between tiled stamps, more than the first smoothing reaches
CENTRING_PX = 2.0  # the window that finds a star to well within half a pixel


def stars_from_stamps(
    stamps: Any, positions: Any, *, error: Any = None, mask: Any = None
) -> "EPSFStars":
    """Turn a cube of ready stamps into the stars that `RCABuilder` takes.

    Parameters
    ----------
    stamps : array_like
        Sky-subtracted stamps ``[star, y, x]``. NaN and values near -1e30 count as masked.
    positions : array_like or `~astropy.table.Table`
        Each star's zero-based ``(x, y)`` on the detector. The pixel that holds this position is
        the middle one of the stamp.
    error : array_like, optional
        The standard deviation: one value, one per star, or one per pixel. By default, the
        scatter of the stamps' outer pixels.
    mask : array_like of bool, optional
        True for bad pixels.

    Returns
    -------
    photutils.psf.EPSFStars
        A star for each stamp, in order.

    Examples
    --------
    >>> import numpy as np
    >>> from rca_photutils import stars_from_stamps
    >>> y, x = np.mgrid[-5:6, -5:6]
    >>> stamps = [flux * np.exp(-(x**2 + y**2) / 4) for flux in (100, 300)]
    >>> stars_from_stamps(stamps, [(40, 25), (310, 98)], error=1.0)[1].origin.tolist()
    [305, 93]
    """
    data = _as_cube(stamps)
    xy = _positions(as_catalog(positions), len(data))
    if mask is not None:
        data[broadcast_like(mask, data, "mask").astype(bool)] = np.nan
    error = np.asarray(_border_noise(data) if error is None else error, float)
    if error.shape == (len(data),):
        error = np.broadcast_to(error[:, None, None], data.shape)
    origins = np.floor(xy + 0.5).astype(int) - np.array(data.shape[:0:-1]) // 2
    error = broadcast_like(error, data, "error")
    ids = np.arange(1, len(data) + 1)
    return Cutouts.of(data.astype(float), error, xy - origins, origins, ids).to_photutils()


def choose_from_cube(chip: Chip, options: FindOptions) -> ChipStars:
    """Check and select stamps as if they were in an image, by laying them in one column."""
    catalog: Table = chip.catalog
    stamps = chip.load()
    stamps = stamps.data if isinstance(stamps, NDData) else stamps
    data = _as_cube(stamps if chip.is_catalog else np.squeeze(stamps))
    xy = _positions(catalog, len(data))
    rows = np.flatnonzero(~is_flagged(catalog))
    if not len(rows):
        raise NoStarsError(f"Every source of {chip.name} is flagged. List some clean stars.")
    _, ny, nx = data.shape
    tiled = np.pad(data[rows], ((0, 0), (GAP_PX,) * 2, (GAP_PX,) * 2), constant_values=np.nan)
    middles = np.c_[np.full(len(rows), nx // 2), np.arange(len(rows)) * tiled.shape[1] + ny // 2]
    middles += GAP_PX
    column = Image(chip.name, tiled.reshape(-1, tiled.shape[2]), saturation=options.saturation)
    detections = detect_above_sky(column, _border_noise(data[rows]), options.fwhm, middles)
    if chip.is_catalog:
        xy = _vignet_middles(catalog, xy, data)
    tiles = Tiles((min(nx, ny) - 1) // 2, np.floor(xy[rows] + 0.5).astype(int) - middles)
    listed = Listed(middles.astype(float), rows, not is_detection_list(catalog))
    found = choose_stars(detections, listed, options, tiles)
    return replace(found, left_out=found.left_out + Counter(flagged=len(catalog) - len(rows)))


def _vignet_middles(catalog: Table, xy: Array, data: Array) -> Array:
    """Return a position within each VIGNET's middle pixel.

    SourceExtractor cuts about X_IMAGE and Y_IMAGE, which may round to another pixel than its
    windowed or fitted position ``xy``. Without them, the star's place in the stamp tells.
    """
    names = [name for axis in "XY" for name in columns.matching(catalog.colnames, f"{axis}_IMAGE")]
    if len(names) == 2:
        barycentres = np.transpose([numbers(catalog, "the catalogue", name) - 1 for name in names])
        return np.where(np.isfinite(barycentres), barycentres, xy)
    middle = np.tile(np.array(data.shape[:0:-1]) // 2, (len(data), 1)).astype(float)
    centres = windowed_centroids(np.nan_to_num(data), middle, CENTRING_PX, CENTRING_PX)
    return xy - (centres - middle)


def _as_cube(stamps: Any) -> Array:
    try:
        stamps = np.asanyarray(stamps)
    except ValueError as error:
        raise RCAError("The stamps differ in size. Cut them all to one size.") from error
    sides = range(limits.MIN_STAMP_SIZE, limits.MAX_STAMP_SIZE + 1)
    if (
        stamps.ndim != 3
        or stamps.dtype.kind not in "iuf"
        or not all(side in sides for side in stamps.shape[1:])
        or not 0 < len(stamps) <= limits.MAX_STARS
    ):
        raise RCAError(
            f"The stamps have shape {stamps.shape} and type {stamps.dtype}. Give numbers as "
            f"[star, y, x], with sides of {sides[0]} to {sides[-1]} pixels and at most "
            f"{limits.MAX_STARS:,} stars."
        )
    data = as_float32(stamps).reshape(stamps.shape)
    if np.isnan(data).all():
        raise RCAError("All pixels of the stamps are masked or NaN. Check how they were cut.")
    return data


def _positions(catalog: Table, count: int) -> Array:
    if "x" not in catalog.colnames or len(catalog) != count:
        raise RCAError(
            f"There are {count} stamps but {len(catalog) * ('x' in catalog.colnames)} pixel "
            "positions. Give one (x, y) for each stamp, in the same order."
        )
    if not has_position(catalog).all():
        raise RCAError("A stamp has no position. Give it one, or leave out the stamp and its row.")
    return np.c_[catalog["x"], catalog["y"]]


def _border_noise(data: Array) -> float:
    outer = np.concatenate([data[:, [0, -1]], data[:, :, [0, -1]].swapaxes(1, 2)], 2).astype(float)
    steps = np.diff(outer[..., ::2])  # differences ignore each stamp's own sky
    steps = steps[np.isfinite(steps)]
    floor = NOISE_FLOOR * float(np.nanmax(np.abs(data))) or 1.0
    return max(float(mad_std(steps)) / np.sqrt(2), floor) if steps.size else floor
