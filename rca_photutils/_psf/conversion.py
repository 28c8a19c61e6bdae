"""A PSF field as photutils' own image-based models."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.nddata import NDData

from .._field.psf_field import PSFField
from .._field.whole import whole_images
from .._numerics.arrays import Array

if TYPE_CHECKING:  # slow to import, and a build does without it
    from photutils.psf import GriddedPSFModel, ImagePSF

GRID_SIDE = 9  # bilinear steps of an eighth of the field follow all but its finest ripples
WIDE_GRID_SIDE = 3  # a PSF with wings takes up to 10 MB


def whole_sampling(field: PSFField, xy: Array) -> tuple[Array, int]:
    """PSFs at ``xy`` with a whole number of samples per pixel, as photutils requires."""
    factor = int(np.ceil(field.oversampling - 1e-6))
    return whole_images(field, xy, factor), factor


def image_psf(field: PSFField, xy: Array) -> "ImagePSF":
    """Freeze the field's PSF at the one position in ``xy``."""
    from photutils.psf import ImagePSF

    images, factor = whole_sampling(field, xy)
    return ImagePSF(images[0], x_0=xy[0, 0], y_0=xy[0, 1], oversampling=factor)


def gridded_psf(field: PSFField) -> "GriddedPSFModel":
    """Sample the field on a grid that spans its stars."""
    from photutils.psf import GriddedPSFModel

    side = WIDE_GRID_SIDE if field.wings else GRID_SIDE
    xs, ys = (
        np.unique(np.linspace(np.floor(low), np.floor(high) + 1, side).round())
        for low, high in field.bounds.reshape(2, 2)
    )
    xy = np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)
    images, factor = whole_sampling(field, xy)
    meta = {"grid_xypos": [tuple(point) for point in xy.tolist()], "oversampling": factor}
    return GriddedPSFModel(NDData(images, meta=meta))
