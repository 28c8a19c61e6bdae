"""How each star differs from a PSF, in flux, size and ellipticity, and pixel by pixel.

The differences are the stretch and shear of the model that best match the star's own pixels, under
a Gaussian window. Aliasing, masks and a wrong error map do not bias them.
"""

from dataclasses import dataclass

import numpy as np

from .._field.psf_field import PSFField
from .._field.selecting import selected
from .._field.whole import modelled, whole_images
from .._numerics.arrays import TINY, Array
from .._numerics.robust import MAD_TO_SIGMA, median
from .._numerics.sampling import Sampler, lanczos, lanczos_with_slope, offsets
from .shapes import psf_moments

CENTRE_STEPS = 8  # Newton steps of at most one window each
SKY_WINDOWS = 2.5  # the radius of the aperture, beyond which the sky is taken
SETTLED_PX = 0.005  # a step this small changes no size by more than 0.01%
CORE_SAMPLES = 13  # half a window apart, so the profile is compared out to three windows
BIASED_NOISE = 0.04  # a size noisier than this is corrected: the bias is about its square


@dataclass(frozen=True)
class StarFits:
    """A row for each star. Differences are the star's value minus the model's."""

    centres: Array
    flux: Array
    sky: Array
    snr: Array  # flux over the median absolute residual of the outer pixels
    missed: Array  # [star, 1], the flux in an aperture over that of the fitted model, less one
    size: Array  # [star, 1], relative difference of T, the square of the width
    ellipticity: Array  # [star, 2], difference of the distortions e1 and e2
    noise: Array  # [star, 2], noise in size and in ellipticity for unit noise in the pixels
    profile: Array  # [star, sample], the residual about the star's centre, at unit flux
    model_profile: Array  # the model, likewise
    model_moments: Array  # [star, 2, 2], adaptive, in pixels
    model: Array  # [star, y, x], the fitted model and sky

    @property
    def moments(self) -> Array:
        """The stars' second moments: the model's, stretched. They are NaN with no flux."""
        size, e1, e2 = np.where(self.flux > 0, np.c_[self.size, self.ellipticity].T, np.nan)
        stretch = np.array([[size + e1, e2], [e2, size - e1]]).T / 2
        return self.model_moments + stretch @ self.model_moments + self.model_moments @ stretch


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


def fit_stars(
    field: PSFField, images: Array, data: Array, usable: Array, start: Array, window: float
) -> StarFits:
    """Fit each star's flux, centre and sky with its PSF in ``images``, and measure what is left."""
    centres = start.copy()
    sky = np.zeros((len(data), 1, 1))
    for steps_left in range(CENTRE_STEPS, -1, -1):
        dy, dx = offsets(centres, data.shape)
        x, y = dx[:, None], dy[..., None]
        model, by_x, by_y = on_pixels(field, images, dx, dy)
        weight = usable * np.exp(-(x**2 + y**2) / (2 * window**2))
        outer = usable & (np.hypot(x, y) > SKY_WINDOWS * window)
        amounts = _least_squares([model, -by_x, -by_y], weight, data - sky)[0]
        flux = amounts[:, :1, None]
        sky = _medians(data - flux * model, outer)
        step = np.clip(amounts[:, 1:] / np.maximum(amounts[:, :1], TINY), -window, window)
        if not steps_left or (steps_left < CENTRE_STEPS and np.abs(step).max() < SETTLED_PX):
            break
        centres += step
    # Only the matched filter's flux has noise that is independent of the differences below.
    matched = _least_squares([model], usable, data - sky)[0][..., None]
    residual = usable * (data - sky - flux * model) / np.maximum(matched, TINY)
    # A stretch by s changes the size by 2 s, and a shear by g changes the distortion by 2 g.
    shears = [(x * by_x + y * by_y) / 2, (x * by_x - y * by_y) / 2, (x * by_y + y * by_x) / 2]
    # A wider star has the values of smaller offsets, hence the sign.
    differences, noise = _least_squares([*shears, model, by_x, by_y], weight, -residual)
    centred = Sampler(*(lanczos(d * 2 / window, CORE_SAMPLES, 3) for d in (dy, dx)))
    in_aperture = (model * usable * ~outer).sum((1, 2))
    return StarFits(
        centres=centres,
        flux=matched.ravel(),
        sky=sky.ravel(),
        snr=1 / np.maximum(_medians(np.abs(residual), outer).ravel(), TINY),
        missed=((residual * ~outer).sum((1, 2)) / in_aperture.clip(TINY))[:, None],
        size=differences[:, :1],
        ellipticity=differences[:, 1:3],
        noise=np.c_[noise[:, 0], np.hypot(noise[:, 1], noise[:, 2])].clip(TINY),
        profile=centred.adjoint(residual).reshape(len(data), -1),
        model_profile=centred.adjoint(usable * model).reshape(len(data), -1),
        model_moments=psf_moments(images, field.oversampling, window),
        model=flux * model + sky,
    )


def unbiased_fits(
    field: PSFField, images: Array, data: Array, usable: Array, start: Array, window: float
) -> StarFits:
    """Do as `fit_stars`, and correct the faint stars' differences, so that they can be averaged.

    A fitted centre follows the noise, so faint stars seem sharp: by 4% in size at a signal-to-noise
    ratio of 10. To measure that bias, similar noise is added to the model, with both signs.
    """
    fits = fit_stars(field, images, data, usable, start, window)
    faint = np.flatnonzero(MAD_TO_SIGMA * fits.noise[:, 0] / fits.snr > BIASED_NOISE)
    if not len(faint):
        return fits
    sigma = (MAD_TO_SIGMA * fits.flux / fits.snr)[faint, None, None]
    noise = sigma * np.random.default_rng(0).normal(size=data[faint].shape)
    for mock in (fits.model[faint] + noise, fits.model[faint] - noise):
        bias = fit_stars(field, images[faint], mock, usable[faint], fits.centres[faint], window)
        for name in ("missed", "size", "ellipticity", "profile"):
            getattr(fits, name)[faint] -= getattr(bias, name) / 2
    return fits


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


def _least_squares(changes: list[Array], weight: Array, stamps: Array) -> tuple[Array, Array]:
    """Return the amounts of ``changes`` that best match each stamp, and their noise per unit."""
    design = np.stack(changes, 1).reshape(len(stamps), len(changes), -1)
    weighted = design * weight.reshape(len(stamps), 1, -1)
    solver = np.linalg.pinv(weighted @ design.swapaxes(1, 2), hermitian=True) @ weighted
    return (solver @ stamps.reshape(len(stamps), -1, 1))[..., 0], np.linalg.norm(solver, axis=2)


def _medians(stamps: Array, where: Array) -> Array:
    """Return the median of each stamp's chosen pixels, or zero, as ``[star, 1, 1]``."""
    chosen = np.where(where, stamps, np.nan).reshape(len(stamps), -1)
    return np.nan_to_num(median(chosen))[:, None, None]
