"""The shared stars on one frame, at the positions that the list gives."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._photometry.fit import Fit
from .._photometry.normal_equations import WIDE_FIT
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from .alignment import Placement, is_on


def on_frame(renderer: Renderer, placement: Placement, stars: StarList) -> tuple[Array, StarList]:
    """Return the rows of the stars that light a frame, and those stars fixed on its pixels."""
    xy = placement.transform.to_frame(stars.xy)
    flux = stars.flux * placement.scale
    # A bright star that has drifted off the frame still lights its edge.
    reach = np.minimum(renderer.reach(flux, WIDE_FIT), renderer.half)
    margin = np.where(reach > renderer.core_half, reach - 1, 0.5 + renderer.fwhm / 2)
    rows = np.flatnonzero(is_on(xy, renderer.shape, margin))
    local = replace(stars, xy=xy, listed_xy=xy, flux=flux, is_fixed=np.ones(len(xy), bool))
    return rows, local[rows]


def placed(fit: Fit, placement: Placement, stars: StarList) -> tuple[Array, Fit]:
    """Return the rows of the stars that light a frame, and its fit with them."""
    rows, local = on_frame(fit.renderer, placement, stars)
    return rows, fit.with_stars(local)
