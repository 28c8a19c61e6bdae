"""Pictures of a model: its PSF across the field, its width and shape, and its radial profile."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._field.psf_field import PSFField, grid_positions
from .._field.whole import joined, whole_images
from .._numerics.arrays import Array
from .._numerics.profiles import (
    core_moments,
    encircled_flux,
    fwhm_px,
    radial_profile,
    ring_means,
    window_px,
)
from .._numerics.sampling import half_extent_px
from . import panels
from .summary import curve_of_growth, is_constant

MOSAIC_SIDE = 3  # the corners, the edges and the middle of the field
MAP_SIDE = 13  # as many whiskers as one panel shows clearly
SHOWN_WINDOWS = 5  # a PSF is cropped at this many times its Gaussian sigma
PROFILE_FLOOR = 1e-5  # of the peak: below the noise of most cores
WINGS_FLOOR = 1e-8  # and of most wings


def figure_size(field: PSFField) -> tuple[float, float]:
    """Return the width and height in inches that `draw_model` needs."""
    return 10, 10.5 if field.wings else 7.5


def draw_model(figure: Any, field: PSFField) -> None:
    """Fill a Matplotlib figure with the four panels, and three more for wings."""
    if field.wings:
        figure, below = figure.subfigures(2, 1, height_ratios=(5, 2))
        _draw_wings(below, field)
    top, bottom = figure.subfigures(2, 1, height_ratios=(3, 2))
    left, right = top.subfigures(1, 2, width_ratios=(1, 1.25))
    _mosaic(left, field)
    _fwhm_map(right.subplots(), field)
    _profiles(bottom, field)


def _draw_wings(figure: Any, field: PSFField) -> None:
    """Show the whole PSF in mid-field on logarithmic scales, and its curve of growth."""
    assert field.wings
    (image,) = whole_images(joined(replace(field, is_whole=True)), field.middle, 1)
    radii = np.arange(1, field.wings.radius_px + 1)
    profile = ring_means(image)[radii]
    faintest = max(np.percentile(profile, 10), WINGS_FLOOR * image.max())
    left, centre, right = figure.subplots(1, 3)
    reach = len(image) / 2
    shown = left.imshow(
        image.clip(faintest), "magma", LogNorm(), origin="lower", extent=(-reach, reach) * 2
    )
    figure.colorbar(shown, ax=left)
    left.set(xlabel="pixels", title="The whole PSF")
    centre.loglog(radii, profile)
    centre.set(ylabel="flux per pixel", ylim=(faintest / 3, image.max()))
    right.semilogx(radii, curve_of_growth(field, radii))
    right.set(ylabel="share of the total flux", title="Curve of growth")
    for axes in (centre, right):
        axes.axvline(field.wings.join_px, color="0.5", linestyle=":")
        axes.set(xlabel="radius (pixels)")
        axes.grid(alpha=0.3)


def _window_px(field: PSFField) -> float:
    """Return the window that suits the PSF in the middle of the field."""
    (image,) = field.images(field.middle)
    return window_px(image, field.oversampling, min(image.shape) / field.oversampling)


def cores(images: Array, field: PSFField) -> Array:
    """Crop oversampled ``[image, y, x]`` to where the field's PSF has most of its light."""
    reach = int(np.ceil(SHOWN_WINDOWS * _window_px(field) * field.oversampling))
    y, x = (slice(max(n // 2 - reach, 0), n // 2 + reach + 1) for n in images.shape[1:])
    return images[:, y, x]


def _mosaic(figure: Any, field: PSFField) -> None:
    side = 1 if is_constant(field) else MOSAIC_SIDE
    xy = grid_positions(field.bounds, side)
    images = cores(field.images(xy), field)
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
    moments = core_moments(images, field.oversampling, _window_px(field))
    panels.whiskers(axes, xy, moments.distortion.clip(-1, 1))


def _profiles(figure: Any, field: PSFField) -> None:
    """Draw the middle of the field as a line, and its edges and corners as a band."""
    images = field.images(grid_positions(field.bounds, MOSAIC_SIDE))
    images /= images.sum((1, 2), keepdims=True) / field.oversampling**2
    radii = np.linspace(0, half_extent_px(images, field.oversampling).min(), images.shape[-1] * 3)
    profiles = radial_profile(images, field.oversampling, radii)
    growth = encircled_flux(images, field.oversampling, radii)
    left, right = figure.subplots(1, 2)
    for axes, curves in ((left, profiles), (right, growth)):
        axes.plot(radii, curves[len(curves) // 2])
        axes.fill_between(radii, curves.min(0), curves.max(0), alpha=0.3, linewidth=0)
        axes.set(xlabel="radius (pixels)", xlim=(0, radii[-1]))
        axes.grid(alpha=0.3)
    peak = profiles.max()
    left.set(ylabel="flux per pixel", yscale="log", ylim=(PROFILE_FLOOR * peak, 2 * peak))
    right.set(ylabel="encircled energy", ylim=(0, 1.05))
