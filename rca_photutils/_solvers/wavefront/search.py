"""Starting points for the fit. Most starts of a wavefront fit end in a local minimum.

The starts are tried on a few PSFs of the default model, not on the stars: those are nearly free of
noise, aliasing and defects, and sixteen say as much about a quadratic as hundreds of stars.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from ..._numerics.arrays import REAL, Array
from ..._numerics.harmonics import QUADRATIC_TERMS, spread_out
from ..rca.settings import BAND_LIMITS
from . import parameters as p
from .cores import fit_cores
from .fit import OpticsFit, descend
from .initial_model import InitialModel
from .prior import simple_prior

TOLERANCE = 0.3  # in chi-square, of which one is not significant
AIRY_SIGMA = 0.42  # of the Gaussian that matches a perfect PSF, in wavelength / D
# Each is a cutoff, over the least that the PSF's width allows, and a focus in waves.
PUPIL_STARTS = (
    (1.1, 0.04),
    (1.5, 0.04),
    (1.5, 0.15),
    (2.1, 0.04),
    (2.1, 0.15),
    (4, 0.25),
    (7, 0.4),
)
POSITIONS = 16  # nearly three for each term of a quadratic
INSET = 0.8  # of the stars' extent, since the default model is at its worst at the edges
STARTS = 12  # random ones; the time grows in proportion
START_SPREADS = np.array([0.04, 0.02, 0.02, 0.01, 0.01, 0.01])  # waves, for each polynomial
KEPT_STARTS = 5  # of those at most go on to the stars, which cost far more
SEEING_EXPONENTS = (1.4, 2.0)  # about Kolmogorov's 5/3, up to a Gaussian
SEEING_CHI2_RATIO = 3.0  # with its many parameters, a defocused pupil mimics seeing


def fit_middle(initial: InitialModel) -> OpticsFit:
    """Find the pupil from the PSF in the middle of the field."""
    cores = initial.model_cores(initial.field.images(initial.frame_xy.mean(0)[None]), widths=5)
    least = AIRY_SIGMA / np.sqrt(max(initial.width**2 - 1 / 12, 0.03))  # a pixel's variance is 1/12
    fits = []
    for factor, focus in PUPIL_STARTS:
        prior = simple_prior(min(factor * least, BAND_LIMITS[1]), columns=1)
        weights = prior.mean.copy()
        weights[0, p.FOCUS] = focus
        fits.append(descend(OpticsFit.of(cores, np.ones((1, 1)), weights, prior), 12, TOLERANCE))
    return min(fits, key=lambda fit: fit.cost)


def shows_diffraction(middle: OpticsFit, width: float) -> bool:
    """Tell whether the optics fit the PSF clearly better than turbulence does.

    The transfer function of turbulence is ``exp(-frequency**exponent)``.
    """
    grid = middle.telescope.grid
    fx, fy = np.meshgrid(grid.frequencies, grid.frequencies)

    def residual(values: Array) -> Array:
        log_size, plus, cross, exponent = values
        frequency = np.hypot((1 + plus) * fx + cross * fy, cross * fx + (1 - plus) * fy)
        transfer = np.exp(-np.minimum((frequency * np.exp(log_size)) ** exponent, 25))
        spectrum = (transfer * np.sinc(fx) * np.sinc(fy))[:, ::-1]  # Hartley's, as it is even
        fitted = fit_cores(middle.match.cores, grid, spectrum[None].astype(REAL))
        return fitted.residual[0].astype(float)

    def slopes(values: Array) -> Array:
        return approx_fprime(values, residual, 1e-3)  # a long step, for single precision

    start = [np.log(np.sqrt(2) * np.pi * width), 0, 0, 5 / 3]
    bounds = np.transpose([(-5, 8), (-0.5, 0.5), (-0.5, 0.5), SEEING_EXPONENTS])
    seeing = least_squares(residual, start, slopes, bounds, ftol=1e-3, max_nfev=15)
    return bool(seeing.fun @ seeing.fun > SEEING_CHI2_RATIO * middle.match.chi2)


def field_starts(initial: InitialModel, middle: OpticsFit) -> list[Array]:
    """Return the weights ``[polynomial, parameter]`` of the best few minima, the best first."""
    centre = initial.frame_xy.mean(0)
    xy = spread_out(centre + INSET * (initial.frame_xy - centre), POSITIONS)
    cores = initial.model_cores(initial.field.images(xy), widths=4)
    prior = simple_prior(middle.cutoff)
    rng = np.random.default_rng(0)  # fixed, so that the same stars give the same model
    fits = []
    for start in range(STARTS):
        weights = np.zeros((QUADRATIC_TERMS, p.COUNT))
        weights[0] = middle.weights[0]
        # These three show only through their products, which is what makes the local minima.
        even = [p.FOCUS, *p.ASTIGMATISM]
        if start % 3:
            weights[0, even] = 0
            weights[0, p.BLUR] /= 2
        weights[:, even] += rng.normal(size=(QUADRATIC_TERMS, 3)) * START_SPREADS[:, None]
        fit = OpticsFit.of(cores, initial.layout.polynomials(xy), weights, prior)
        fits.append(descend(replace(fit, damping=30.0), 8, TOLERANCE))

    fits.sort(key=lambda fit: fit.cost)
    distinct = fits[:1]
    for fit in fits[1:]:
        if fit.cost < 1.5 * fits[0].cost + 10 and not any(_alike(fit, r) for r in distinct):
            distinct.append(fit)
    return [fit.weights for fit in distinct[:KEPT_STARTS]]


def _alike(one: OpticsFit, other: OpticsFit) -> bool:
    """Tell whether two fits have nearly one focus and astigmatism, but for the common sign."""
    a, b = (fit.columns @ fit.weights[:, [p.FOCUS, *p.ASTIGMATISM]] for fit in (one, other))
    return bool(min(np.linalg.norm(a - b), np.linalg.norm(a + b)) < 0.15 * np.linalg.norm(a))
