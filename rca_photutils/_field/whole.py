"""The whole PSF of a field: its core, which fades out, and its wings."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array
from .._numerics.profiles import encircled_flux, radii
from .local_psf import sampling_weights, support
from .psf_field import PSFField, grid_positions
from .wings import WING_ORDER, core_share

GRID_SIDE = 5  # positions along each axis, to average the core's flux, which varies smoothly
LEAST_RESPONSE = 0.2  # a pixel's, at 0.83 cycles per pixel; dividing by less would amplify noise


def joined(field: PSFField) -> PSFField:
    """Return the field with its core faded, so that the core and the wings add up to the PSF."""
    if field.wings is None:
        return field
    components, wings = _faded(field), field.wings
    if field.is_whole:
        total = total_flux(replace(field, is_whole=False))
        components, wings = components / total, replace(wings, light=wings.light / total)
    return replace(field, components=components, wings=wings)


def modelled(field: PSFField) -> PSFField:
    """Return what a model evaluates: the `joined` field if it is whole, or else the plain core."""
    return joined(field) if field.is_whole else replace(field, wings=None)


def total_flux(field: PSFField) -> float:
    """Return all the light of a source whose ``flux`` is one, on average over the field."""
    if field.wings is None or field.is_whole:
        return 1.0
    coefficients = field.coefficients(grid_positions(field.bounds, GRID_SIDE)).mean(0)
    core = coefficients @ _faded(field).sum((1, 2)) / field.oversampling**2
    return float(core + field.wings.light.sum(dtype=float))


def psf_radius_px(field: PSFField) -> int:
    """Return the radius out to which `total_flux` counts the light."""
    return field.wings.radius_px if field.wings else int(support(field).min())


def _faded(field: PSFField) -> Array:
    assert field.wings
    radius = radii(field.components.shape[1:], field.oversampling)
    return field.components * core_share(radius, field.wings.join_px)


# The functions below take a `modelled` field.


def reach(field: PSFField) -> Array:
    """Half the height and half the width, in pixels, beyond which the PSF is zero."""
    return np.maximum(support(field), field.wings.radius_px + 0.5 if field.wings else 0)


def sampled(field: PSFField, xy: Array, dy: Array, dx: Array, pixel: bool = True) -> Array:
    """Return the PSFs ``[position, y, x]`` on a grid of offsets from their centres, in pixels."""
    grid = field.oversampling, field.lanczos_order, dy, dx, pixel
    if len(xy) > len(field.components):
        images = np.tensordot(field.coefficients(xy), _at(field.components, *grid), 1)
    else:
        images = _at(field.images(xy), *grid)
    if field.wings:
        images += _at(field.wings.light, 1, WING_ORDER, dy, dx, pixel)
    return images


def whole_images(field: PSFField, xy: Array, oversampling: float) -> Array:
    """Return all of the PSFs ``[position, y, x]``, with this many samples to a pixel."""
    if field.wings is None and abs(oversampling - field.oversampling) < 1e-6:
        return field.images(xy)
    halves = (reach(field) * oversampling + 1e-6).astype(int)
    dy, dx = (np.arange(-half, half + 1) / oversampling for half in halves)
    return sampled(field, xy, dy, dx)


def _at(images: Array, oversampling: float, order: int, dy: Array, dx: Array, pixel: bool) -> Array:
    rows, columns = (
        sampling_weights(offsets * oversampling, size, order, slopes=False)[0]
        for offsets, size in zip((dy, dx), images.shape[-2:], strict=True)
    )
    if not pixel:
        rows, columns = (_without_pixel(each, oversampling) for each in (rows, columns))
    return rows @ images @ columns.T


def _without_pixel(weights: Array, oversampling: float) -> Array:
    """Make weights ``[offset, sample]`` also undo the blur of a box one pixel wide."""
    size = weights.shape[1]
    response = np.sinc(np.fft.rfftfreq(2 * size, 1 / oversampling))
    gain = response / np.maximum(response**2, LEAST_RESPONSE**2)
    return np.fft.irfft(np.fft.rfft(weights, 2 * size) * gain)[:, :size]


def encircled(field: PSFField, radii_px: Array) -> tuple[Array, Array]:
    """Return the flux within each radius: ``[radius, component]`` of the core, and of the wings."""
    core = encircled_flux(field.components, field.oversampling, radii_px).T
    if field.wings is None:
        return core, np.zeros(len(radii_px))
    # A pixel that the circle crosses counts in part.
    distances, ring = np.unique(radii(field.wings.light.shape), return_inverse=True)
    light = np.bincount(ring.ravel(), field.wings.light.ravel())
    inside = [light @ (min(radius, 1e9) - distances + 0.5).clip(0, 1) for radius in radii_px]
    return core, np.array(inside) * (radii_px > 0)
