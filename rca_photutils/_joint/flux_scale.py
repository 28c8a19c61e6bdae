"""One flux scale for the frames of a filter, from the steady stars."""

import numpy as np

from .._numerics.arrays import Array
from .light_curves import Curves, brightest, with_measured_errors
from .trends import fit_trend, polynomial_terms

ROUNDS = 4
MOST_STARS = 1000
FIRST_FLOOR = 0.01  # the share of a flux that is taken for its least error, until it is measured
LEAST_FLOOR = 0.002  # so that no one star sets the scale
UNSTEADY = 1.3  # times the typical star's variability, beyond what chance allows
CHANCE_SIGMA = 3.0
# An undersampled PSF's error always leaves trends, so a term need only pay Akaike's price.
UNDERSAMPLED_FWHM_PX = 2.0
AKAIKE_PRICE = 2.0
PHASE_WAVES = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # cycles per pixel in x and y


def flux_scales(curves: Curves, xy: Array, is_clean: Array, fwhm: float) -> Array:
    """Return what to divide each flux by, so that the steady stars keep the first frame's flux.

    ``xy[frame, star]`` is on each frame's own pixels, and ``is_clean`` says which measurements
    are of an unsaturated star.
    """
    scales = np.ones_like(curves.flux)
    clean = curves.without(~is_clean)
    stars = brightest(clean, MOST_STARS)
    if not len(stars):
        return scales
    clean = clean.of(stars)
    brightness = np.log(np.fmax(curves.mean, 1e-30))
    price = AKAIKE_PRICE if fwhm < UNDERSAMPLED_FWHM_PX else None
    for round_ in range(ROUNDS):
        scaled = Curves(clean.flux / scales[:, stars], clean.error / scales[:, stars])
        scaled = with_measured_errors(scaled, FIRST_FLOOR).widened(LEAST_FLOOR)
        variability = scaled.variability
        limit = UNSTEADY + CHANCE_SIGMA / np.sqrt(2 * (scaled.count - 1))
        is_steady = (variability < limit * max(np.median(variability), 1)) | (round_ == 0)
        mean = scaled.mean
        for frame, flux in enumerate(clean.flux):
            used = (flux > 0) & (mean > 0) & is_steady
            if used.any():
                terms = _terms(xy[frame], brightness, stars[used])
                logs = np.log(flux[used] / mean[used])[:, None]
                errors = scaled.error[frame, used] / mean[used]
                trend = fit_trend([group[stars[used]] for group in terms], logs, errors, price)
                scales[frame] = np.exp(np.hstack(terms) @ trend.coefficients[:, 0])
                if round_ == ROUNDS - 1:  # a star among its own comparisons would hide its changes
                    scales[frame, stars[used]] = np.exp(trend.from_others[:, 0])
    return scales / np.median(scales[0, stars])


def _terms(xy: Array, brightness: Array, fitted: Array) -> list[Array]:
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
    phases = [np.c_[np.cos(angle), np.sin(angle)] for angle in 2 * np.pi * PHASE_WAVES @ xy.T]
    return [constant, plane, brightness[:, None], *phases, bowl]
