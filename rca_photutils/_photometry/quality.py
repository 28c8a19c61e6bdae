"""How well each source looks like one star."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.threads import in_parallel
from .._detection.cutouts import by_stamp_size, cut
from .._numerics.arrays import TINY, Array
from .fit import Fit
from .star_list import StarList


@dataclass(frozen=True)
class Quality:
    """One row per star, all measured on its fitted square."""

    pixels: Array  # how many are usable
    is_saturated: Array
    chi2: Array  # per pixel
    qfit: Array  # the summed absolute residual over the flux, as in photutils
    own_light: Array  # the share of the starlight under the PSF that is this star's
    sharpness: Array  # the share by which the source is narrower than the PSF
    sharpness_err: Array
    flux_err: Array  # were it alone and fixed
    sky_area: Array  # the change of the flux for a unit change of the sky
    on_artefacts: Array | float = 0.0  # the share of the star's signal that falls on them
    is_whole: Array | bool = True  # all its other pixels are usable


def measure_quality(fit: Fit, stars: StarList) -> Quality:
    """Compare some or all of the fit's stars with the image."""
    half = fit.renderer.core_half
    values = np.empty((11, len(stars)))
    weights, residual = fit.weights, fit.residual
    is_artefact = np.broadcast_to(fit.exposure.artefacts.mask > 0, residual.shape)

    def measure(batch: tuple[Array, int]) -> None:
        some = stars[batch[0]]

        def around(image: Array) -> Array:
            return cut(image, some.pixels, half).reshape(len(some), -1)

        weight = around(weights).astype(float)
        left = around(residual)
        design = fit.renderer.jacobians(some, half)
        dx, dy = (some.pixels - some.xy).T[..., None] + np.arange(-half, half + 1)
        widening = dx[:, None, :] * design[:, 1] + dy[:, :, None] * design[:, 2]
        design = np.concatenate([design, widening[:, None]], 1).reshape(len(some), 4, -1)
        normal = design * weight[:, None] @ design.swapaxes(1, 2)
        normal += np.eye(4) * (1e-9 * normal[:, :1, :1] + 1e-30)
        covariance = np.linalg.inv(normal)[:, 3]
        gradient = (design @ (weight * left)[..., None])[..., 0]
        psf, light = design[:, 0], around(fit.light)
        variance = fit.noise.variance(light, around(fit.noise.sky)) + around(fit.glare) + TINY
        usable = (weight > 0).sum(1)
        flux = np.where(some.flux == 0, np.nan, np.abs(some.flux))
        own = flux * (psf**2).sum(1)
        others = (psf * light).sum(1) - some.flux * (psf**2).sum(1)
        values[:, batch[0]] = (
            usable,
            around(fit.exposure.is_saturated).any(1),
            np.nansum(left**2 / variance, 1, where=weight > 0) / (usable - 3).clip(1),
            np.abs(left).sum(1) / flux,
            own / (own + others.clip(0)),
            -(covariance * gradient).sum(1) / flux,
            np.sqrt(covariance[:, 3].clip(0)) / flux,
            normal[:, 0, 0] ** -0.5,
            (weight * psf).sum(1) / normal[:, 0, 0],
            (around(is_artefact) * psf**2).sum(1) / (psf**2).sum(1),
            ((weight > 0) | around(is_artefact)).all(1),
        )

    list(in_parallel(measure, by_stamp_size(stars.pixels, np.full(len(stars), half))))
    quality = Quality(values[0].astype(int), values[1] > 0, *values[2:-1])
    return replace(quality, is_whole=values[-1] > 0)
