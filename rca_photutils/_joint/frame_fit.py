"""A frame's own PSF, sky, noise and exact place, learnt on stars that are already known."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._base.errors import RCAError, RCAWarning
from .._base.limits import MAX_STAMP_SIZE
from .._detection.cutouts import resized
from .._numerics.arrays import Array
from .._photometry.exposure import Exposure
from .._photometry.fit import Fit, first_fit, refit_sky, refit_stars, with_glare
from .._photometry.psf_stars import clean_stars, cut_out, is_crowded
from .._photometry.rendering import Renderer
from .._photometry.rounds import TIGHT_FWHMS, refit_noise
from .._photometry.star_list import StarList
from .alignment import Placement, is_on
from .blemishes import without_blemishes
from .epoch import on_frame
from .evidence import Evidence, Search, evidence_of, linearised
from .first_look import MOST_PEAKS
from .frames import Conditions, Frame
from .reference import Reference
from .stretching import with_fitted_stretch
from .transform import fit_transform

KEY_PSF_STARS = 500
PSF_STARS = 60  # on the other frames: more cost time, and no longer lower the scatter
ITERATIONS = 4  # of their builds, whose stars already have good centres and fluxes
FEWEST_PSF_STARS = 8  # with fewer, the reference's PSF is better, once it is stretched
ROUGH_WIDTH = 0.05  # a first PSF that is this near in width subtracts neighbours well enough
CHANGED = 0.04  # in a crowd, a build that changes the PSF by this share is worth another
PLACING_SNR = 10.0  # such a star's position is good to a tenth of the FWHM
POSITION_FLOOR_FWHMS = 0.005  # no star's position counts as better than this


def fit_frame(
    exposure: Exposure, frame: Frame, stars: StarList, reference: Reference, search: Search | None
) -> tuple[tuple[Frame, Evidence | None], Fit]:
    """Start from the reference's PSF and the list's fluxes, and improve each part once.

    Without a ``search`` this is a key frame, which is weighed later, and gets a finer PSF.
    """
    known = reference.psf if frame.index == reference.index else frame.given_psf
    psf = reference.stretched(frame.look.covariance) if known is None else known
    renderer = Renderer(psf, exposure.data.shape, exposure.unit, reference.fit_size)
    rows, local = on_frame(renderer, frame.placement, stars)
    fit = _refit(first_fit(exposure, renderer, local))
    if known is None:
        # The sky comes after the stretch, or it would take the light that the PSF lacks.
        fit = refit_sky(_with_right_width(fit, local, reference))
        fit = _with_own_psf(fit, reference, is_key=search is None)
    else:
        fit = refit_sky(fit)
    fit = with_glare(without_blemishes(refit_noise(_refit(fit))))
    placement = _placement(fit, stars[rows], frame.placement)
    frame = replace(frame, placement=placement, fitted=_conditions(fit))
    if search is None:
        return (frame, None), fit
    xy = frame.to_frame(stars.xy[rows])
    fit = fit.with_stars(replace(fit.stars, xy=xy))
    return (frame, evidence_of(fit, linearised(fit), frame, stars, rows, search)), fit


def _refit(fit: Fit) -> Fit:
    """Fit every star's flux, and the positions of those that are bright enough to place a frame."""
    is_faint = fit.stars.flux < PLACING_SNR * np.sqrt(fit.renderer.area)
    return refit_stars(replace(fit, stars=replace(fit.stars, is_fixed=is_faint)))


def _with_right_width(fit: Fit, start: StarList, reference: Reference) -> Fit:
    """Stretch a PSF that is plainly wrong, and begin again, since it has misplaced the blends."""
    renderer = with_fitted_stretch(fit, ROUGH_WIDTH).renderer
    if renderer is fit.renderer:
        return fit
    return _refit(fit.with_stars(start, reference.with_wings(renderer)))


def _with_own_psf(fit: Fit, reference: Reference, is_key: bool) -> Fit:
    """Build the PSF from the brightest stars, with their neighbours subtracted."""
    builder = reference.builder
    if not is_key:
        builder = replace(builder, maxiters=builder.maxiters or ITERATIONS)
    for is_first in (True, False):
        stars = clean_stars(fit, KEY_PSF_STARS if is_key else PSF_STARS)
        if len(stars) < FEWEST_PSF_STARS:
            return with_fitted_stretch(fit) if is_first else fit
        before = fit.renderer
        half = max(before.half, min(round(TIGHT_FWHMS * before.fwhm), MAX_STAMP_SIZE // 2))
        # A frame whose build fails keeps the stretched PSF, and its errors say how good that is.
        with suppress(RCAError), warnings.catch_warnings(action="ignore", category=RCAWarning):
            psf = builder._fit(cut_out(fit, stars, half)).psf
            fit = fit.with_stars(fit.stars, reference.with_wings(replace(before, psf=psf)))
        change = resized(fit.renderer.typical, before.half) - before.typical
        is_settled = np.linalg.norm(change) < CHANGED * np.linalg.norm(before.typical)
        if not is_first or is_settled or not is_crowded(fit, stars):
            break
        fit = refit_sky(_refit(fit))
    return fit


def _placement(fit: Fit, listed: StarList, rough: Placement) -> Placement:
    """Fit the transform and the scale to where, and how bright, the fit found the bright stars."""
    found, renderer = fit.stars, fit.renderer
    is_used = ~found.is_fixed & (found.flux > 0) & (listed.flux > 0)
    is_used &= is_on(found.xy, renderer.shape, -renderer.fwhm)
    is_whole = is_used & ~found.values_in(fit.exposure.is_saturated)
    rows = np.flatnonzero(is_whole if is_whole.any() else is_used)
    rows = rows[np.argsort(-found.flux[rows])[:MOST_PEAKS]]
    if not len(rows):
        return rough
    snr = found.flux[rows] / np.sqrt(renderer.area)
    errors = renderer.fwhm * np.hypot(1 / snr, POSITION_FLOOR_FWHMS)
    transform = fit_transform(listed.xy[rows], found.xy[rows], errors, rough.transform)
    return Placement(transform, _median_ratio(found.flux[rows], listed.flux[rows]))


def _median_ratio(ours: Array, theirs: Array) -> float:
    brighter = slice(max(3, len(ours) // 2))
    return float(np.median(ours[brighter] / theirs[brighter]))


def _conditions(fit: Fit) -> Conditions:
    exposure, renderer = fit.exposure, fit.renderer
    sample = np.s_[::7, ::7]
    variance = np.median(fit.noise.sky[sample][exposure.is_usable[sample]]) * fit.noise.correlation
    return Conditions(
        psf=renderer.psf,
        fwhm=renderer.fwhm,
        total=renderer.total,
        sky=float(np.median(fit.sky[sample])) * exposure.unit + exposure.level,
        faint_err=float(np.sqrt(variance * renderer.area)) * exposure.unit,
        per_count=fit.noise.per_count * exposure.unit,
        model_error=fit.noise.model_error,
    )
