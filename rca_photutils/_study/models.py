"""Fitting each PSF model to the stars, and sampling it at the test positions (section 5.2)."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF
from .._psf.stars import Cutouts
from . import psfex
from .ksb import round_weight
from .moments import hsm_moments
from .optics import STAMP_SIZE, STAR_SIZE, StarField, noise_sigma
from .settings import Settings, Stream

KNOWN = ("known", np.nan)
PSFEX_OPTIONS = {"psfex-paper": psfex.PAPER, "psfex-tuned": psfex.TUNED}


@dataclass(frozen=True)
class PSFBank:
    """Every PSF that galaxies are measured with. The first is the known one."""

    labels: list[tuple[str, float]]  # model and star SNR
    images: Array  # [psf, position, y, x]
    moments: Array  # [psf, position, (e1, e2, R^2)]
    weights: Array  # [psf, position, (x, y, sigma)], for KSB
    truth: Array  # [position, y, x], which blurs the galaxies

    @classmethod
    def of(cls, truth: Array, images: dict[tuple[str, float], Array]) -> "PSFBank":
        """Measure and gather the PSFs."""
        moments = [[hsm_moments(image)[:3] for image in each] for each in images.values()]
        stack = np.array(list(images.values()), "f4")
        weights = [[round_weight(image) for image in each] for each in stack]
        return cls(list(images), stack, np.array(moments), np.array(weights), truth)

    def at_snr(self, snr: float) -> list[int]:
        """Return the indices of the known PSF, and of the models of stars at ``snr``."""
        return [0, *(i for i, label in enumerate(self.labels) if label[1] == snr)]


def fit_model(field: StarField, settings: Settings, model: str, snr: float) -> RCAPSF:
    """Fit one model. Every model sees the same noise, scaled to the SNR."""
    sigma = noise_sigma(field.stars, snr)
    stamps = field.stars + sigma * settings.rng(Stream.STAR_NOISE).normal(size=field.stars.shape)
    if model in PSFEX_OPTIONS:
        return psfex.fit(stamps, np.array(sigma), field.origins, PSFEX_OPTIONS[model])
    centres = np.full(field.origins.shape, STAR_SIZE // 2, float)
    stars = Cutouts.of(stamps, np.array(sigma), centres, field.origins, np.arange(len(stamps)))
    if model == "published":
        return RCABuilder.published(progress_bar=False)._fit(stars).psf
    return RCABuilder(optics=model == "optics", progress_bar=False)._fit(stars).psf


def sample_model(psf: RCAPSF, field: StarField) -> Array:
    """Return the model on the known PSFs' grid, ``[position, y, x]``.

    Where a PSF's centre lies is a convention, so each is moved onto the known one's centroid.
    """
    dy, dx = (np.indices((STAMP_SIZE, STAMP_SIZE)) - (STAMP_SIZE - 1) / 2) / 2
    images = []
    for (x, y), known in zip(field.test_xy, field.known, strict=True):
        unmoved = psf.evaluate(x + dx, y + dy, 1.0, x, y)
        move_x, move_y = (hsm_moments(unmoved) - hsm_moments(known))[3:] / 2
        images.append(psf.evaluate(x + dx + move_x, y + dy + move_y, 1.0, x, y) / 4)
    return np.array(images)
