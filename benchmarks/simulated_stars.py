"""More kinds of PSF than the demo needs, and their stars as stamps. The tests use them too."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import ArrayLike
from photutils.psf import EPSFStar, EPSFStars

from rca_photutils._numerics.arrays import Array
from rca_photutils._simulation import optics as plain
from rca_photutils._simulation.fields import PEAKS, Seed, draw_fluxes, with_noise
from rca_photutils._simulation.optics import disc

KINDS = ("round", "elongated", "comatic", "doughnut")
SEEING_SCALE = 0.465  # where Kolmogorov turbulence transmits 1/e, in cycles per FWHM
SEEING_CUTOFF = 5 * SEEING_SCALE  # beyond which it transmits under 1e-6
OBSCURATION = 0.45  # a doughnut's inner radius over its outer


@dataclass(frozen=True)
class Optics(plain.Optics):
    """``fwhm`` is the short axis, or a doughnut's diameter."""

    kind: str = "round"
    seeing: bool = False  # a turbulent core instead of a diffraction-limited one

    @property
    def _cutoff(self):
        return SEEING_CUTOFF if self.seeing else plain.AIRY_CUTOFF

    @property
    def _core_fwhm(self):
        if self.kind == "doughnut":
            return max(self.fwhm / 4, min(self.fwhm, 0.9))
        return super()._core_fwhm

    def _core(self, cycles_per_fwhm):
        if self.seeing:  # a long exposure through Kolmogorov turbulence
            return np.exp(-((cycles_per_fwhm / SEEING_SCALE) ** (5 / 3)))
        return super()._core(cycles_per_fwhm)

    def _transfer(self, xy, fx, fy, color, focus):
        transfer = super()._transfer(xy, fx, fy, color, focus)
        strength, turn = self._aberrations(xy)[3:5]
        f = np.hypot(fx, fy)
        if self.kind == "round":
            return transfer

        length = self.fwhm * (1 + 0.1 * strength)
        angle = self._pattern[1][-1, 0] + 0.2 * turn
        along = 2 * np.pi * length * (fx * np.cos(angle) + fy * np.sin(angle))
        if self.kind == "elongated":
            return transfer * np.exp(-(along**2) / 2)  # about 2.5 times as long as it is wide
        if self.kind == "comatic":
            # A tail of ever wider and fainter Gaussians, moved back to keep its head central.
            tail = 1 + 0.8j * along + 2 * (f * length) ** 2
            return transfer * np.exp(0.4j * along) / tail
        assert self.kind == "doughnut", self.kind
        hole = OBSCURATION**2 * disc(f * OBSCURATION * length / 2)
        return transfer * (disc(f * length / 2) - hole) / (1 - OBSCURATION**2)


@dataclass(frozen=True, eq=False)
class StarField:
    """Stamps and the truth behind them."""

    optics: Optics
    data: Array  # [star, y, x]
    error: Array  # [star, y, x], the true standard deviation
    origins: Array  # [star, (x, y)], each stamp's first pixel on the detector
    guesses: Array  # [star, (x, y)], the positions that a catalogue would give
    xy: Array  # [star, (x, y)], the true positions
    flux: Array

    def stars(self) -> EPSFStars:
        """Return the stamps as `~photutils.psf.extract_stars` would."""
        rows = zip(self.data, self.error, self.guesses, self.origins, strict=True)
        # photutils remarks on every stamp that holds a NaN.
        with warnings.catch_warnings(action="ignore", category=AstropyUserWarning):
            stars = [
                EPSFStar(data, weights=1 / error, cutout_center=guess - origin, origin=origin)
                for data, error, guess, origin in rows
            ]
        return EPSFStars(stars)


def simulate_stars(
    optics: Optics,
    n: int = 100,
    *,
    size: int | tuple[int, int] = 21,
    peaks: tuple[float, float] = PEAKS,
    centre_error_px: float = 0.1,
    xy: ArrayLike | None = None,
    color: ArrayLike = 0.0,
    focus: ArrayLike = 0.0,
    rng: Seed = 0,
) -> StarField:
    """Draw isolated stars on stamps of ``size`` (ny, nx), at ``xy`` or at ``n`` random places.

    Each stamp is centred on a guess that errs by up to ``centre_error_px`` on each axis.
    """
    rng = np.random.default_rng(rng)
    ny, nx = np.broadcast_to(size, 2)
    optics = replace(optics, min_extent=max(optics.min_extent, ny, nx))
    xy = rng.uniform(0, optics.shape[::-1], (n, 2)) if xy is None else np.asarray(xy, float)
    guesses = xy + rng.uniform(-centre_error_px, centre_error_px, xy.shape)
    origins = np.ceil(guesses - (nx / 2, ny / 2)).astype(int)
    x, y = (origins - xy).T[..., None]
    flux = draw_fluxes(optics, len(xy), peaks, rng)
    light = optics.render(xy, x + np.arange(nx), y + np.arange(ny), color, focus)
    data, error = with_noise(flux[:, None, None] * light, rng)
    return StarField(optics, data, error, origins, guesses, xy, flux)
