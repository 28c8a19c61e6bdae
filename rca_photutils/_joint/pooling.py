"""A PSF for a field with too few stars, from the same stars in many frames."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm

from .._base.errors import NoStarsError, RCAWarning
from .._base.limits import MAX_STAMP_SIZE, MIN_STARS
from .._detection.cutouts import cut
from .._numerics.arrays import REAL
from .._photometry.exposure import Exposure
from .._photometry.fit import first_fit, refit_stars
from .._photometry.rendering import Renderer
from .._photometry.sky import first_sky
from .._photometry.star_list import UNLISTED
from .._psf.builder import RCABuilder
from .._psf.cutouts import Cutouts
from .._psf.model import RCAPSF
from .frames import Frame
from .store import Store
from .stretching import with_fitted_stretch

POOLED_FRAMES = 12  # of the most alike in seeing: then the noise of the PSF hardly adds to a flux's
HALF_FWHMS = 3.5  # the stamps hold 99% of a Moffat profile of index 3


def pooled_psf(store: Store, frames: Sequence[Frame], like: Frame, builder: RCABuilder) -> RCAPSF:
    """Build one frame's PSF from the stars of the frames whose seeing is most ``like`` its own."""
    covariance = like.look.covariance
    frames = sorted(frames, key=lambda frame: np.linalg.norm(frame.look.covariance - covariance))
    fwhm = gaussian_sigma_to_fwhm * np.sqrt(np.linalg.eigvalsh(covariance)[1])
    half = int(np.clip(HALF_FWHMS * fwhm, 6, MAX_STAMP_SIZE // 2))
    parts = [_stamps(store.load(frame), frame, fwhm, half) for frame in frames[:POOLED_FRAMES]]
    stamps = Cutouts.joined(parts)
    if len(stamps) < MIN_STARS:
        raise NoStarsError(
            f"Found fewer than {MIN_STARS} usable stars in all the images together, too few for a "
            "PSF. Give a model as `psf`, or add images."
        )
    labels = np.repeat(np.arange(len(parts)), list(map(len, parts))).tolist()
    with warnings.catch_warnings(action="ignore", category=RCAWarning):  # that they are few
        psf = replace(builder, brightness=False)._fit(stamps, exposure=labels).psf
    psf = psf.select(exposure=labels[0]) if psf.exposures else psf
    exposure = store.load(like)
    renderer = Renderer(psf, exposure.data.shape, exposure.unit)
    fit = refit_stars(refit_stars(first_fit(exposure, renderer, like.look.stars)))
    return with_fitted_stretch(fit).renderer.psf


def _stamps(exposure: Exposure, frame: Frame, fwhm: float, half: int) -> Cutouts:
    stars = frame.look.stars[frame.look.stars.row == UNLISTED]
    data = np.where(exposure.is_usable, exposure.data, REAL(np.nan))
    light = cut(data - first_sky(data, 2 * fwhm), stars.pixels, half).astype(float)
    light[~cut(exposure.is_usable, stars.pixels, half)] = np.nan
    origins = stars.pixels - half
    # Without a gain, the builder learns the photon noise.
    error = exposure.unit * np.sqrt(1 + (exposure.per_count or 0) * light.clip(0))
    return Cutouts.of(
        light * exposure.unit, error, stars.xy - origins, origins, np.arange(len(stars))
    )
