"""A Euclid-like telescope and its stars (section 5.1).

The paper's own PSFs are not public. These have its wavelength, pixels, stamps and noise.
"""

from dataclasses import dataclass

import galsim
import numpy as np

from .._numerics.arrays import Array
from .settings import Settings, Stream

WAVELENGTH_NM = 600.0  # section 5.1
DIAMETER_M = 1.2  # Euclid's mirror
PIXEL_ARCSEC = 0.1  # Euclid's VIS camera
SAMPLE_ARCSEC = PIXEL_ARCSEC / 2  # the grid of the PSFs and galaxies, just above the Nyquist rate
FIELD_PX = 4096  # the side of one VIS detector
STAR_SIZE = 21  # section 5.1
STAMP_SIZE = 2 * STAR_SIZE
TRUTH_SIZE = 2 * STAMP_SIZE  # 4.2 arcsec, as wide as the paper's simulated PSFs
MIDDLE = slice((TRUTH_SIZE - STAMP_SIZE) // 2, (TRUTH_SIZE + STAMP_SIZE) // 2)
STAR_FLUX = 1e4  # arbitrary, since the noise is scaled to it

# Waves RMS of Noll's terms 4 to 11: defocus, astigmatism, coma, trefoil and spherical.
# They total about 0.07, the usual limit of a diffraction-limited telescope.
ABERRATION_WAVES = np.array([0.035, 0.03, 0.03, 0.015, 0.015, 0.012, 0.012, 0.008])
# Ellipticity comes from astigmatism times defocus, so a field in focus would have almost none.
MEAN_DEFOCUS_WAVES = 0.04
PUPIL_SAMPLES = 128  # across the aperture: GalSim's PSF then spans 13 arcsec


@dataclass(frozen=True)
class StarField:
    """Noise-free stars, and the true PSFs at positions where there is no star."""

    stars: Array  # [star, y, x]
    origins: Array  # [star, (x, y)], each stamp's first pixel
    test_xy: Array  # [position, (x, y)]
    truth: Array  # [position, y, x], TRUTH_SIZE samples of half a pixel

    @property
    def known(self) -> Array:
        """The paper's known PSFs: the truth cut to the size of a model."""
        return self.truth[:, MIDDLE, MIDDLE]


class Telescope:
    """An obscured aperture whose aberrations are random quadratics of the position."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.terms = rng.normal(size=(len(ABERRATION_WAVES), 6)) * ABERRATION_WAVES[:, None] * 0.7
        self.terms[0, 0] = MEAN_DEFOCUS_WAVES
        # GalSim's own choice of pupil grid takes ten times longer, for wings no stamp holds.
        self.aperture = galsim.Aperture(
            DIAMETER_M,
            lam=WAVELENGTH_NM,
            obscuration=0.33,
            nstruts=3,
            strut_thick=0.02,
            strut_angle=15 * galsim.degrees,
            pupil_plane_scale=DIAMETER_M / PUPIL_SAMPLES,
            pupil_plane_size=3 * DIAMETER_M,
            gsparams=galsim.GSParams(folding_threshold=0.02),
        )

    def optics(self, x: float, y: float) -> galsim.GSObject:
        """Return the PSF before any pixel, in arcsec."""
        u, v = 2 * np.array([x, y]) / FIELD_PX - 1
        waves = self.terms @ [1, u, v, u * u, u * v, v * v]
        return galsim.OpticalPSF(
            lam=WAVELENGTH_NM, diam=DIAMETER_M, aper=self.aperture, aberrations=[0, 0, 0, 0, *waves]
        )


def simulate_field(settings: Settings) -> StarField:
    """Draw the stars and the true PSFs. Both include one whole detector pixel."""
    telescope = Telescope(settings.rng(Stream.OPTICS))
    star_xy, test_xy = (
        settings.rng(stream).uniform(STAR_SIZE, FIELD_PX - STAR_SIZE, (count, 2))
        for stream, count in [(Stream.STARS, settings.stars), (Stream.TESTS, settings.positions)]
    )
    nearest = np.rint(star_xy).astype(int)
    stars = [
        _draw(telescope.optics(*xy), STAR_SIZE, PIXEL_ARCSEC, offset=shift)
        for xy, shift in zip(star_xy, star_xy - nearest, strict=True)
    ]
    truth = [_draw(telescope.optics(*xy), TRUTH_SIZE, SAMPLE_ARCSEC) for xy in test_xy]
    return StarField(
        STAR_FLUX * np.array(stars), nearest - STAR_SIZE // 2, test_xy, np.array(truth)
    )


def _draw(optics: galsim.GSObject, size: int, scale: float, offset: Array | None = None) -> Array:
    """Sample the effective PSF every ``scale`` arcsec."""
    effective = galsim.Convolve(optics, galsim.Pixel(PIXEL_ARCSEC))
    return effective.drawImage(
        nx=size, ny=size, scale=scale, offset=offset, method="no_pixel", dtype=float
    ).array


def noise_sigma(images: Array, snr: float) -> float:
    """Return sigma for the paper's SNR = |x|^2 / (sigma^2 p^2), on average over the images."""
    return float(np.sqrt(np.mean(images**2) / snr))
