"""One image's fit from start to finish, with a PSF that is given, or learnt on the way."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from .._base.errors import NoStarsError, RCAError, RCAWarning
from .._base.limits import MAX_STAMP_SIZE, MIN_STARS
from .._detection.cutouts import resized
from .._detection.sources import detect_sources
from .._io.image import Image
from .._photometry.cosmic_rays import without_cosmic_rays
from .._photometry.exposure import Exposure, prepare
from .._photometry.first_psf import mismatch, moffat_psf, with_round_wings
from .._photometry.fit import Fit, first_fit, refit_stars
from .._photometry.listing import check_positions, listed_first, without_repeats
from .._photometry.psf_stars import clean_stars, cut_out, is_crowded
from .._photometry.rendering import Renderer
from .._photometry.rounds import TIGHT_FWHMS, Rounds
from .._photometry.sky import roughness
from .._photometry.star_list import StarList
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF
from .._stars.choosing import ChipStars, choose_stars
from .._stars.options import FindOptions

PSF_STARS = 500
FIRST_STARS = 200  # are enough for a PSF that is going to be rebuilt
CROWDED_PEAKS = 2  # in a square of 25 pixels
LEAST_KEPT = 0.7  # of the isolated stars; a rebuild from fewer would be no better
STAMP_HALF_PX = 8
STAMP_HALF_FWHMS = 3.2
MOST_REBUILDS = 2
CHANGED = 0.04  # a rebuild that changes the PSF by this share is worth another
ROUGH_SKY = 0.3  # of the noise: detail in the sky that spoils the wings of a first PSF


@dataclass(frozen=True)
class FitOptions:
    """The user's choices for the fit. See `measure_stars`."""

    threshold: float = 5.0
    fit_size: int | None = None
    gain: float | None = None
    fixed: bool = False

    def __post_init__(self) -> None:
        for name in ("threshold", "gain"):
            value = getattr(self, name)
            if (value, name) != (None, "gain") and not (
                isinstance(value, Real) and 0 < float(value) < np.inf
            ):
                raise RCAError(f"`{name}` is {value!r}. Give a number above 0.")
        if self.fit_size not in (None, *range(3, MAX_STAMP_SIZE + 1, 2)):
            raise RCAError(
                f"`fit_size` is {self.fit_size!r}. Give an odd number, 3 to {MAX_STAMP_SIZE}."
            )


@dataclass(frozen=True)
class Learning:
    """How to learn a PSF from the image."""

    builder: RCABuilder = field(default_factory=lambda: RCABuilder(progress_bar=False))
    finding: FindOptions = field(default_factory=FindOptions)


def fit_image(
    image: Image,
    psf: "RCAPSF | Learning",
    listed: StarList | None = None,
    options: FitOptions = FitOptions(),
    progress: Callable[[], object] = lambda: None,
) -> Fit:
    """Find and fit every star. The ``listed`` ones come first in the result, less their repeats."""
    rounds = Rounds(options.threshold, progress=progress)
    with threadpool_limits(1, "blas"):  # the products are small, and the cores are used by tiles
        exposure = prepare(image).without_artefacts()
        if isinstance(psf, Learning):
            fit = _fit_while_learning(image, exposure, psf, options.fit_size, rounds)
        else:
            fit = _fit_brightest(exposure, psf, options.fit_size, rounds)
            rounds = replace(rounds, least_model_error=_check_psf(fit, image.name))
            rounds = replace(rounds, learns_wings=fit.renderer.wings is None)
            fit = rounds.find_most(fit)
        if listed is not None:
            check_positions(listed, fit.stars, fit.renderer.fwhm, image.name)
            distinct = without_repeats(listed, fit.renderer.fwhm)
            fit = refit_stars(fit.with_stars(listed_first(fit.stars, distinct, fit.renderer.fwhm)))
        return rounds.settle(fit)


def _fit_brightest(exposure: Exposure, psf: RCAPSF, fit_size: int | None, rounds: Rounds) -> Fit:
    renderer = Renderer(psf, exposure.data.shape, exposure.unit, fit_size)
    return rounds.find_brightest(without_cosmic_rays(first_fit(exposure, renderer)))


def _check_psf(fit: Fit, name: str) -> float:
    """Warn of a PSF that plainly does not fit, and return the error to allow for it."""
    excess = mismatch(fit)
    if excess:
        warnings.warn(
            f"The PSF is {'wider' if excess > 0 else 'narrower'} than the bright sources of "
            f"{name}, so their fluxes are wrong. Check that it is this image's, or leave out `psf` "
            "to build one.",
            RCAWarning,
            stacklevel=2,
        )
    return min(2 * abs(excess), 1.0)


def _fit_while_learning(
    image: Image, exposure: Exposure, learning: Learning, fit_size: int | None, rounds: Rounds
) -> Fit:
    """Start from the isolated stars' PSF, and rebuild it with neighbours and sky subtracted."""
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", RCAWarning)
        psf, isolated = _first_psf(exposure.artefacts.removed_from(image, exposure.unit), learning)
        is_guess = isolated is None
        fit = _fit_brightest(exposure, psf, fit_size, rounds)
        on_nebula = np.median(roughness(fit.sky, fit.renderer.fwhm)[::5, ::5]) > ROUGH_SKY
        if on_nebula:
            fit = _with_psf(fit, with_round_wings(psf, fit.renderer.fwhm))
        fit = rounds.find_most(fit)
        for count in range(MOST_REBUILDS):
            if count:
                fit = rounds.search(fit, model_error=0.06)
            stars = _stars_to_learn_from(fit, isolated, on_nebula, learning.finding)
            if len(stars) < MIN_STARS:
                break
            cautions.clear()  # they were about a model that is now replaced
            before = fit.renderer.typical
            fit = rounds.better_wings(_rebuild(fit, stars, learning))
            is_guess = False
            rounds.progress()
            change = resized(fit.renderer.typical, len(before) // 2) - before
            if np.linalg.norm(change) < CHANGED * np.linalg.norm(before):
                break
    if is_guess:
        raise NoStarsError(
            f"Found fewer than {MIN_STARS} usable stars in {image.name}, too few for a PSF. Give a "
            "model as `psf`, or use a deeper image."
        )
    for caution in cautions:
        warnings.warn(caution.message, stacklevel=2)
    return fit


def _stars_to_learn_from(
    fit: Fit, isolated: ChipStars | None, on_nebula: bool, finding: FindOptions
) -> StarList:
    """Return the stars for a rebuild, or none if it would be no better."""
    stars = clean_stars(fit, finding.max_stars or PSF_STARS)
    if isolated is None:
        return stars
    if not isolated.is_among_galaxies and (on_nebula or is_crowded(fit, stars)):
        return stars
    # The isolated ones were told from galaxies with more care.
    xy = isolated.stars.origins + isolated.stars.centres
    stars = stars[KDTree(xy).query(stars.xy)[0] < 1]
    is_enough = len(stars) >= LEAST_KEPT * min(len(xy), PSF_STARS)
    return stars[np.full(len(stars), is_enough)]


def _first_psf(image: Image, learning: Learning) -> tuple[RCAPSF, ChipStars | None]:
    """Return the PSF of the isolated stars and those stars, or else a guess and None."""
    finding = learning.finding
    found = detect_sources(image, finding.fwhm)
    if len(found.peaks.xy) * 25**2 > CROWDED_PEAKS * image.data.size:
        finding = replace(finding, max_stars=finding.max_stars or FIRST_STARS)
    with suppress(NoStarsError):
        isolated = choose_stars(found, None, finding)
        stars = isolated.stars
        if len(stars) >= MIN_STARS:
            if not finding.size:
                stars = stars.resized(min(stars.size, 2 * _widest_half(found.seeing.length_px) + 1))
            some = stars[np.arange(0, len(stars), max(1, len(stars) // FIRST_STARS))]
            return learning.builder._fit(some).psf, isolated
    half = (finding.size or 0) // 2 or _widest_half(found.seeing.length_px)
    return moffat_psf(found.seeing.covariance, half, image.data.shape), None


def _widest_half(fwhm: float) -> int:
    """Return the half side beyond which the wings describe the PSF with less noise."""
    return min(max(STAMP_HALF_PX, round(STAMP_HALF_FWHMS * fwhm)), MAX_STAMP_SIZE // 2)


def _rebuild(fit: Fit, stars: StarList, learning: Learning) -> Fit:
    # The fit has a better sky than a level for each star, which would take the wings' light.
    builder = replace(learning.builder, fit_sky=bool(learning.builder.fit_sky))
    least = min(round(TIGHT_FWHMS * fit.renderer.fwhm), MAX_STAMP_SIZE // 2)
    half = (learning.finding.size or 0) // 2 or max(fit.renderer.half, least)
    psf = builder._fit(cut_out(fit, stars, half)).psf
    return refit_stars(_with_psf(fit, psf))


def _with_psf(fit: Fit, psf: RCAPSF) -> Fit:
    return fit.with_stars(fit.stars, replace(fit.renderer, psf=psf).with_wings(fit.renderer.wings))
