"""The table of a build's stars: their fits, and their shapes beside the model's."""

from collections.abc import Iterator

import numpy as np
from astropy.table import Table

from .._field.labels import StarLabels
from .._field.psf_field import PSFField
from .._numerics.arrays import PSF_BATCH, TINY, Array, batches
from .._numerics.moments import adaptive_moments
from .._numerics.profiles import fwhm_px
from .._numerics.sampling import offsets
from .._solvers.rca.checks import LEAST_WEIGHT
from .._solvers.rca.weights import Noise, star_weights
from .._solvers.stamps import Solution, Stamps
from .model import RCAPSF, field_of
from .shapes import field_window, shear_and_size
from .sky import angles, jacobians, sky_of
from .star_fit import fit_stars, on_pixels, star_psfs
from .stars import Cutouts

SHAPE_COLUMNS = [f"{name}_{kind}" for kind in ("data", "model") for name in ("g1", "g2", "T")]
FARTHEST_CENTRE = 1.0  # windows from the fitted centre; beyond it the moments are a neighbour's
UNDERSAMPLED_FWHM_PX = 2.0  # at 1.5, the moments of most stars' pixels collapse
LEAST_SIGMA_PX = 0.1  # adaptive moments that end narrower have collapsed onto one pixel


def reserved_stars(stamps: Stamps, labels: StarLabels, share: float) -> Array:
    """Mark a share of the stars, evenly among the frames and in brightness."""
    rank = np.argsort(np.lexsort((stamps.data.max((1, 2)), labels.chip, labels.exposure)))
    return np.floor((rank + 1) * share + 0.5) > np.floor(rank * share + 0.5)


def fit_table(
    cutouts: Cutouts, labels: StarLabels, solution: Solution, unit: float, reserve: Array
) -> Table:
    """Return a row for each star. Those in ``reserve`` have only first guesses."""
    x, y = (cutouts.origins + cutouts.centres).T
    table = Table({"id": cutouts.ids, "x": x, "y": y, "flux": cutouts.data.sum((1, 2), float)})
    for name in ("sky", "chi2", "weight"):
        table[name] = 0.0
    table["outliers"] = 0
    fitted = (
        *(cutouts.origins[~reserve] + solution.centres).T,
        *(np.asarray(values, float) * unit for values in (solution.flux, solution.sky)),
        *(solution.chi2, solution.weight, solution.outliers),
    )
    for name, values in zip(table.colnames[1:], fitted, strict=True):
        table[name][~reserve] = values
    if labels.names.colors:
        table["color"] = labels.color
    if labels.names.chips:
        table["chip"] = np.array(labels.names.chips)[labels.chip]
    if labels.names.exposures:
        table["exposure"] = np.array(labels.names.exposures)[labels.exposure]
    dropped = np.full(len(table), "", object)
    dropped[~reserve] = solution.dropped
    table["dropped"] = dropped.astype(str)
    table["reserve"] = reserve
    return table


def fit_reserved(table: Table, cutouts: Cutouts, psf: RCAPSF) -> None:
    """Fit the reserved stars with the model, and drop the outliers by the solver's rule."""
    reserved = np.flatnonzero(table["reserve"])
    noise = Noise(**psf.meta["choices"].get("noise", {"a": 1.0}))
    core_chi2 = np.zeros(len(table))
    for rows, field, images, window in _own_images(table, reserved, psf):
        stars = cutouts[rows]
        usable = stars.weights > 0
        fit = fit_stars(field, images, stars.data, usable, stars.centres, window)
        light = (fit.model - fit.sky[:, None, None]).clip(TINY)
        variance = noise.a / np.where(usable, stars.weights, 1.0) ** 2
        variance = variance + (noise.b + noise.c * light) * light
        squares = usable * (stars.data - fit.model) ** 2 / variance
        core_chi2[rows] = (light * squares).sum((1, 2)) / (light * usable).sum((1, 2)).clip(TINY)
        table["x"][rows], table["y"][rows] = (stars.origins + fit.centres).T
        table["flux"][rows], table["sky"][rows] = fit.flux, fit.sky
        table["chi2"][rows] = squares.sum((1, 2)) / usable.sum((1, 2)).clip(1)
    is_sound = table["reserve"] & (table["flux"] > 0)
    if is_sound.any():
        is_sound &= star_weights(core_chi2, is_sound) >= LEAST_WEIGHT
    table["dropped"] = np.where(table["reserve"] & ~is_sound, "poor fit", table["dropped"])


def with_shapes(table: Table, cutouts: Cutouts, psf: RCAPSF) -> Table:
    """Add the stars' places on the sky, and the moments of their pixels and of the model's."""
    has_sky = any(each.wcs for each in field_of(psf).placements)
    ra_dec, shapes = np.full((len(table), 2), np.nan), np.full((len(table), 6), np.nan)
    for rows, field, images, window in _own_images(table, np.arange(len(table)), psf):
        stars = table[rows]
        xy = np.c_[stars["x"], stars["y"]]
        (fwhm,) = fwhm_px(field.images(field.middle), field.oversampling)
        if fwhm < UNDERSAMPLED_FWHM_PX:
            own = cutouts[rows]
            fits = fit_stars(field, images, own.data, own.weights > 0, xy - own.origins, window)
            moments = [fits.moments, fits.model_moments]
        else:
            moments = _pixel_moments(field, images, cutouts[rows], stars, window)
        jacobian = np.full((2, 2), np.nan) if has_sky else np.eye(2)
        if field.placements and field.placements[0].wcs:
            to_sky = sky_of(field.placements[0]).to_sky
            ra_dec[rows] = angles(to_sky(xy))
            jacobian = jacobians(to_sky, xy, ra_dec[rows])
        shapes[rows] = np.hstack([shear_and_size(each, jacobian) for each in moments])
    table = table.copy()
    table.add_columns([*ra_dec.T, *shapes.T], names=["ra", "dec", *SHAPE_COLUMNS])
    table["ra"].unit = table["dec"].unit = "deg"
    table["T_data"].unit = table["T_model"].unit = "arcsec2" if has_sky else "pix2"
    return table


def _pixel_moments(
    field: PSFField, images: Array, cutouts: Cutouts, stars: Table, window: float
) -> list[Array]:
    """Return the adaptive second moments of the stars' pixels, and of the model's, or NaN."""
    centres = np.c_[stars["x"], stars["y"]] - cutouts.origins
    dy, dx = offsets(centres, cutouts.data.shape)
    flux, sky = (np.array(stars[name])[:, None, None] for name in ("flux", "sky"))
    model = flux * on_pixels(field, images, dx, dy)[0]
    covariances = []
    # Masked pixels take the model's values: zeros would shear the star.
    for stamps in np.where(cutouts.weights > 0, cutouts.data - sky, model), model:
        moments = adaptive_moments(stamps, centres, window, steps=100)
        narrow, wide = np.sqrt(np.linalg.eigvalsh(moments.covariance).clip(0)).T
        is_found = np.hypot(*(moments.centroid - centres).T) < FARTHEST_CENTRE * window
        is_found &= (narrow > LEAST_SIGMA_PX) & (wide < cutouts.size / 2)
        covariances.append(np.where(is_found[:, None, None], moments.covariance, np.nan))
    return covariances


def _own_images(
    table: Table, rows: Array, psf: RCAPSF
) -> Iterator[tuple[Array, PSFField, Array, float]]:
    """Yield runs of stars of one frame: their rows, its field, their PSFs and a window."""
    kinds = [kind for kind in ("chip", "exposure") if kind in table.colnames]
    stars = Table(table[rows], copy=False)
    stars["row"] = rows
    for group in stars.group_by(kinds).groups if kinds else [stars]:
        field = field_of(psf.select(**{kind: group[kind][0] for kind in kinds}))
        for part in (group[run] for run in batches(len(group), PSF_BATCH)):
            color = part.columns.get("color", np.full(len(part), np.nan))
            images = star_psfs(field, np.c_[part["x"], part["y"]], color, part["flux"])
            yield np.array(part["row"]), field, images, field_window(field)
