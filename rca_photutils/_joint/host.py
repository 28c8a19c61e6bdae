"""Fluxes of transients on a host galaxy, by scene modelling (Holtzman et al. 2008, AJ 136, 2306).

Around each source, the host is a grid of point sources that never change, and every frame sees it
through its own PSF. The source has a flux in each frame but the templates. All of that is linear.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from .._base.errors import RCAError
from .._detection.cutouts import cut
from .._numerics.arrays import Array
from .._numerics.robust import PRESENT_SIGMA
from .._photometry import flags, steps
from .._photometry.fit import Fit
from .._photometry.star_list import NO_STARS, StarList
from .frame_fit import solve_fluxes
from .frames import Frame, by_filter, typical_fwhm
from .night import Night
from .store import Store
from .trends import polynomial_terms

PATCH_FWHMS = 2.0  # the radius of the fitted pixels: a wider one lets errors of the wings in
GRID_FWHMS = 4.0  # that of the host's grid, since light from beyond the patch is blurred into it
FINEST_FWHMS = 1 / 3  # the least spacing of that grid, since the cost is its sixth power
KNOTS = 0.3  # of the host's contrast: the prior's RMS of detail from one node to the next
POSITION_PASSES = 3  # the first finds the fluxes, and each other one moves the source
SOURCES_AT_ONCE = 50  # each takes a few megabytes


@dataclass(frozen=True)
class Patch:
    """The sky around one listed source, on the list's pixels."""

    fwhm: float  # of a typical frame
    spacing: float
    sources: Array  # [source, (x, y)]: this one, and then the other listed ones nearby
    grid: Array  # [node, (x, y)]
    stars: StarList  # the unlisted ones nearby, with their fluxes on the first frame
    scale: dict[int, float]  # by the frame's index
    flux: dict[int, float]  # likewise; zero unless the source is surely there and may move


@dataclass(frozen=True)
class Epoch:
    """The source's flux in one frame is ``flux - leak @ shared``, of the unknowns in `_terms`."""

    flux: float
    leak: Array
    variance: float
    contrast: float  # the range of the patch's pixels, if this is a template


def check_templates(frames: Sequence[Frame], templates: Collection[int]) -> None:
    """Refuse a filter whose host no usable template shows."""
    for numbers in by_filter(frames).values():
        if templates and not any(frames[number].index in templates for number in numbers):
            raise RCAError(
                f"No usable `template` is in the filter of {frames[numbers[0]].image.name}. "
                "Add one, or leave out that filter's images."
            )


def without_hosts(store: Store, night: Night, templates: Collection[int]) -> Night:
    """Measure the listed stars again, given the indices of the frames that lack them."""
    measured, stars = night.measured, night.stars
    flux, error = measured.flux.copy(), measured.random_err.copy()
    xy, xy_error = stars.xy.copy(), night.errors.xy.copy()
    reach = steps.bound(typical_fwhm(night.frames))
    listed = np.flatnonzero(stars.is_listed)
    flux[:, listed] = np.nan
    for rows in np.array_split(listed, -(-len(listed) // SOURCES_AT_ONCE)):
        for _ in range(1 if stars.is_fixed[rows].all() else POSITION_PASSES):
            sure = np.where(flux > PRESENT_SIGMA * error, flux, 0) * ~stars.is_fixed
            patches = [_patch(night, row, xy, sure[:, row]) for row in rows]
            flux[:, rows], error[:, rows], shifts, errors = _solve(store, night, patches, templates)
            moves = sure[:, rows].any(0)
            xy[rows[moves]] += shifts[moves]
            xy[rows] = xy[rows].clip(stars.listed_xy[rows] - reach, stars.listed_xy[rows] + reach)
            xy_error[rows[moves]] = errors[moves]

    bits = (measured.flags.clip(0) & ~flags.OF_THE_HOST) | flags.NOT_POSITIVE * (flux <= 0)
    bits[np.isnan(flux)] = flags.UNFITTED
    error = np.hypot(error, flux * measured.scale_err * stars.is_listed)
    measured = replace(
        measured,
        flux=flux,
        random_err=error,
        flux_err=np.where(stars.is_listed, error, measured.flux_err),
        flags=np.where(stars.is_listed, bits, measured.flags),
    )
    stars = replace(stars, xy=xy)
    return replace(night, measured=measured, stars=stars, errors=replace(night.errors, xy=xy_error))


def _patch(night: Night, row: int, xy: Array, flux: Array) -> Patch:
    stars, frames, fwhm = night.stars, night.frames, typical_fwhm(night.frames)
    spacing = max(min(one.fwhm_in_list for one in frames) / 2, FINEST_FWHMS * fwhm)  # Nyquist's
    count = int(GRID_FWHMS * fwhm / spacing)
    grid = np.indices((2 * count + 1,) * 2).reshape(2, -1).T - count
    is_near = np.hypot(*(xy - xy[row]).T) < 2 * GRID_FWHMS * fwhm  # stars outshine the host
    is_near[row] = False
    indices = [frame.index for frame in frames]
    return Patch(
        fwhm=fwhm,
        spacing=spacing,
        sources=np.r_[xy[[row]], xy[is_near & stars.is_listed]],
        grid=stars.xy[row] + spacing * grid[np.hypot(*grid.T) <= count],
        stars=replace(stars, flux=stars.flux * frames[0].counts)[is_near & ~stars.is_listed],
        scale=dict(zip(indices, night.measured.scale[:, row], strict=True)),
        flux=dict(zip(indices, flux, strict=True)),
    )


def _solve(
    store: Store, night: Night, patches: Sequence[Patch], templates: Collection[int]
) -> tuple[Array, Array, Array, Array]:
    """Return the fluxes ``[frame, patch]``, the shifts ``[patch, (x, y)]``, and their errors."""
    flux, error = np.full((2, len(night.frames), len(patches)), np.nan)
    shifts, weights = np.full((2, len(patches), 2), 1e-30)
    for numbers in by_filter(night.frames).values():  # each has a host of its own
        frames = [night.frames[number] for number in numbers]
        normals: list[Array | float] = [0.0] * len(patches)
        epochs: list[dict[int, Epoch]] = [{} for _ in patches]
        for place, terms in store.map(_frame_terms, frames, night.stars, patches, templates):
            for column, (normal, epoch) in terms.items():
                normals[column] += normal
                epochs[column][numbers[place]] = epoch
        for column, (patch, normal, own) in enumerate(zip(patches, normals, epochs, strict=True)):
            if not any(epoch.contrast for epoch in own.values()):  # no template covers it
                continue
            root = _prior_root(patch, max(epoch.contrast for epoch in own.values()))
            matrix, vector = np.asarray(normal)[:-1, :-1], np.asarray(normal)[:-1, -1]
            covariance = root @ np.linalg.inv(root.T @ matrix @ root + np.eye(len(root))) @ root.T
            shared = covariance @ vector
            for number, one in own.items():
                flux[number, column] = one.flux - one.leak @ shared
                error[number, column] = np.sqrt(one.variance + one.leak @ covariance @ one.leak)
            shifts[column] += shared[-2:] / np.diag(covariance)[-2:]
            weights[column] += 1 / np.diag(covariance)[-2:]
    return flux, error, shifts / weights, weights**-0.5


def _prior_root(patch: Patch, contrast: float) -> Array:
    """Return the square root of the shared unknowns' covariance before any data.

    The host is as bright as the templates' pixels show, and mostly smooth. That is a weak claim,
    which matters only beyond the patch and on scales finer than the templates' seeing.
    """
    distance = cdist(patch.grid, patch.grid) / (PATCH_FWHMS * patch.fwhm)
    shape = (1 + distance) * np.exp(-distance) + KNOTS**2 * np.eye(len(distance))  # Matern 3/2
    host = contrast * patch.spacing**2 * linalg.cholesky(shape, lower=True)
    shift = steps.STEP_FWHMS * patch.fwhm * np.eye(2)
    return linalg.block_diag(host, np.diag(patch.stars.flux), shift)


def _frame_terms(
    fit: Fit, frame: Frame, stars: StarList, patches: Sequence[Patch], templates: Collection[int]
) -> tuple[dict[int, tuple[Array, Epoch]], None]:
    solve_fluxes(fit, frame, stars)
    fit.weigh(glare_scale=0)  # the grid takes up what the profile of the host has missed
    pixels = fit.residual + fit.light + fit.sky.image()
    terms = (_terms(fit, pixels, frame, patch, frame.index in templates) for patch in patches)
    return {column: found for column, found in enumerate(terms) if found}, None


def _terms(
    fit: Fit, pixels: Array, frame: Frame, patch: Patch, is_template: bool
) -> tuple[Array, Epoch] | None:
    """Return a patch's normal equations and its epoch, in the light curves' unit, if it is seen.

    The frames share the fluxes of the grid and of the stars, and then the source's shift. The last
    column is the right-hand side.
    """
    unit = frame.unit / patch.scale[frame.index]
    centre = StarList.at(frame.transform.to_frame(patch.sources[:1])).pixels
    # Worse seeing needs a wider patch to tell the source from the sky, as far as the grid allows.
    radius = min(PATCH_FWHMS * max(frame.fwhm_in_list, patch.fwhm), (GRID_FWHMS - 1) * patch.fwhm)
    half = round(radius * frame.transform.magnification)
    offsets = np.indices((2 * half + 1,) * 2)[::-1].reshape(2, -1).T - half
    roots = np.sqrt(cut(fit.weights, centre, half).ravel().astype(float)) / unit
    is_used = (roots > 0) & (np.hypot(*offsets.T) <= half)
    if not is_used[np.hypot(*offsets.T) <= frame.fwhm].any():
        return None
    offsets, roots = offsets[is_used], roots[is_used]
    data = cut(pixels, centre, half).ravel()[is_used] * unit

    def light(xy: Array, others: StarList = NO_STARS) -> Array:
        """Return ``[source, pixel]``, for unit flux at these places in the list, and others."""
        stars = frame.from_list(StarList.at(xy) + replace(others, flux=0 * others.flux))
        apart = centre + offsets - stars.pixels[:, None]
        reach = int(np.abs(apart).max())
        x, y = np.moveaxis(apart + reach, -1, 0)
        return fit.renderer.stamps(stars, reach)[np.arange(len(stars))[:, None], y, x].astype(float)

    nudge = 0.05 * np.eye(2)
    slopes = (light(patch.sources[0] + nudge) - light(patch.sources[0] - nudge)) / 0.1
    slopes *= patch.flux[frame.index] * (not is_template)
    shared = np.r_[light(patch.grid, patch.stars), slopes, [data]] * roots
    source, *neighbours = light(patch.sources) * roots
    sky = np.hstack(polynomial_terms(offsets / half, 1)).T * roots
    # What each frame may choose for itself is projected out.
    own = linalg.orth(np.transpose([*sky, *([] if is_template else neighbours)]))
    shared -= shared @ own @ own.T
    source -= source @ own @ own.T
    variance = 1 / (source @ source)
    leak = shared @ source * variance
    if not is_template:
        shared -= np.outer(leak, source)
    return shared @ shared.T, Epoch(leak[-1], leak[:-1], variance, np.ptp(data) * is_template)
