"""PSF stars from an image in which too few are isolated, with their neighbours subtracted."""

from collections import Counter

import numpy as np

from .._base.errors import NoStarsError, quietly
from .._base.limits import MIN_STARS
from .._detection.sources import Detections
from .._io.image import Image
from .._io.options import FindOptions
from .._stars.choosing import (
    ENOUGH_STARS,
    ChipStars,
    NoPointSourceError,
    choose_stars,
    source_table,
)

NEAR_FWHMS = 4  # the radius of a usual stamp
CROWDED = 0.5  # peaks within that distance of any place: 40% of the stamps then hold one


def isolated_or_deblended(image: Image, found: Detections, options: FindOptions) -> ChipStars:
    """Return the isolated stars or, if crowding leaves too few, those of a fit of all the stars."""
    count = len(found.peaks.xy)
    near = np.pi * (NEAR_FWHMS * found.seeing.fwhm_px) ** 2
    if count < ENOUGH_STARS or count * near < CROWDED * image.data.size:
        return choose_stars(found, None, options)
    chosen = isolated_stars(found, options)
    isolated = len(chosen.stars) if chosen else 0
    is_of_stars = not chosen or not (
        chosen.is_among_galaxies or chosen.left_out["too sharp"] > count / 2
    )
    if is_of_stars and isolated < min(ENOUGH_STARS, options.max_stars or ENOUGH_STARS):
        with quietly():
            deblended = _deblended(image, options)
        if len(deblended.stars) >= max(isolated, MIN_STARS):
            return deblended
    return chosen or choose_stars(found, None, options)  # which then says why it has none


def isolated_stars(found: Detections, options: FindOptions) -> ChipStars | None:
    """Return the isolated stars, or None if a fit of all the sources may yet find some."""
    try:
        return choose_stars(found, None, options)
    except NoPointSourceError:
        raise
    except NoStarsError:
        return None


def _deblended(image: Image, options: FindOptions) -> ChipStars:
    # An ordinary build does not wait for the whole-image fit to load.
    from .image_fit import fit_image
    from .learning import Learning
    from .psf_stars import PSF_STARS, clean_stars, cut_out
    from .quality import measure_quality

    fit = fit_image(image, Learning(finding=options))
    stars = clean_stars(fit, options.max_stars or PSF_STARS)
    unit = fit.exposure.unit
    widths = fit.renderer.fwhm * (1 - measure_quality(fit, stars).sharpness)
    snr = stars.flux / fit.faint_error
    return ChipStars(
        name=image.name,
        stars=cut_out(fit, stars, fit.renderer.half),
        rows=np.arange(len(stars)),
        fwhm_px=fit.renderer.fwhm,
        sky=float(np.median(fit.sky.mesh)) * unit + fit.exposure.level,
        noise=float(np.sqrt(np.median(fit.noise.level))) * unit,
        left_out=Counter({"faint, blended or saturated": len(fit.stars) - len(stars)}),
        sources=source_table(stars.xy, stars.flux * unit, snr, widths, np.full(len(stars), "")),
        notes=("with neighbours subtracted",),
        wings=fit.renderer.wings,
    )
