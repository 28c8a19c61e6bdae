"""One frame's PSF from another's, by a stretch: three numbers, which a single star can give."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._detection.cutouts import cut
from .._field.wings import Wings, radii
from .._numerics.arrays import Array
from .._photometry.fit import Fit, refit_stars
from .._psf.model import RCAPSF, field_of, model_of

STEEPEST_WINGS = 6  # the power of the radius by which they fall, as in a Moffat profile of index 3
MOST_STARS = 30  # so that no one galaxy or blend decides
MOST_STEPS = 2  # the first leaves an error of the square of the stretch
LIKELY_STRETCH = 0.1  # the RMS of the prior: a frame's first look is this good


def stretched(psf: RCAPSF, inward: Array) -> RCAPSF:
    """Return the PSF whose value at an offset ``(x, y)`` is this one's at ``inward @ (x, y)``."""
    field = field_of(psf)
    inward = inward[::-1, ::-1]  # on the arrays' axes
    middle = (np.array(field.components.shape[1:]) - 1) / 2
    offset = middle - inward @ middle
    components = np.array(
        [ndimage.affine_transform(one, inward, offset) for one in field.components]
    )
    components *= field.components[0].sum() / components[0].sum()
    return model_of(replace(field, components=components, errors=None), psf.meta)


def with_fitted_stretch(fit: Fit, tolerance: float = 0.005) -> Fit:
    """Stretch the PSF to a fit's brightest stars, until it is right to this share of its width."""
    for _ in range(MOST_STEPS):
        renderer = fit.renderer
        stars = fit.stars[~fit.stars.values_in(fit.exposure.is_saturated)]
        stars = stars[np.argsort(-stars.flux)[:MOST_STARS]]
        if not len(stars):
            break
        half = renderer.core_half
        own = renderer.jacobians(stars, half).astype(float)
        dx, dy = (stars.pixels - stars.xy).T[..., None] + np.arange(-half, half + 1)
        dx, dy = dx[:, None, :], dy[:, :, None]
        shared = np.stack([dx * own[:, 1], dy * own[:, 2], dx * own[:, 2] + dy * own[:, 1]], 1)
        shared *= -stars.flux[:, None, None, None]
        residual = cut(fit.residual, stars.pixels, half)[:, None]
        roots = np.sqrt(cut(fit.weights, stars.pixels, half))[:, None]
        own, shared = (
            (part * roots).reshape(len(stars), -1, roots[0].size)
            for part in (own, np.concatenate([shared, residual], 1))
        )
        shared -= shared @ np.linalg.pinv(own) @ own  # each star's flux and position are free
        normal = np.einsum("sip,sjp->ij", shared, shared)
        xx, yy, xy = np.linalg.solve(normal[:3, :3] + np.eye(3) / LIKELY_STRETCH**2, normal[:3, 3])
        change = np.clip([[xx, xy], [xy, yy]], -3 * LIKELY_STRETCH, 3 * LIKELY_STRETCH)
        if np.abs(change).max() < tolerance:
            break
        psf = stretched(renderer.psf, np.eye(2) + change)
        fit = refit_stars(fit.with_stars(fit.stars, replace(renderer, psf=psf)))
    return fit


def widened_wings(wings: Wings, whole: Array, factor: float) -> Wings:
    """Brighten the wings at each radius as a stretch of the ``whole`` PSF would."""
    rings = np.rint(radii(whole.shape)).astype(int).ravel()
    means = np.bincount(rings, whole.ravel()) / np.bincount(rings)
    profile = np.log(np.maximum.accumulate(means[::-1])[::-1].clip(1e-12))
    radius = radii(wings.light.shape)
    inner, own = (np.interp(r, range(len(profile)), profile) for r in (radius / factor, radius))
    least, most = sorted([1, factor ** (STEEPEST_WINGS - 2)])
    gain = np.clip(np.exp(inner - own) / factor**2, least, most)
    return replace(wings, light=(wings.light * gain).astype(wings.light.dtype))
