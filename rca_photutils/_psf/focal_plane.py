"""The focal plane that the chips' WCSs describe."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from .._field.focal_plane import FocalPlane
from .._field.labels import Label
from .._field.psf_field import grid_positions
from .._numerics.sphere import pixel_directions
from .footprint import Footprint

LEAST_FILL = 0.05  # of the chips' bounding box; JWST's NIRCam, with its wide gap, fills 0.7
ALIKE = 0.03  # in scale, and in radians: distortion between neighbouring chips is less


def focal_plane(
    footprints: Sequence[Footprint], with_stars: Sequence[Label]
) -> tuple[list[Label], FocalPlane | None]:
    """Return the chips with stars and those that can borrow their PSF, and where these lie.

    The plane's PSF is in pixels. It does not fit a chip of another scale or at an odd angle, unless
    that chip's own stars correct it.
    """
    by_chip = _by_chip(footprints)
    chips = list(dict.fromkeys([*with_stars, *by_chip]))
    is_complete = with_stars and len(chips) == len(by_chip) > 1
    if not (is_complete and (plane := _plane([by_chip[chip] for chip in chips]))):
        return list(with_stars), None
    unturned = np.array([plane.matrices[k] @ plane.turn(k).T for k in range(len(chips))])
    differences = np.abs(unturned[:, None] - unturned[: len(with_stars)]).max((2, 3))
    kept = ordered(compress(chips, differences.min(1) < ALIKE))
    return list(kept), plane.select(*map(chips.index, kept)) if len(kept) > 1 else None


def ordered(names: Iterable[Label]) -> tuple[Label, ...]:
    """Sort labels, with numbers before names."""
    return tuple(sorted(names, key=lambda name: (isinstance(name, str), name)))


def _by_chip(footprints: Sequence[Footprint]) -> dict[Any, Footprint]:
    """Return the exposure with the most WCSs. The chips lie alike in the others."""
    exposures: dict[Any, dict[Any, Footprint]] = defaultdict(dict)
    for footprint in footprints:
        if footprint.chip is not None and getattr(footprint.wcs, "has_celestial", False):
            exposures[footprint.exposure][footprint.chip] = footprint
    return max(exposures.values(), key=len, default={})


def _plane(frames: Sequence[Footprint]) -> FocalPlane | None:
    """Place the chips, or return None if they do not lie side by side, as in a camera.

    Images in several filters share one WCS, and cutouts from a survey lie far apart.
    """
    pixels = np.array([grid_positions(np.c_[[0, 0], each.shape[::-1]], 3) for each in frames])
    rays = np.array(list(map(pixel_directions, (each.wcs.celestial for each in frames), pixels)))
    if not np.isfinite(rays).all():
        return None
    # The gnomonic projection about the mean direction has no trouble at a pole.
    axis, *across = np.linalg.svd(rays.mean((0, 1))[None])[2]
    tangent = rays @ np.transpose(across) / (rays @ axis)[..., None]
    maps = np.linalg.pinv(np.insert(pixels, 0, 1, axis=2)) @ tangent  # [chip, (1, x, y), 2]
    if not np.linalg.det(maps[:, 1:]).all():
        return None
    to_first = np.linalg.inv(maps[0, 1:])
    plane = FocalPlane(
        (maps[:, 0] - maps[0, 0]) @ to_first, (maps[:, 1:] @ to_first).swapaxes(1, 2)
    )

    places = plane.place(np.arange(len(frames))[:, None], pixels)
    low, high, middles = places.min(1), places.max(1), places.mean(1)
    covered = ((low[:, None] < middles) & (middles < high[:, None])).all(2).sum() > len(frames)
    fill = (high - low).prod(1).sum() / np.ptp(places, axis=(0, 1)).prod()
    return None if covered or fill < LEAST_FILL else plane
