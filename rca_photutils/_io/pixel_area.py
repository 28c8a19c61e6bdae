"""The area of each pixel on the sky, for frames that keep their distortion.

A flat field evens out the sky's brightness. So where pixels are large, a star has too few counts.
Likewise, a star's flux is its surface brightness times the area of the pixels beneath it.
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
from .._numerics.sphere import pixel_directions
from .headers import keyword, matches, positive
from .instruments import DRIZZLED_CARDS, NEEDS_PIXEL_AREA, STARS_ARE_FLAT
from .units import holds_counts, is_surface_brightness

NODES = 65  # along each side, which is plenty for a polynomial of low degree
LEAST_CHANGE = 1e-3  # a millimagnitude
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
    is_blank = ~((nodes > 1 / MOST_CHANGE) & (nodes < MOST_CHANGE))
    return _filled(nodes, is_blank, areas.shape, origin)


def area_of_wcs(
    header: fits.Header, unit: str | None, wcs: Any, shape: tuple[int, ...], has_zero_point: bool
) -> PixelArea | None:
    """Return the areas that the projection and its distortion give, if magnitudes need them."""
    if not (isinstance(wcs, WCS) and wcs.is_celestial):
        return None
    is_nominal = wcs.has_distortion if needs_area(header) else is_surface_brightness(unit)
    # Counts that have a zero point have been flat-fielded, and it was fitted to stars all over.
    is_fitted = has_zero_point and holds_counts(unit) and not matches(header, NEEDS_PIXEL_AREA)
    if not (is_nominal or (is_fitted and not matches(header, STARS_ARE_FLAT))):
        return None
    xy = _nodes(shape)[::-1].reshape(2, -1).T
    along_x, along_y = (
        (pixel_directions(wcs, xy + step) - pixel_directions(wcs, xy - step)).reshape(NODES, -1, 3)
        for step in np.eye(2) / 2
    )
    areas = np.linalg.norm(np.cross(along_x, along_y), axis=-1)
    areas /= _nominal_steradians(header, wcs) if is_nominal else np.ma.masked_invalid(areas).mean()
    if not (np.abs(areas - 1) > LEAST_CHANGE).any():
        return None
    return _filled(areas, ~(areas > 0), shape, "the WCS")


def _nominal_steradians(header: fits.Header, wcs: WCS) -> float:
    """Return the area of the pixel that the zero point is for."""
    arcsec2 = positive(header, "PIXAR_A2") or (positive(header, "IDCSCALE") or 0) ** 2
    area = arcsec2 * u.arcsec**2 if arcsec2 else proj_plane_pixel_area(wcs) * u.deg**2
    return positive(header, "PIXAR_SR") or area.to_value(u.sr)


def needs_area(header: fits.Header) -> bool:
    """Whether this is a flat-fielded frame of Hubble or JWST that has not been drizzled."""
    is_flat = keyword(header, "FLATCORR", "COMPLETE") == "COMPLETE"
    is_drizzled = any(card in header for card in DRIZZLED_CARDS)
    return is_flat and not is_drizzled and matches(header, NEEDS_PIXEL_AREA)


def _nodes(shape: tuple[int, ...]) -> Array:
    return np.array(np.meshgrid(*(np.linspace(0, n - 1, NODES) for n in shape), indexing="ij"))


def _filled(areas: Array, is_blank: Array, shape: tuple[int, ...], origin: str) -> PixelArea | None:
    """Fill blanks from the nearest node. Return None if most of the map is blank."""
    if is_blank.mean() > 0.5:
        return None
    nearest = ndimage.distance_transform_edt(is_blank, return_distances=False, return_indices=True)
    return PixelArea(areas[tuple(nearest)], shape, origin)
