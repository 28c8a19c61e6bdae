"""Learning the PSF during a fit: first from isolated stars, then with neighbours subtracted."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import NoStarsError
from .._base.limits import MAX_STAMP_SIZE, MIN_STARS
from .._detection.cutouts import resized
from .._detection.sources import detect_sources
from .._io.image import Image
from .._io.options import FindOptions
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF
from .._stars.choosing import ENOUGH_STARS, ChipStars
from .deblended import isolated_stars
from .first_psf import moffat_psf, with_round_wings
from .fit import Fit
from .psf_stars import PSF_STARS, clean_stars, cut_out, is_crowded, without_companions
from .rendering import Renderer
from .star_list import StarList

CROWDED_PEAKS = 0.0032  # per pixel: two in every stamp of 25 x 25
LEAST_KEPT = 0.7  # of the isolated stars; a rebuild from fewer would be no better
STAMP_HALF_PX = 8  # the larger of these two holds the first rings of a diffraction pattern
STAMP_HALF_FWHMS = 3.2
TIGHT_FWHMS = 2.5  # the light beyond a stamp of less than this half side would pass for stars
ROUGH_SKY = 0.3  # of the noise: detail in the sky that spoils the wings of a first PSF
MOST_REBUILDS = 2  # bounds the time
CHANGED = 0.04  # a rebuild that changes the PSF by this share is worth another


@dataclass(frozen=True)
class Learning:
    """How to learn a PSF from the image. It is passed as ``psf`` where there is no model yet."""

    builder: RCABuilder = field(default_factory=lambda: RCABuilder(progress_bar=False))
    finding: FindOptions = field(default_factory=FindOptions)


class Learner:
    """One image's PSF: that of its isolated stars, then rebuilt with neighbours subtracted."""

    def __init__(self, image: Image, learning: Learning) -> None:
        self.learning = learning
        self.name = image.name
        with warnings.catch_warnings(record=True, action="always") as self.cautions:
            self.first_psf, self.isolated = _first_psf(image, learning)
        self.rebuilds = 0
        self.on_nebula = self.is_done = False

    @property
    def first_error(self) -> float:
        """The share by which the isolated stars' pixels differ from the first PSF; 0 if unknown."""
        return self.first_psf.meta.get("choices", {}).get("noise", {}).get("c", 0) ** 0.5

    def allow_for_nebula(self, fit: Fit) -> None:
        """Make the wings round if most of the sky has fine detail, which spoils a first PSF."""
        self.on_nebula = bool(np.median(fit.sky.roughness()) > ROUGH_SKY)
        if self.on_nebula:
            _put_psf(fit, with_round_wings(fit.renderer.psf, fit.renderer.fwhm))

    def rebuild(self, fit: Fit) -> bool:
        """Give the fit a new PSF, and say so, unless that would be no better."""
        finding, before = self.learning.finding, fit.renderer
        stars = _stars_to_learn_from(fit, self.isolated, self.on_nebula, finding)
        self.is_done = len(stars) < MIN_STARS
        if self.is_done:
            return False
        fit.update(without_companions(fit, stars))
        # The fit has a better sky than a level for each star, which would take the wings' light.
        builder = replace(self.learning.builder, fit_sky=bool(self.learning.builder.fit_sky))
        half = (finding.size or 0) // 2 or least_stamp_half(before)
        with warnings.catch_warnings(record=True, action="always") as self.cautions:
            _put_psf(fit, builder._fit(cut_out(fit, stars, half)).psf)
        self.rebuilds += 1
        change = np.linalg.norm(resized(fit.renderer.typical, before.half) - before.typical)
        # A rebuild from fewer stars is quicker, and so is worth a smaller change.
        is_small = change < CHANGED * len(stars) / PSF_STARS * np.linalg.norm(before.typical)
        self.is_done = bool(is_small) or self.rebuilds == MOST_REBUILDS
        return True

    def finish(self) -> None:
        """Refuse a PSF that is still a guess, and pass on the warnings about the last one."""
        if not (self.rebuilds or (self.isolated and len(self.isolated.stars) >= MIN_STARS)):
            raise NoStarsError(
                f"Found fewer than {MIN_STARS} usable stars in {self.name}, too few for a PSF. "
                "Give a model as `psf`, or use a deeper image."
            )
        for caution in self.cautions:
            warnings.warn(caution.message, stacklevel=2)


def _stars_to_learn_from(
    fit: Fit, isolated: ChipStars | None, on_nebula: bool, finding: FindOptions
) -> StarList:
    """Return the stars for a rebuild, or none if it would be no better."""
    stars = clean_stars(fit, finding.max_stars or PSF_STARS)
    if isolated is None:
        return stars
    if isolated.is_among_galaxies:  # few stars, whose own rings the fit may take for neighbours
        return stars[:0]
    if on_nebula or is_crowded(fit, stars):
        return stars
    # The isolated ones were told from galaxies with more care.
    xy = isolated.stars.origins + isolated.stars.centres
    stars = stars[KDTree(xy).query(stars.xy)[0] < 1]
    is_enough = len(stars) >= LEAST_KEPT * min(len(xy), PSF_STARS)
    return stars[np.full(len(stars), is_enough)]


def _first_psf(image: Image, learning: Learning) -> tuple[RCAPSF, ChipStars | None]:
    """Return the PSF of the isolated stars, or a guess if they are too few, and those stars."""
    finding = learning.finding
    found = detect_sources(image, finding.fwhm)
    if len(found.peaks.xy) > CROWDED_PEAKS * image.data.size:  # the rebuild will choose afresh
        finding = replace(finding, max_stars=finding.max_stars or 2 * ENOUGH_STARS)
    isolated = isolated_stars(found, finding)
    if isolated and len(stars := isolated.stars) >= MIN_STARS:
        if not finding.size:
            stars = stars.resized(min(stars.size, 2 * widest_half(found.seeing.length_px) + 1))
        some = stars[np.arange(0, len(stars), max(1, len(stars) // ENOUGH_STARS))]
        return learning.builder._fit(some).psf, isolated
    if isolated and not isolated.is_among_galaxies:
        isolated = None
    half = (finding.size or 0) // 2 or widest_half(found.seeing.length_px)
    return moffat_psf(found.seeing.covariance, half, image.data.shape), isolated


def widest_half(fwhm: float) -> int:
    """Return the half side beyond which the wings describe the PSF with less noise."""
    return min(max(STAMP_HALF_PX, round(STAMP_HALF_FWHMS * fwhm)), MAX_STAMP_SIZE // 2)


def least_stamp_half(renderer: Renderer) -> int:
    """Return the half side of the stamps from which a PSF is rebuilt."""
    return max(renderer.half, min(round(TIGHT_FWHMS * renderer.fwhm), MAX_STAMP_SIZE // 2))


def _put_psf(fit: Fit, psf: RCAPSF) -> None:
    fit.put_psf(replace(fit.renderer, psf=psf).with_wings(fit.renderer.wings))
    fit.weigh()
