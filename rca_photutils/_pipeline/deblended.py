"""PSF stars from an image in which too few are isolated, with their neighbours subtracted."""

import warnings
from collections import Counter

import numpy as np
from astropy.table import Table

from .._base.errors import NoStarsError, RCAWarning
from .._base.limits import MIN_STARS
from .._detection.sources import Detections
from .._field.wings import Wings
from .._io.image import Image
from .._stars.choosing import ChipStars, choose_stars
from .._stars.options import FindOptions

ENOUGH_STARS = 100  # to follow the PSF over a chip
NEAR_FWHMS = 4
CROWDED = 0.5  # peaks within that distance of any place


def isolated_or_deblended(
    image: Image, found: Detections, options: FindOptions
) -> tuple[ChipStars, Wings | None]:
    """Return the isolated stars or, if crowding leaves too few, those of a fit of all the stars.

    That fit also gives the wings.
    """
    near = np.pi * (NEAR_FWHMS * found.seeing.fwhm_px) ** 2
    if len(found.peaks.xy) < ENOUGH_STARS or len(found.peaks.xy) * near < CROWDED * image.data.size:
        return choose_stars(found, None, options), None
    with warnings.catch_warnings(action="ignore", category=RCAWarning):
        try:
            isolated = choose_stars(found, None, options)
            count = len(isolated.stars)
            is_of_galaxies = isolated.is_among_galaxies
        except NoStarsError:
            count = 0
            is_of_galaxies = False
        if count < min(ENOUGH_STARS, options.max_stars or ENOUGH_STARS) and not is_of_galaxies:
            deblended, wings = _deblended(image, options)
            if len(deblended.stars) >= max(count, MIN_STARS):
                return deblended, wings
    return choose_stars(found, None, options), None


def _deblended(image: Image, options: FindOptions) -> tuple[ChipStars, Wings | None]:
    # An ordinary build does not wait for the whole-image fit to load.
    from .._photometry.psf_stars import clean_stars, cut_out
    from .._photometry.quality import measure_quality
    from .image_fit import PSF_STARS, Learning, fit_image

    fit = fit_image(image, Learning(finding=options))
    stars = clean_stars(fit, options.max_stars or PSF_STARS)
    unit = fit.exposure.unit
    widths = fit.renderer.fwhm * (1 - measure_quality(fit, stars).sharpness)
    chosen = ChipStars(
        name=f"{image.name}, with neighbours subtracted",
        stars=cut_out(fit, stars, fit.renderer.half),
        rows=np.arange(len(stars)),
        fwhm_px=fit.renderer.fwhm,
        sky=float(np.median(fit.sky)) * unit + fit.exposure.level,
        noise=float(np.sqrt(np.median(fit.noise.sky))) * unit,
        left_out=Counter({"faint, blended or saturated": len(fit.stars) - len(stars)}),
        sources=Table({"flux": stars.flux * unit, "fwhm_px": widths, "reason": [""] * len(stars)}),
    )
    return chosen, fit.renderer.wings
