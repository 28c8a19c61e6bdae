"""One flux scale for the frames of a filter, from the steady stars. None calibrates itself."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array
from . import cloud
from .light_curves import Curves, ErrorModel, brightest
from .trends import fit_trend, polynomial_terms

ROUNDS = 3
MOST_STARS = 1000
FIRST_FLOOR = 0.01  # the share of a flux that is taken for its least error, until it is measured
LEAST_FLOOR = 0.002  # so that no one star sets the scale
UNSTEADY = 1.3  # times the typical star's variability, beyond what chance allows
CHANCE_SIGMA = 3.0
CLOUDED = 0.02  # a patch that dims a star this much, or may do so, earns a flag
# An undersampled PSF's error always leaves trends, so a term need only pay Akaike's price.
UNDERSAMPLED_FWHM_PX = 2.0
AKAIKE_PRICE = 2.0
PHASE_WAVES = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # cycles per pixel in x and y


@dataclass(frozen=True)
class Scales:
    """What to divide each flux ``[frame, star]`` by. It is NaN where no other star can tell."""

    values: Array
    errors: Array  # as shares of the values
    is_clouded: Array
    stars: Array  # that may have set it

    @classmethod
    def even(cls, values: Array, stars: Array) -> "Scales":
        """Return scales that have no error and no cloud."""
        return cls(values, np.zeros(values.shape), np.zeros(values.shape, bool), stars)


def comparison_stars(curves: Curves) -> Array:
    """Return the stars that are bright enough to set the scale, the best first."""
    return brightest(curves, MOST_STARS)


def scales_of_one(curves: Curves, star: int) -> Scales:
    """Return the scales that hold one star steady, so that all fluxes are ratios to it."""
    flux, error = curves.flux[:, [star]], curves.error[:, [star]]
    flux = np.where(flux > 0, flux, np.nan)
    everywhere = np.ones(curves.flux.shape[1])
    scales = Scales.even(flux / flux[np.isfinite(flux)][0] * everywhere, np.array([star]))
    scales.errors[:] = error / flux
    scales.errors[:, star] = 0
    return scales


def flux_scales(
    curves: Curves, stars: Array, xy: Array, fwhm: float, has_own_sky: Array | bool = False
) -> Scales:
    """Return the scales with which the steady ``stars`` keep the first frame's flux.

    ``curves`` lack the saturated measurements, and ``xy[frame, star]`` is on each frame's pixels.
    The scale follows brightness mostly through the sky's errors, so a star that ``has_own_sky``
    gets that of the bright ones.
    """
    scales = Scales.even(np.ones_like(curves.flux), stars)
    brightness = np.log(np.fmax(curves.mean, 1e-30))
    brightness = np.where(has_own_sky, brightness.max(), brightness)
    price = AKAIKE_PRICE if fwhm < UNDERSAMPLED_FWHM_PX else None
    own = curves.of(stars)
    for round_ in range(ROUNDS):
        values = np.nan_to_num(scales.values[:, stars], nan=1.0)
        scaled = Curves(own.flux / values, own.error / values)
        scaled = ErrorModel.of(scaled, FIRST_FLOOR).applied(scaled).widened(LEAST_FLOOR)
        in_cloud = scaled.widened(scales.errors[:, stars] * scales.is_clouded.any(1, keepdims=True))
        # Until the cloud is known, it would pass for variability and pull the means down.
        level = in_cloud.mean if round_ else scaled.median
        is_used = (own.flux > 0) & (level > 0) & (_is_steady(in_cloud) | (round_ == 0))
        for frame, used in enumerate(is_used):
            logs = np.log(own.flux[frame, used] / level[used])
            errors = scaled.error[frame, used] / level[used]
            if not used.any():
                scales.values[frame] = np.nan
                continue
            terms = _terms(xy[frame], brightness, stars[used])
            fitted, patches, error = _fit(xy[frame], terms, stars[used], logs, errors, price)
            if patches is None:
                noise = own.error[frame, used] / own.flux[frame, used]
                error = _error_of_mean(len(fitted), stars[used], errors**-2.0, noise)
            scales.values[frame] = np.exp(fitted)
            scales.errors[frame] = error
            scales.is_clouded[frame] = patches is not None and np.hypot(patches, error) > CLOUDED
    first = scales.values[:, stars][np.isfinite(scales.values[:, stars]).any(1)]
    if len(first):
        scales.values[:] /= np.nanmedian(first[0])
    return scales


def _is_steady(curves: Curves) -> Array:
    variability = curves.variability
    limit = UNSTEADY + CHANCE_SIGMA / np.sqrt(2 * (curves.count - 1))
    return variability < limit * max(np.median(variability), 1)


def _fit(
    xy: Array,
    terms: dict[str, Array],
    stars: Array,
    logs: Array,
    errors: Array,
    price: float | None,
) -> tuple[Array, Array | None, Array]:
    """Return a frame's log scale at every star. Under patchy cloud, also its part and its error."""

    def trend(groups: list[Array]) -> Array:
        fit = fit_trend([group[stars] for group in groups], logs[:, None], errors, price)
        fitted = np.hstack(groups) @ fit.coefficients[:, 0]
        fitted[stars] = fit.from_others[:, 0]  # among its own comparisons, a star hides its changes
        return fitted

    fitted = trend(list(terms.values()))
    best = np.argsort(errors)[: cloud.MOST_STARS] if len(stars) > 1 else np.zeros(0, int)
    rows = stars[best]
    if not cloud.is_patchy(xy[rows], logs[best] - fitted[rows], errors[best]):
        return fitted, None, np.zeros(len(xy))
    fitted = trend([group for name, group in terms.items() if name not in ("plane", "bowl")])
    patches, error = cloud.follow_cloud(xy, rows, logs[best] - fitted[rows], errors[best])
    return fitted + patches, patches, error


def _error_of_mean(count: int, stars: Array, weights: Array, noise: Array) -> Array:
    """Return, for each of ``count`` stars, the error of the mean of the other ``stars``."""
    total, squares = np.full((2, count), [[weights.sum()], [np.sum((weights * noise) ** 2)]])
    total[stars] -= weights
    squares[stars] -= (weights * noise) ** 2
    return np.sqrt(squares.clip(0)) / np.where(total > 0, total, np.inf)


def _terms(xy: Array, brightness: Array, fitted: Array) -> dict[str, Array]:
    """Return what a frame's scale may depend on. None reaches beyond the ``fitted`` stars.

    Flat fields and extinction vary over the field. A PSF's error weighs differently on bright and
    faint stars and, if it is undersampled, at each place within a pixel.
    """
    low = xy[fitted].min(0)
    high = xy[fitted].max(0)
    constant, plane, bowl = polynomial_terms(
        (2 * xy.clip(low, high) - low - high) / (high - low + 1), 2
    )
    brightness = brightness.clip(*np.quantile(brightness[fitted], [0, 0.95]))
    brightness = brightness - brightness[fitted].mean()
    angles = 2 * np.pi * PHASE_WAVES @ xy.T
    phases = {f"phase {k}": np.c_[np.cos(one), np.sin(one)] for k, one in enumerate(angles)}
    return {
        "constant": constant,
        "plane": plane,
        "brightness": brightness[:, None],
        **phases,
        "bowl": bowl,
    }
