"""KSB shape measurement (section 6.2): Kaiser, Squires and Broadhurst 1995, as GalSim has it.

GalSim's ``EstimateShear`` measures the galaxy again for every PSF. This measures each image once,
and a test holds it to GalSim's shapes and failures.
"""

import galsim
import numpy as np

from .._numerics.arrays import Array


def ksb(stamps: Array, psfs: Array, psf_weights: Array) -> Array:
    """Return g1, g2 as ``[stamp, psf, 2]``, given each PSF's `round_weight`.

    A failure, or a shape beyond |g| = 1, is NaN.
    """
    galaxy_weights = np.array([_galaxy_weight(stamp) for stamp in stamps])[:, None]
    sigma = galaxy_weights[..., 2]  # the PSFs are weighted with the galaxy's Gaussian too
    e, shear, smear = _polarisabilities(stamps[:, None], galaxy_weights[..., :2], sigma)
    psf_e, psf_shear, psf_smear = _polarisabilities(psfs, psf_weights[:, :2], sigma)
    inverse = np.linalg.inv(psf_smear)
    response = shear - smear @ psf_shear @ inverse
    shapes = np.linalg.solve(response, e - smear @ inverse @ psf_e)[..., 0]
    resolved = sigma > psf_weights[:, 2]
    shapes[~resolved | (np.linalg.norm(shapes, axis=-1) > 1)] = np.nan
    return shapes


def _galaxy_weight(stamp: Array) -> Array:
    """Fit a round Gaussian, starting from the best elliptical one."""
    start = galsim.Image(stamp).FindAdaptiveMom(strict=False)
    if start.error_message:
        return np.full(3, np.nan)
    return round_weight(stamp, start.moments_sigma, start.moments_centroid)


def round_weight(image: Array, sigma: float = 3.0, centre: galsim.PositionD = None) -> Array:
    """Return the zero-based x, y and the sigma of the best round Gaussian, or NaN."""
    found = galsim.Image(image).FindAdaptiveMom(
        guess_sig=sigma, guess_centroid=centre, round_moments=True, strict=False
    )
    if found.error_message:
        return np.full(3, np.nan)
    return np.array(
        [found.moments_centroid.x - 1, found.moments_centroid.y - 1, found.moments_sigma]
    )


def _polarisabilities(images: Array, centres: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Return the ellipticity ``[..., 2, 1]``, and its responses to shear and to smearing."""
    u = (np.arange(images.shape[-1]) - centres[..., None]) / sigma[..., None, None]
    powers = np.polynomial.polynomial.polyvander(u, 4) * np.exp(-(u**2) / 2)[..., None]
    sums = powers[..., 1, :, :].swapaxes(-1, -2) @ images @ powers[..., 0, :, :]
    m = np.moveaxis(sums, (-1, -2), (0, 1))  # m[p, q] is the weighted sum of x^p y^q
    m = m / (m[2, 0] + m[0, 2])
    # With h = (x^2 - y^2, 2xy), these are the means of h, r^2 h and h h'.
    e = np.array([m[2, 0] - m[0, 2], 2 * m[1, 1]])
    radial = np.array([m[4, 0] - m[0, 4], 2 * (m[3, 1] + m[1, 3])])
    cross = 2 * (m[3, 1] - m[1, 3])
    fourth = np.array([[m[4, 0] - 2 * m[2, 2] + m[0, 4], cross], [cross, 4 * m[2, 2]]])
    identity = np.eye(2)[..., None, None]
    shear = 2 * identity - fourth - e[:, None] * (2 * e - radial)
    # GalSim's isotropic term is twice that of the 1995 paper. The study follows GalSim.
    isotropic = 2 * m[0, 0] - 2 + np.trace(fourth) / 8
    smear = isotropic * identity + fourth / 4 - e[:, None] * (radial / 4 - e)
    e, shear, smear = (np.moveaxis(each, (0, 1), (-2, -1)) for each in (e[:, None], shear, smear))
    return e, shear, smear
