"""Fitting the flux, centre and sky of stars whose PSFs are known."""

from dataclasses import dataclass

import numpy as np

from .._field.psf_field import PSFField
from .._field.selecting import selected
from .._field.whole import modelled, whole_images
from .._numerics.arrays import TINY, Array
from .._numerics.robust import median
from .._numerics.sampling import Sampler, lanczos_with_slope

CENTRE_STEPS = 8  # Newton steps of at most one window each
SKY_WINDOWS = 2.5  # the radius of the aperture, beyond which the sky is taken
SETTLED_PX = 0.005  # a step this small changes no size by more than 0.01%


@dataclass(frozen=True)
class Registration:
    """PSFs laid on their stars. All but ``centres`` broadcast to ``[star, y, x]``."""

    centres: Array
    flux: Array
    sky: Array
    x: Array  # the pixels' offsets from the centre
    y: Array
    changes: list[Array]  # the stamp's derivatives by flux and, at unit flux, by x and y
    weight: Array  # the Gaussian window, on the usable pixels
    outer: Array  # the pixels that gave the sky

    def differences(self, residual: Array) -> tuple[Array, Array]:
        """Return the relative size and the distortions that best match a residual of unit flux.

        They are ``[star, (T, e1, e2)]``, and come with their noise for unit noise in the pixels.
        """
        x, y, (_, by_x, by_y) = self.x, self.y, self.changes
        # A stretch by s changes the size by 2 s, and a shear by g changes the distortion by 2 g.
        shears = [(x * by_x + y * by_y) / 2, (x * by_x - y * by_y) / 2, (x * by_y + y * by_x) / 2]
        amounts, noise = least_squares(self.changes + shears, self.weight, residual)
        return amounts[:, 3:], noise[:, 3:]


def star_psfs(field: PSFField, xy: Array, color: Array, flux: Array) -> Array:
    """Return the oversampled PSFs of one frame's stars, each at its own colour and flux."""
    field = modelled(field)
    if not (field.labels.colors or field.labels.fluxes):
        return whole_images(field, xy, field.oversampling)
    images = [
        whole_images(selected(field, None, None, *labels), place[None], field.oversampling)
        for place, *labels in zip(xy, color, np.nan_to_num(flux), strict=True)
    ]
    return np.concatenate(images)


def register(
    field: PSFField, images: Array, data: Array, usable: Array, start: Array, window: float
) -> Registration:
    """Fit each star with its oversampled PSF in ``images``, under a Gaussian window."""
    centres = start.copy()
    sky = np.zeros((len(data), 1, 1))
    for steps_left in range(CENTRE_STEPS, -1, -1):
        x = np.arange(data.shape[2]) - centres[:, 0, None, None]
        y = np.arange(data.shape[1])[:, None] - centres[:, 1, None, None]
        model, by_x, by_y = on_pixels(field, images, x[:, 0], y[..., 0])
        weight = usable * np.exp(-(x**2 + y**2) / (2 * window**2))
        outer = usable & (np.hypot(x, y) > SKY_WINDOWS * window)
        changes = [model, -by_x, -by_y]
        fit = least_squares(changes, weight, data - sky)[0]
        flux = fit[:, :1, None]
        sky = stamp_medians(data - flux * model, outer)
        step = np.clip(fit[:, 1:] / np.maximum(fit[:, :1], TINY), -window, window)
        if not steps_left or (steps_left < CENTRE_STEPS and np.abs(step).max() < SETTLED_PX):
            break
        centres += step
    return Registration(centres, flux, sky, x, y, changes, weight, outer)


def on_pixels(field: PSFField, images: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return each PSF at its pixels' offsets, and its slopes along x and y."""
    scale = field.oversampling
    rows, row_slopes = lanczos_with_slope(y * scale, images.shape[1], field.lanczos_order)
    columns, column_slopes = lanczos_with_slope(x * scale, images.shape[2], field.lanczos_order)
    return (
        Sampler(rows, columns).forward(images),
        scale * Sampler(rows, column_slopes).forward(images),
        scale * Sampler(row_slopes, columns).forward(images),
    )


def least_squares(changes: list[Array], weight: Array, stamps: Array) -> tuple[Array, Array]:
    """Return the amounts of ``changes`` that best match each stamp, and their noise per unit."""
    design = np.stack(changes, 1).reshape(len(stamps), len(changes), -1)
    weighted = design * weight.reshape(len(stamps), 1, -1)
    solver = np.linalg.pinv(weighted @ design.swapaxes(1, 2), hermitian=True) @ weighted
    return (solver @ stamps.reshape(len(stamps), -1, 1))[..., 0], np.linalg.norm(solver, axis=2)


def stamp_medians(stamps: Array, where: Array) -> Array:
    """Return the median of each stamp's chosen pixels, or zero, as ``[star, 1, 1]``."""
    chosen = np.where(where, stamps, np.nan).reshape(len(stamps), -1)
    return np.nan_to_num(median(chosen))[:, None, None]
