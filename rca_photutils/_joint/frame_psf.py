"""Each frame's PSF: the deepest frame's, stretched to its seeing and then rebuilt on its stars."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage

from .._base.errors import NoStarsError, RCAError, quietly
from .._base.limits import MIN_STARS
from .._detection.cutouts import cut
from .._numerics.arrays import Array
from .._numerics.profiles import radii, ring_means
from .._photometry.descent import descend
from .._photometry.first_psf import moffat_psf
from .._photometry.fit import WING_ERROR, Fit
from .._photometry.learning import least_stamp_half, widest_half
from .._photometry.psf_stars import PSF_STARS, clean_stars, cut_out
from .._photometry.rendering import Renderer
from .._photometry.rounds import start_fit
from .._photometry.star_list import UNLISTED
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF, field_of, model_of
from .._psf.stars import Cutouts
from .frames import Frame
from .store import Store

QUICK_PSF_STARS = 60  # on all but the key frames: more cost time, and no longer lower the scatter
ITERATIONS = 4  # of their builds, whose stars already have good centres and fluxes
FEWEST_PSF_STARS = 8  # with fewer, the stretched PSF is the better one
STEEPEST_WINGS = 6  # the power of the radius by which they fall, as in a Moffat profile of index 3
LIKELY_STRETCH = 0.1  # the RMS of the prior on a stretch: a frame's first look is this good
POOLED_FRAMES = 12  # then the noise of the PSF hardly adds to that of a flux


@dataclass(frozen=True)
class Reference:
    """The deepest frame's PSF, and how to build the others'."""

    index: int
    psf: RCAPSF
    covariance: Array  # of its seeing
    fwhm: float
    profile: Array  # the logarithm of its mean at each whole radius, wings included
    fit_size: int | None
    builder: RCABuilder

    @classmethod
    def of(cls, frame: Frame, renderer: Renderer, builder: RCABuilder) -> "Reference":
        """Keep the sampling that this frame's stars chose, which spares the others that search."""
        chosen = renderer.psf.meta.get("choices", {})
        if frame.psf is None and "band_limit" in chosen:
            builder = replace(
                builder,
                oversampling=chosen["oversampling"],
                band_limit=min(chosen["band_limit"], chosen["oversampling"] / 2),
                brightness=bool(chosen.get("brightness")),
                fit_sky=bool(builder.fit_sky),  # the fit's sky beats a level for each star
            )
        if wings := renderer.wings:  # they must serve in every seeing
            renderer = renderer.with_wings(replace(wings, scatter=max(wings.scatter, WING_ERROR)))
        means = ring_means(renderer.whole)
        profile = np.log(np.maximum.accumulate(means[::-1])[::-1].clip(1e-12))
        return cls(
            frame.index,
            renderer.psf,
            frame.covariance,
            renderer.fwhm,
            profile,
            renderer.fit_size,
            builder,
        )

    def first_renderer(self, frame: Frame) -> Renderer:
        """Return a frame's own PSF if it has one, or else this one stretched to its seeing."""
        if psf := self.psf if frame.index == self.index else frame.psf:
            return Renderer(psf, frame.shape, frame.unit, self.fit_size)
        inward = linalg.sqrtm(self.covariance) @ np.linalg.inv(linalg.sqrtm(frame.covariance))
        psf = stretched(self.psf, np.real(inward))
        return self.with_wings(Renderer(psf, frame.shape, frame.unit, self.fit_size))

    def with_wings(self, renderer: Renderer) -> Renderer:
        """Give a core these wings, brightened at each radius as a stretch to its width would."""
        wings = field_of(self.psf).wings
        if wings is None:
            return renderer
        factor = renderer.fwhm / self.fwhm
        radius, rings = radii(wings.light.shape), np.arange(len(self.profile))
        inner, own = np.interp([radius / factor, radius], rings, self.profile)
        least, most = sorted([1, factor ** (STEEPEST_WINGS - 2)])
        gain = np.clip(np.exp(inner - own) / factor**2, least, most)
        return renderer.with_wings(replace(wings, light=(wings.light * gain).astype(np.float32)))

    def rebuild(self, fit: Fit, is_key: bool) -> None:
        """Build a frame's PSF from its brightest stars, with their neighbours subtracted."""
        stars = clean_stars(fit, PSF_STARS if is_key else QUICK_PSF_STARS)
        if len(stars) < FEWEST_PSF_STARS:
            fit_stretch(fit)
            return
        builder, before = self.builder, fit.renderer
        if not is_key:
            builder = replace(builder, maxiters=builder.maxiters or ITERATIONS)
        # A frame whose build fails keeps the stretched PSF, and its errors say how good that is.
        with suppress(RCAError), quietly():
            psf = builder._fit(cut_out(fit, stars, least_stamp_half(before))).psf
            fit.put_psf(self.with_wings(replace(before, psf=psf)))


def stretched(psf: RCAPSF, inward: Array) -> RCAPSF:
    """Return the PSF whose value at an offset ``(x, y)`` is this one's at ``inward @ (x, y)``."""
    field = field_of(psf)
    inward = inward[::-1, ::-1]  # on the arrays' axes
    middle = (np.array(field.components.shape[1:]) - 1) / 2
    offset = middle - inward @ middle
    images = np.array([ndimage.affine_transform(one, inward, offset) for one in field.components])
    images *= field.components[0].sum() / images[0].sum()
    return model_of(replace(field, components=images, errors=None), psf.meta)


def fit_stretch(fit: Fit, tolerance: float = 0.005) -> bool:
    """Stretch the PSF to a fit's brightest stars, until it is right to this share of its width.

    A stretch is three numbers, so a single star can give it. Return whether there was one.
    """
    first = fit.renderer
    for _ in range(2):  # the first step leaves an error of the square of the stretch
        renderer = fit.renderer
        stars = fit.stars[~fit.stars.values_in(fit.exposure.is_saturated) & ~fit.stars.is_galaxy]
        stars = stars.brightest(QUICK_PSF_STARS)
        if not len(stars):
            break
        half = renderer.core_half
        own = renderer.jacobians(stars, half).astype(float)
        dx, dy = (stars.pixels - stars.xy).T[..., None] + np.arange(-half, half + 1)
        dx, dy = dx[:, None, :], dy[:, :, None]
        shared = np.stack([dx * own[:, 1], dy * own[:, 2], dx * own[:, 2] + dy * own[:, 1]], 1)
        shared *= -stars.flux[:, None, None, None]
        shared = np.concatenate([shared, cut(fit.residual, stars.pixels, half)[:, None]], 1)
        roots = np.sqrt(cut(fit.weights, stars.pixels, half))[:, None]
        own, shared = ((part * roots).reshape(*part.shape[:2], -1) for part in (own, shared))
        shared -= shared @ np.linalg.pinv(own) @ own  # each star's flux and position are free
        normal = np.einsum("sip,sjp->ij", shared, shared)
        xx, yy, xy = np.linalg.solve(normal[:3, :3] + np.eye(3) / LIKELY_STRETCH**2, normal[:3, 3])
        change = np.clip([[xx, xy], [xy, yy]], -3 * LIKELY_STRETCH, 3 * LIKELY_STRETCH)
        if np.abs(change).max() < tolerance:
            break
        psf = stretched(renderer.psf, np.eye(2) + change)
        fit.put_psf(replace(renderer, psf=psf))
        descend(fit)
    return fit.renderer is not first


def pooled_psf(store: Store, frames: Sequence[Frame], like: Frame, builder: RCABuilder) -> RCAPSF:
    """Build the PSF of a poor field from its stars in the frames whose seeing is most alike."""
    half = widest_half(like.fwhm)

    def fitted(frame: Frame, psf: RCAPSF) -> Fit:
        fit = start_fit(store.load(frame), Renderer(psf, frame.shape, frame.unit), frame.stars)
        for _ in range(2):
            descend(fit)
            fit.weigh()
        return fit

    parts = []
    frames = sorted(frames, key=lambda frame: np.linalg.norm(frame.covariance - like.covariance))
    for frame in frames[:POOLED_FRAMES]:
        fit = fitted(frame, moffat_psf(frame.covariance, half, frame.shape))
        parts.append(cut_out(fit, fit.stars[fit.stars.row == UNLISTED], half))
    labels = np.repeat(np.arange(len(parts)), list(map(len, parts))).tolist()
    if len(labels) < MIN_STARS:
        raise NoStarsError(
            f"Found fewer than {MIN_STARS} usable stars in all the images together, too few for a "
            "PSF. Give a model as `psf`, or add images."
        )
    with quietly():  # that they are few
        psf = replace(builder, brightness=False)._fit(Cutouts.joined(parts), exposure=labels).psf
    psf = psf.select(exposure=labels[0]) if psf.exposures else psf
    fit_stretch(fit := fitted(like, psf))
    return fit.renderer.psf
