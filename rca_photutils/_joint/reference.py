"""What the one frame that is fitted from nothing teaches all the others."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._field.wings import Wings
from .._numerics.arrays import Array
from .._photometry.fit import Fit
from .._photometry.quality import measure_quality
from .._photometry.rendering import Renderer
from .._photometry.star_list import UNLISTED, StarList
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF, field_of, model_of
from .frames import Frame
from .stretching import stretched, widened_wings

SPIKE_SHARPNESS = 0.35  # a cosmic ray or a hot pixel is this much narrower than the PSF
SPIKE_SIGMA = 3.0


@dataclass(frozen=True)
class Reference:
    """The deepest frame's PSF, and how to build the others'."""

    index: int
    psf: RCAPSF
    covariance: Array  # of its seeing
    fwhm: float
    whole: Array  # its PSF on whole pixels, wings and all
    fit_size: int | None
    builder: RCABuilder

    @classmethod
    def of(cls, frame: Frame, fit: Fit, builder: RCABuilder) -> "Reference":
        """Keep the sampling that this frame's stars chose, which spares the others that search."""
        renderer = fit.renderer
        psf = renderer.psf
        chosen = psf.meta.get("choices", {})
        if frame.given_psf is None and "band_limit" in chosen:
            builder = replace(
                builder,
                oversampling=chosen["oversampling"],
                band_limit=min(chosen["band_limit"], chosen["oversampling"] / 2),
                brightness=bool(chosen.get("brightness")),
                fit_sky=bool(
                    builder.fit_sky
                ),  # the fit has a better sky than a level for each star
            )
        return cls(
            frame.index,
            psf,
            frame.look.covariance,
            renderer.fwhm,
            renderer.whole,
            renderer.fit_size,
            builder,
        )

    def stretched(self, covariance: Array) -> RCAPSF:
        """Return the PSF, stretched to another frame's seeing."""
        inward = linalg.sqrtm(self.covariance) @ np.linalg.inv(linalg.sqrtm(covariance))
        field = field_of(stretched(self.psf, np.real(inward)))
        wings = self._wings_for(self.fwhm / np.sqrt(np.linalg.det(np.real(inward))))
        return model_of(replace(field, wings=wings), self.psf.meta)

    def with_wings(self, renderer: Renderer) -> Renderer:
        """Give another frame's core the wings that suit its width."""
        return renderer.with_wings(self._wings_for(renderer.fwhm))

    def _wings_for(self, fwhm: float) -> Wings | None:
        """Return the wings as they would be in another seeing."""
        wings = field_of(self.psf).wings
        return wings and widened_wings(wings, self.whole, fwhm / self.fwhm)


def stars_of(frame: Frame, fit: Fit) -> StarList:
    """Return the stars of a frame's own fit, less its spikes, as the list would have them."""
    quality = measure_quality(fit, fit.stars)
    is_spike = quality.sharpness > np.fmax(SPIKE_SHARPNESS, SPIKE_SIGMA * quality.sharpness_err)
    return in_list(frame, fit.stars[~is_spike | (fit.stars.row != UNLISTED)])


def in_list(frame: Frame, stars: StarList) -> StarList:
    """Take stars from a frame's pixels and flux scale to the list's."""
    xy = frame.placement.transform.to_list(stars.xy)
    return replace(stars, xy=xy, listed_xy=xy, flux=stars.flux / frame.placement.scale)
