"""One frame's fit, on stars that are already known. These functions run on the workers."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from .._numerics.arrays import Array
from .._numerics.robust import SURE_SIGMA
from .._numerics.sampling import is_on
from .._photometry import flags
from .._photometry.descent import descend
from .._photometry.exposure import Exposure
from .._photometry.fit import Fit
from .._photometry.learning import CHANGED
from .._photometry.noise import LEAST_MODEL_ERROR
from .._photometry.normal_equations import NormalEquations
from .._photometry.rounds import refit_noise, start_fit
from .._photometry.star_list import StarList
from .._photometry.table import star_table
from .alignment import flux_ratio
from .blemishes import mask_blemishes
from .evidence import Evidence, Search, evidence_of, on_frame
from .first_look import MOST_GUIDES
from .frame_psf import Reference, fit_stretch
from .frames import Frame
from .steady import own_changes, put_at_means
from .transform import fit_transform

POSITION_FLOOR_FWHMS = 0.005  # no star's position counts as better, so none decides alone
SKY_SIGMA = 50.0  # a fainter star leaves the median of a cell of sky as it is
FAR_SHARE = 0.25  # of its mean flux: a bright star that is further from it spoils the first sky


def fit_frame(
    kept: Exposure | Fit, frame: Frame, stars: StarList, reference: Reference, search: Search | None
) -> tuple[tuple[Frame, Evidence | None], Fit]:
    """Learn a frame's PSF, sky, noise and exact place, and return its evidence on the ``stars``.

    Without a ``search`` this is a key frame, which gets a finer PSF and is weighed later.
    """
    renderer = reference.first_renderer(frame)
    rows, start = on_frame(renderer, frame, stars)
    if isinstance(kept, Fit):  # the deepest, which has its PSF, sky and noise
        fit, kept.renderer = kept, renderer
        fit.put(start)
        fit.weigh()
    else:
        fit = start_fit(kept, renderer, start)
        _refit(fit)
        change = np.abs(fit.stars.flux - start.flux)
        if np.any((change > FAR_SHARE * start.flux) & (change > SKY_SIGMA * fit.faint_error)):
            fit.restart_sky()  # the first one made up for that star's mean flux
            _refit(fit)
        if frame.psf is None:
            _learn_psf(fit, start, reference, is_key=search is None)
        else:
            fit.refit_sky()
    _refit(fit)
    if fit is not kept:
        refit_noise(fit)
    mask_blemishes(fit)
    frame = _described(_placed(frame, fit, stars[rows]), fit)
    if search is None:
        return (frame, None), fit
    fit.put(replace(fit.stars, xy=frame.transform.to_frame(stars.xy[rows])))
    return (frame, evidence_of(fit, fit.equations(), frame, stars, rows, search)), fit


def _refit(fit: Fit) -> None:
    """Fit every star's flux, and the positions of those that are bright enough to place a frame."""
    is_faint = fit.stars.flux < SURE_SIGMA * fit.faint_error
    fit.stars = replace(fit.stars, is_fixed=is_faint | fit.stars.is_galaxy)
    descend(fit)
    fit.weigh()


def _learn_psf(fit: Fit, start: StarList, reference: Reference, is_key: bool) -> None:
    """Correct the first PSF's width, fit the sky, and build the PSF."""
    if fit_stretch(fit, CHANGED):  # begin again, since a wrong width has misplaced the blends
        fit.renderer = reference.with_wings(fit.renderer)
        fit.put(start)
        _refit(fit)
    fit.refit_sky()  # after the stretch, or it would take the light that the PSF lacks
    reference.rebuild(fit, is_key)


def _placed(frame: Frame, fit: Fit, listed: StarList) -> Frame:
    """Fit the transform and the scale to the positions and fluxes of the fit's bright stars."""
    found, renderer = fit.stars, fit.renderer
    is_used = ~found.is_fixed & (found.flux > 0) & (listed.flux > 0)
    is_used &= is_on(found.xy, frame.shape, -renderer.fwhm)
    is_whole = is_used & ~found.values_in(fit.exposure.is_saturated)
    rows = np.flatnonzero(is_whole if is_whole.any() else is_used)
    rows = rows[np.argsort(-found.flux[rows])[:MOST_GUIDES]]
    if not len(rows):
        return frame
    snr = found.flux[rows] / fit.faint_error
    errors = renderer.fwhm * np.hypot(1 / snr, POSITION_FLOOR_FWHMS)
    transform = fit_transform(listed.xy[rows], found.xy[rows], errors, frame.transform)
    return replace(frame, transform=transform, scale=flux_ratio(found[rows], listed[rows]))


def _described(frame: Frame, fit: Fit) -> Frame:
    """Note the fit's PSF, sky and noise."""
    renderer = fit.renderer
    return replace(
        frame,
        psf=renderer.psf,
        fwhm=renderer.fwhm,
        total=renderer.total,
        sky=float(np.median(fit.sky.mesh)) * frame.unit + fit.exposure.level,
        faint_err=fit.faint_error * frame.unit,
        per_count=fit.noise.per_count * frame.unit,
    )


def measure_frame(
    fit: Fit, frame: Frame, stars: StarList, is_alone: bool
) -> tuple[tuple[Evidence, Table], None]:
    """Return a frame's evidence, and the table of its stars with each one's ``row`` in the list."""
    rows, at_means, equations, prior = solve_fluxes(fit, frame, stars, is_alone)
    evidence = evidence_of(fit, at_means, frame, stars, rows)
    table = star_table(fit, equations, prior)
    table["flags"][table["flags"] > 0] &= ~flags.UNCONVERGED  # each flux had a solution of its own
    table["moved"] = _moved_light(at_means, frame.fwhm) * frame.unit
    table["row"] = rows
    return (evidence, table[is_on(fit.stars.xy, frame.shape)]), None


def solve_fluxes(
    fit: Fit, frame: Frame, stars: StarList, is_alone: bool = False
) -> tuple[Array, NormalEquations, NormalEquations, Array]:
    """Fit the fluxes at the list's positions.

    Return its rows, the equations about their mean fluxes and those of the solution, and the
    `flux_prior` of each.
    """
    rows, local = on_frame(fit.renderer, frame, stars)
    at_means, prior = put_at_means(fit, local)
    if is_alone:  # its fluxes are the means
        return rows, at_means, at_means, 0 * prior
    fit.refit_sky()
    # A PSF's error moves light about a star's core. The more even the weights, the more it cancels
    # from frame to frame.
    fit.weigh(LEAST_MODEL_ERROR)
    equations = fit.equations()
    change = own_changes(equations, fit.stars, frame.fwhm, prior)
    fit.put(replace(local, flux=fit.stars.flux + change))
    fit.weigh()
    return rows, at_means, equations, prior


def _moved_light(equations: NormalEquations, fwhm: float) -> Array:
    """Return the flux that, moved by one FWHM, would explain the residual about each star."""
    blocks = equations.diagonal
    covariance = np.linalg.inv(blocks + np.eye(3) * (1e-6 * blocks[:, :1, :1] + 1e-30))[:, 1:]
    squares = ((covariance @ equations.gradient[..., None]) ** 2).sum((1, 2))
    return np.sqrt((squares - covariance[:, 0, 1] - covariance[:, 1, 2]).clip(0)) / fwhm
