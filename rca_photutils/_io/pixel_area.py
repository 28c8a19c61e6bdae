"""The area of each pixel on the sky, for frames that keep their distortion.

A flat field evens out the sky's brightness. So where pixels are large, a star has too few counts.
"""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area
from scipy import ndimage

from .._numerics.arrays import Array
from .headers import instruments_of, keyword, positive
from .instruments import DRIZZLED_CARDS

NODES = 65  # along each side, which is plenty for a polynomial of low degree
MOST_CHANGE = 2  # no camera's pixels differ from the nominal by this factor: ACS's do by 1.1


@dataclass(frozen=True, eq=False)
class PixelArea:
    """Each pixel's area divided by the nominal one. A star's counts are multiplied by it."""

    nodes: Array  # evenly spaced from the first pixel to the last
    shape: tuple[int, ...]  # of the image
    origin: str

    def __call__(self, xy: Array) -> Array:
        """Return the area at each ``(x, y)``."""
        yx = np.nan_to_num(xy[:, ::-1]) * (NODES - 1) / np.subtract(self.shape, 1)
        return ndimage.map_coordinates(self.nodes, yx.T, order=1, mode="nearest")

    def __str__(self) -> str:
        return f"{self.nodes.min():.3f} to {self.nodes.max():.3f} from {self.origin}"


def area_of_map(areas: Array, origin: str) -> PixelArea | None:
    """Sample a map of relative areas, such as JWST's."""
    nodes = ndimage.map_coordinates(areas, _nodes(areas.shape), output=float, order=1)
    return _checked(nodes, areas.shape, origin)


def area_of_distortion(header: fits.Header, wcs: Any, shape: tuple[int, ...]) -> PixelArea | None:
    """Return the Jacobian of the SIP polynomial, if the instrument's zero points need it."""
    if not (isinstance(wcs, WCS) and wcs.sip and needs_area(header)):
        return None
    y, x = _nodes(shape)
    along_x, along_y = (
        np.subtract(wcs.sip_pix2foc(x + dx, y + dy, 0), wcs.sip_pix2foc(x - dx, y - dy, 0))
        for dx, dy in ((0.5, 0), (0, 0.5))
    )
    areas = np.abs(along_x[0] * along_y[1] - along_x[1] * along_y[0])
    if nominal := positive(header, "PIXAR_A2") or (positive(header, "IDCSCALE") or 0) ** 2:
        areas *= proj_plane_pixel_area(wcs) * u.deg.to(u.arcsec) ** 2 / nominal
    return _checked(areas, shape, "the distortion")


def needs_area(header: fits.Header) -> bool:
    """Whether this is a flat-fielded frame of Hubble or JWST that has not been drizzled."""
    is_flat = keyword(header, "FLATCORR", "COMPLETE") == "COMPLETE"
    is_drizzled = any(card in header for card in DRIZZLED_CARDS)
    return is_flat and not is_drizzled and any(x.needs_pixel_area for x in instruments_of(header))


def _nodes(shape: tuple[int, ...]) -> Array:
    return np.array(np.meshgrid(*(np.linspace(0, n - 1, NODES) for n in shape), indexing="ij"))


def _checked(areas: Array, shape: tuple[int, ...], origin: str) -> PixelArea | None:
    """Fill blanks from the nearest node. Return None if most of the map is blank."""
    is_blank = ~((areas > 1 / MOST_CHANGE) & (areas < MOST_CHANGE))
    if is_blank.mean() > 0.5:
        return None
    nearest = ndimage.distance_transform_edt(is_blank, return_distances=False, return_indices=True)
    return PixelArea(areas[tuple(nearest)], shape, origin)
