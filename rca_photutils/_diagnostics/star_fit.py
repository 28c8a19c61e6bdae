"""How each star differs from a PSF, in flux, size and ellipticity, and pixel by pixel.

The differences are the stretch and shear of the model that best match the star's own pixels, under
a Gaussian window. Aliasing, masks and a wrong error map do not bias them.
"""

from dataclasses import dataclass

import numpy as np

from .._field.psf_field import PSFField
from .._numerics.arrays import TINY, Array
from .._numerics.robust import MAD_TO_SIGMA
from .._numerics.sampling import Sampler, lanczos
from .._psf.registration import least_squares, register, stamp_medians
from .._psf.shapes import psf_moments

CORE_SAMPLES = 13  # half a window apart, so the profile is compared out to three windows
BIASED_NOISE = 0.04  # a size noisier than this is corrected: the bias is about its square


@dataclass(frozen=True)
class StarFits:
    """A row for each star. Differences are the star's value minus the model's."""

    centres: Array
    flux: Array
    snr: Array  # flux over the median absolute residual of the outer pixels
    missed: Array  # [star, 1], the flux in an aperture over that of the fitted model, less one
    size: Array  # [star, 1], relative difference of T, the square of the width
    ellipticity: Array  # [star, 2], difference of the distortions e1 and e2
    noise: Array  # [star, 2], noise in size and in ellipticity for unit noise in the pixels
    profile: Array  # [star, sample], the residual about the star's centre, at unit flux
    model_profile: Array  # the model, likewise
    model_moments: Array  # [star, 2, 2], adaptive, in pixels
    model: Array  # [star, y, x], the fitted model and sky


def fit_stars(
    field: PSFField, images: Array, data: Array, usable: Array, start: Array, window: float
) -> StarFits:
    """Fit each star's flux, centre and sky with its PSF in ``images``, and measure what is left.

    A fitted centre follows the noise, so faint stars seem sharp: by 4% in size at a signal-to-noise
    ratio of 10. To measure that bias, similar noise is added to the model, with both signs.
    """
    fits = _fit(field, images, data, usable, start, window)
    faint = np.flatnonzero(MAD_TO_SIGMA * fits.noise[:, 0] / fits.snr > BIASED_NOISE)
    if not len(faint):
        return fits
    sigma = (MAD_TO_SIGMA * fits.flux / fits.snr)[faint, None, None]
    noise = sigma * np.random.default_rng(0).normal(size=data[faint].shape)
    for mock in (fits.model[faint] + noise, fits.model[faint] - noise):
        bias = _fit(field, images[faint], mock, usable[faint], fits.centres[faint], window)
        for name in ("missed", "size", "ellipticity", "profile"):
            getattr(fits, name)[faint] -= getattr(bias, name) / 2
    return fits


def _fit(
    field: PSFField, images: Array, data: Array, usable: Array, start: Array, window: float
) -> StarFits:
    fit = register(field, images, data, usable, start, window)
    x, y, flux, sky, outer = fit.x, fit.y, fit.flux, fit.sky, fit.outer
    model = fit.changes[0]
    # Only the matched filter's flux has noise that is independent of the differences below.
    matched = least_squares([model], usable, data - sky)[0][..., None]
    residual = usable * (data - sky - flux * model) / np.maximum(matched, TINY)
    differences, noise = fit.differences(residual)
    centred = Sampler(*(lanczos(d * 2 / window, CORE_SAMPLES, 3) for d in (y[..., 0], x[:, 0])))
    in_aperture = (model * usable * ~outer).sum((1, 2))
    return StarFits(
        centres=fit.centres,
        flux=matched.ravel(),
        snr=1 / np.maximum(stamp_medians(np.abs(residual), outer).ravel(), TINY),
        missed=((residual * ~outer).sum((1, 2)) / in_aperture.clip(TINY))[:, None],
        size=differences[:, :1],
        ellipticity=differences[:, 1:],
        noise=np.c_[noise[:, 0], np.hypot(noise[:, 1], noise[:, 2])].clip(TINY),
        profile=centred.adjoint(residual).reshape(len(data), -1),
        model_profile=centred.adjoint(usable * model).reshape(len(data), -1),
        model_moments=psf_moments(images, field.oversampling, window),
        model=flux * model + sky,
    )
