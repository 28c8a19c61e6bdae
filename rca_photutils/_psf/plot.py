"""Pictures of a model: its PSF across the field, its width and shape, and its radial profile."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._field.psf_field import PSFField, grid_positions
from .._field.whole import joined, psf_radius_px, whole_images
from .._numerics.profiles import fwhm_px
from . import panels
from .shapes import field_window, psf_moments, shear_and_size
from .summary import curve_of_growth, is_constant

FIGURE_SIZE = (10, 7.5)  # inches
MOSAIC_SIDE = 3  # the corners, the edges and the middle of the field
MAP_SIDE = 13  # as many whiskers as one panel shows clearly
SHOWN_WINDOWS = 5  # a PSF is cropped at this many times its Gaussian sigma
FIRST_RADIUS_PX = 0.3  # of the profile: within the sharpest core


def draw_model(figure: Any, field: PSFField) -> None:
    """Fill a Matplotlib figure with the panels."""
    top, bottom = figure.subfigures(2, 1, height_ratios=(3, 2))
    left, right = top.subfigures(1, 2, width_ratios=(1, 1.25))
    _mosaic(left, field)
    _fwhm_map(right.subplots(), field)
    _profiles(bottom, field)


def _mosaic(figure: Any, field: PSFField) -> None:
    side = 1 if is_constant(field) else MOSAIC_SIDE
    xy = grid_positions(field.bounds, side)
    images = field.images(xy)
    reach = int(np.ceil(SHOWN_WINDOWS * field_window(field) * field.oversampling))
    rows, columns = (slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n in images.shape[1:])
    images = images[:, rows, columns]
    cells = figure.subplots(side, side, squeeze=False)[::-1].ravel()
    for axes, image, (x, y) in zip(cells, images, xy, strict=True):
        panels.light(axes, image, images.max())
        place = f"{x:.0f}, {y:.0f}" if side > 1 else "Constant over the field"
        axes.set_title(place, fontsize=9, pad=2)
    figure.supxlabel(f"{images.shape[2] / field.oversampling:.0f} pixels across", fontsize=9)


def _fwhm_map(axes: Axes, field: PSFField) -> None:
    xy = grid_positions(field.bounds, MAP_SIDE)
    images = field.images(xy)
    widths = fwhm_px(images, field.oversampling)
    # A scale at least 1% wide keeps rounding from looking like a pattern.
    reach = max(np.ptp(widths), 0.01 * widths.mean()) / 2
    middle = (widths.min() + widths.max()) / 2
    x, y, widths = (values.reshape(MAP_SIDE, MAP_SIDE) for values in (*xy.T, widths))
    mesh = axes.pcolormesh(x, y, widths, vmin=middle - reach, vmax=middle + reach, cmap="summer_r")
    axes.figure.colorbar(mesh, label="FWHM (pixels)", shrink=0.85)
    moments = psf_moments(images, field.oversampling, field_window(field))
    panels.whiskers(axes, xy, np.nan_to_num(shear_and_size(moments, np.eye(2))[:, :2]), "g")


def _profiles(figure: Any, field: PSFField) -> None:
    """Draw the radial profile and the curve of growth in mid-field, and any wings."""
    radii = np.geomspace(FIRST_RADIUS_PX, psf_radius_px(field), 60)
    growth = curve_of_growth(field, radii)
    rings = np.diff(growth) / np.diff(np.pi * radii**2)
    left, middle, *right = figure.subplots(1, 3 if field.wings else 2)
    left.loglog((radii[:-1] + radii[1:]) / 2, np.where(rings > 0, rings, np.nan))
    left.set(ylabel="flux per pixel", title="Radial profile")
    middle.semilogx(radii, growth)
    middle.set(ylabel="encircled energy", ylim=(0, 1.05), title="Curve of growth")
    for axes in (left, middle):
        axes.set(xlabel="radius (pixels)")
        axes.grid(alpha=0.3)
    for axes in right:
        (image,) = whole_images(joined(replace(field, is_whole=True)), field.middle, 1)
        extent = (-len(image) / 2, len(image) / 2) * 2
        faintest = np.percentile(rings[rings > 0], 5)
        axes.imshow(image.clip(faintest), "magma", LogNorm(), origin="lower", extent=extent)
        axes.set(xlabel="pixels", title="With the wings")
