"""Fluxes of transients on a host galaxy, by scene modelling (Holtzman et al. 2008, AJ 136, 2306).

Around each source, the host is a grid of point sources that never change, and every frame sees it
through its own PSF. The source has a flux in each frame but the templates. All of that is linear.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from .._detection.cutouts import cut
from .._numerics.arrays import Array
from .._photometry import flags, steps
from .._photometry.fit import Fit
from .._photometry.star_list import StarList
from .forced import forced_fit
from .frames import Frame, by_filter
from .night import Night
from .store import Store
from .trends import polynomial_terms

PATCH_FWHMS = 2.0  # the radius of the fitted pixels: a wider one lets errors of the wings in
GRID_FWHMS = 4.0  # that of the host's grid, since light from beyond the patch is blurred into it
STARS_FWHMS = 8.0  # and that of the stars, which are brighter
SPACING_FWHMS = 0.5  # of the grid, in the best seeing: Nyquist's rate
FINEST_FWHMS = 1 / 3  # but no finer than this in typical seeing, since the cost is its sixth power
KNOTS = 0.3  # of the host's contrast: the RMS of detail that differs from one node to the next
POSITION_PASSES = 3  # the first finds the fluxes, and each other one moves the source
SOURCES_AT_ONCE = 50  # each takes a few megabytes
OF_THE_HOST = flags.EXTENDED | flags.POOR_FIT | flags.UNCONVERGED | flags.NOT_POSITIVE


@dataclass(frozen=True)
class Patch:
    """The sky around one listed source, on the list's pixels."""

    row: int  # in the list
    fwhm: float  # of a typical frame
    spacing: float
    sources: Array  # [source, (x, y)]: this one, and then the other listed ones nearby
    nodes: Array  # [node, (x, y)]: the grid, and then the unlisted stars
    star_flux: Array  # of those stars, on the first frame
    scale: Array  # by the frame's index, as is the rest
    flux: Array  # where it is known, and surely not zero


@dataclass(frozen=True)
class Terms:
    """One frame's normal equations, with its sky marginalised.

    The unknowns that the frames share are the nodes' fluxes, and then the source's shift.
    """

    matrix: Array
    vector: Array
    lone_flux: float  # the source's flux is this, less ``leak`` times the shared unknowns
    leak: Array
    variance: float  # of ``lone_flux``
    contrast: float  # the range of the patch's pixels


def without_hosts(store: Store, night: Night, templates: Collection[int]) -> Night:
    """Measure the listed stars again, given the indices of the frames that lack them."""
    measured = night.measured
    stars = night.solution.stars
    flux, error = measured.flux.copy(), measured.random_err.copy()
    xy, xy_error = stars.xy.copy(), night.solution.xy_error.copy()
    listed = np.flatnonzero(stars.is_listed)
    flux[:, listed] = np.nan
    for rows in np.array_split(listed, -(-len(listed) // SOURCES_AT_ONCE)):
        for _ in range(1 if stars.is_fixed[rows].all() else POSITION_PASSES):
            known = np.where(flux > steps.LEAST_FREE_SNR * error, flux, 0) * ~stars.is_fixed
            patches = [_patch(night, row, xy, known[:, row]) for row in rows]
            for patch, scene in zip(
                patches, _gather(store, night, patches, templates), strict=True
            ):
                row = patch.row
                flux[:, row], error[:, row], shift, shift_error = scene.solve(patch)
                if patch.flux.any():
                    reach = steps.bound(night.fwhm)
                    xy[row] = (xy[row] + shift).clip(*(stars.listed_xy[row] + [[-reach], [reach]]))
                    xy_error[row] = shift_error

    bits = measured.flags.copy()
    is_known = np.isfinite(flux[:, listed])
    own = (bits[:, listed].clip(0) & ~OF_THE_HOST) | flags.NOT_POSITIVE * (flux[:, listed] <= 0)
    bits[:, listed] = np.where(is_known, own, flags.UNFITTED)
    error[:, listed] = np.hypot(error[:, listed], (flux * measured.scale_err)[:, listed])
    flux_err = np.where(stars.is_listed, error, measured.flux_err)
    measured = replace(measured, flux=flux, random_err=error, flux_err=flux_err, flags=bits)
    solution = replace(night.solution, stars=replace(stars, xy=xy), xy_error=xy_error)
    return replace(night, measured=measured, solution=solution, has_templates=True)


def _patch(night: Night, row: int, xy: Array, flux: Array) -> Patch:
    stars, frames = night.solution.stars, night.frames
    spacing = max(SPACING_FWHMS * min(f.fwhm_in_list for f in frames), FINEST_FWHMS * night.fwhm)
    count = int(GRID_FWHMS * night.fwhm / spacing)
    grid = np.indices((2 * count + 1,) * 2).reshape(2, -1).T - count
    grid = stars.xy[row] + spacing * grid[np.hypot(*grid.T) <= count]
    is_near = np.hypot(*(xy - xy[row]).T) < STARS_FWHMS * night.fwhm
    is_near[row] = False
    steady = stars[is_near & ~stars.is_listed]
    by_index = np.zeros((2, frames[-1].index + 1))
    by_index[:, [frame.index for frame in frames]] = night.measured.scale[:, row], flux
    return Patch(
        row=row,
        fwhm=night.fwhm,
        spacing=spacing,
        sources=np.r_[xy[[row]], xy[is_near & stars.is_listed]],
        nodes=np.r_[grid, steady.xy],
        star_flux=np.abs(steady.flux) * frames[0].counts,
        scale=by_index[0],
        flux=by_index[1],
    )


class _Scene:
    """The sums of one patch's terms. Each filter has a host of its own."""

    def __init__(self, frames: Sequence[Frame], templates: Collection[int]) -> None:
        self.groups = list(by_filter(frames).values())
        self.is_template = [frame.index in templates for frame in frames]
        self.sums: dict[int, tuple[Array, Array]] = {}
        self.terms: dict[int, Terms] = {}

    def add(self, number: int, terms: Terms) -> None:
        group = next(k for k, numbers in enumerate(self.groups) if number in numbers)
        matrix, vector = self.sums.get(group, (0, 0))
        self.sums[group] = matrix + terms.matrix, vector + terms.vector
        self.terms[number] = replace(terms, matrix=np.zeros(0))

    def solve(self, patch: Patch) -> tuple[Array, Array, Array, Array]:
        """Return each frame's flux and its error, and the source's shift and its error."""
        flux, error = np.full((2, len(self.is_template)), np.nan)
        shifts, weights = [np.zeros(2)], [np.full(2, 1e-30)]
        for group, (matrix, vector) in self.sums.items():
            own = {n: self.terms[n] for n in self.groups[group] if n in self.terms}
            contrasts = [terms.contrast for n, terms in own.items() if self.is_template[n]]
            if not contrasts:  # no template covers this source
                continue
            root = _prior_root(patch, max(contrasts))
            covariance = root @ np.linalg.inv(root.T @ matrix @ root + np.eye(len(root))) @ root.T
            shared = covariance @ vector
            for number, terms in own.items():
                flux[number] = terms.lone_flux - terms.leak @ shared
                error[number] = np.sqrt(terms.variance + terms.leak @ covariance @ terms.leak)
            shifts.append(shared[-2:])
            weights.append(1 / np.diag(covariance)[-2:])
        return flux, error, np.average(shifts, 0, weights), np.sum(weights, 0) ** -0.5


def _prior_root(patch: Patch, contrast: float) -> Array:
    """Return the square root of the shared unknowns' covariance before any data.

    The host is as bright as the templates' pixels show, and mostly smooth. That is a weak claim,
    which matters only beyond the patch and on scales finer than the templates' seeing.
    """
    grid = patch.nodes[: len(patch.nodes) - len(patch.star_flux)]
    distance = cdist(grid, grid) / (PATCH_FWHMS * patch.fwhm)
    shape = (1 + distance) * np.exp(-distance) + KNOTS**2 * np.eye(len(grid))  # Matern's, of 3/2
    host = contrast * patch.spacing**2 * linalg.cholesky(shape, lower=True)
    return linalg.block_diag(
        host, np.diag(patch.star_flux), steps.STEP_FWHMS * patch.fwhm * np.eye(2)
    )


def _gather(
    store: Store, night: Night, patches: Sequence[Patch], templates: Collection[int]
) -> list[_Scene]:
    scenes = [_Scene(night.frames, templates) for _ in patches]
    stars = night.solution.stars
    for number, found in store.map(_frame_terms, night.frames, stars, patches, templates):
        for scene, terms in zip(scenes, found, strict=True):
            if terms is not None:
                scene.add(number, terms)
    return scenes


def _frame_terms(
    fit: Fit, frame: Frame, stars: StarList, patches: Sequence[Patch], templates: Collection[int]
) -> tuple[list[Terms | None], None]:
    fit = forced_fit(fit, frame, stars)[1]  # for its weights
    return [_terms(fit, frame, patch, frame.index in templates) for patch in patches], None


def _terms(fit: Fit, frame: Frame, patch: Patch, is_template: bool) -> Terms | None:
    """Return the equations of a patch, in the unit of the light curves, if the frame has it."""
    unit = fit.exposure.unit / patch.scale[frame.index]
    sources = StarList.at(frame.to_frame(patch.sources))
    centre = sources.pixels[:1]
    # Worse seeing needs a wider patch to tell the source from the sky, as far as the grid allows.
    radius = min(PATCH_FWHMS * max(frame.fwhm_in_list, patch.fwhm), (GRID_FWHMS - 1) * patch.fwhm)
    half = round(radius * frame.placement.transform.magnification)
    offsets = np.indices((2 * half + 1,) * 2)[::-1].reshape(2, -1).T - half
    roots = np.sqrt(cut(fit.weights, centre, half).ravel().astype(float)) / unit
    is_used = (roots > 0) & (np.hypot(*offsets.T) <= half)
    if not is_used[np.hypot(*offsets.T) <= fit.renderer.fwhm].any():
        return None
    pixels, roots = centre + offsets[is_used], roots[is_used]
    data = cut(fit.exposure.data, centre, half).ravel()[is_used] * unit

    # The source's slopes, by its position in the list.
    nudge = 0.05 * np.r_[np.eye(2), -np.eye(2)]
    nudged = _light(fit, frame.to_frame(patch.sources[0] + nudge), pixels)
    slopes = (nudged[:2] - nudged[2:]) / 0.1 * patch.flux[frame.index] * (not is_template)
    shared = np.r_[_light(fit, frame.to_frame(patch.nodes), pixels), slopes, [data]] * roots
    source, *neighbours = _light(fit, sources.xy, pixels) * roots
    sky = np.hstack(polynomial_terms(offsets[is_used] / half, 1)).T * roots
    # What each frame may choose for itself is projected out.
    own = linalg.orth(np.transpose([*sky, *([] if is_template else neighbours)]))
    shared -= shared @ own @ own.T
    source -= source @ own @ own.T
    variance = 1 / (source @ source)
    leak = shared @ source * variance
    if not is_template:
        shared -= np.outer(leak, source)
    normal = shared @ shared.T
    return Terms(normal[:-1, :-1], normal[:-1, -1], leak[-1], leak[:-1], variance, np.ptp(data))


def _light(fit: Fit, xy: Array, pixels: Array) -> Array:
    """Return ``[star, pixel]``: the light of stars of unit flux on these whole pixels."""
    stars = StarList.at(xy)
    offsets = pixels - stars.pixels[:, None]
    half = int(np.abs(offsets).max())
    x, y = np.moveaxis(offsets + half, -1, 0)
    return fit.renderer.stamps(stars, half)[np.arange(len(xy))[:, None], y, x].astype(float)
