"""Coefficients that vary on every scale, down to the stars' spacing and below, as seeing does.

The harmonics are too few for that. So once the components are known, the strongest coefficients
are fitted again, with a Gaussian process in place of each frame's own harmonics.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from ..._numerics.arrays import REAL, Array
from ..._numerics.harmonics import QUADRATIC_TERMS
from .coefficient_prior import better_prior, first_prior
from .coefficients import FittedField
from .design import PROBES, Design
from .kriging import Covariance, Graph, Points, krige, solve_all
from .prediction import Measurements, Prediction
from .regression import Posterior, Regression

NEIGHBOURS = 20  # of each star; measured: more gain under 1%
LEARNING_NEIGHBOURS = 12  # the same, to learn the covariance
LEARNING_STARS = 1500  # at most; they fix its few parameters to a few percent
MOST_FIELDS = 4  # seeing varies in size and in both ellipticities, and the optics may rank first
ROUNDS = 2  # of fitting the harmonics, and then the covariance to what they leave
STEPS = 3  # on the covariance in each round
FIRST_LEVELS = (-0.5, -3.0, -3.0)  # log variances: air, chips, scatter. Coefficients have one.
LEVEL_SPREAD = 3.0  # of the prior on those
SHAPE_SPREAD = (0.7, 0.3, 0.3)  # and on `Covariance.shape`
NUDGE = 0.02  # of the latter, for finite differences
OUTLIER_SIGMA = 2.5  # beyond this, a star's error counts as its own: one good star in 80
HOPELESS = 0.03  # log odds for each star; measured: more than learning the covariance makes up
LEAST_GAIN = 3.0  # log odds of 20 to 1, by which left-out stars must favour the process


@dataclass(frozen=True)
class TurbulentField:
    """One coefficient as harmonics plus a Gaussian process."""

    posterior: Posterior  # of the harmonics that the frames share
    covariance: Covariance
    noise: Array  # each star's variance, with the intrinsic scatter
    residual: Array  # what the harmonics leave of each star's measurement
    star_prediction: Prediction  # of each star from the others
    scatter: float


def turbulent_fields(design: Design, fields: list[FittedField]) -> dict[int, TurbulentField]:
    """Return, by their place, the refitted fields that predict left-out stars better."""
    fields = fields[:MOST_FIELDS]
    # Aberrations need no more terms than a polynomial of low degree, and this takes time.
    if not any(field.posterior.dof > PROBES for field in fields):
        return {}
    smooth = np.array([old.star_prediction.scores(old.measured).mean() for old in fields])
    for rounds, refitted in enumerate(fit_turbulence(design, [each.measured for each in fields])):
        pairs = zip(fields, refitted, strict=True)
        gains = [new.star_prediction.scores(old.measured).mean() for old, new in pairs] - smooth
        if gains.max() < (0 if rounds else -HOPELESS):
            break
    return {k: refitted[k] for k in np.flatnonzero(gains * len(design.xy) > LEAST_GAIN).tolist()}


def star_points(design: Design) -> Points:
    """Return the stars' places. Each exposure has its own air, as has a chip of unknown place."""
    return frame_points(design, design.labels.chip, design.labels.exposure, design.xy)


def frame_points(design: Design, chip: Array, exposure: Array, xy: Array) -> Points:
    """As `star_points`, for any positions."""
    plane = design.labels.plane
    if plane:
        return Points(plane.place(chip, xy) @ (1, 1j), chip, exposure)
    return Points(xy @ (1, 1j), chip, exposure * design.labels.frames[0] + chip)


def fit_turbulence(design: Design, measured: list[Measurements]) -> Iterator[list[TurbulentField]]:
    """Fit several coefficients, which share the length and the direction of their pattern.

    Yields the fields as they are after each round.
    """
    # Higher harmonics would take the pattern before the process could, and predict worse.
    design = design.without_frames(QUADRATIC_TERMS)
    stars = star_points(design)
    values = np.array([each.values for each in measured])
    noise = np.array([each.noise for each in measured])
    precision = 1 / noise[0]
    graph = Graph.of_stars(stars, precision, NEIGHBOURS)
    sample = np.argsort(-precision)[:: -(-len(stars) // LEARNING_STARS)]
    learning = Graph.of_stars(stars, precision, LEARNING_NEIGHBOURS)[sample]

    reach = np.median(np.abs(graph.offsets[:, 1:]).max(1)) + 1
    first = np.log([reach, 1, 1]), np.tile(FIRST_LEVELS, (len(values), 1))
    shape, levels = first
    log_priors = [first_prior(design)] * len(values)
    robust = noise
    for rounds_left in range(ROUNDS, -1, -1):
        covariance = Covariance(shape, levels[:, :2])
        scatters = np.exp(levels[:, 2])
        weights, variances = krige(graph, covariance, robust + scatters[:, None])
        fields = []
        for k, scatter in enumerate(scatters):
            total = robust[k] + scatter
            whiten = eye_array(len(stars)) - graph.matrix(weights[k], len(stars))
            whiten = diags_array((variances[k] + total) ** -0.5) @ whiten
            posterior, residual, left_out = _fit_harmonics(design, whiten, values[k], log_priors[k])
            prediction = Prediction(left_out.values, (left_out.variances - total).clip(1e-12))
            own = Covariance(shape, levels[[k], :2])
            fields.append(TurbulentField(posterior, own, total, residual, prediction, scatter))
        yield fields
        if not rounds_left:
            return
        log_priors = [field.posterior.log_prior for field in fields]
        residuals = np.array([field.residual for field in fields])
        robust = noise + [_excess(f, v, n) for f, v, n in zip(fields, values, noise, strict=True)]
        for _ in range(STEPS):
            shape, levels = _likelier(learning, sample, residuals, robust, shape, levels, first)


def _excess(field: TurbulentField, values: Array, noise: Array) -> Array:
    """Return the variance to add to a star that its neighbours predict badly, such as a binary."""
    expected = field.star_prediction.variances + noise + field.scatter
    return (((values - field.star_prediction.values) / OUTLIER_SIGMA) ** 2 - expected).clip(0)


def _fit_harmonics(
    design: Design, whiten: csr_array, values: Array, log_prior: Array
) -> tuple[Posterior, Array, Prediction]:
    """Fit by generalised least squares. Also predict each measurement from all the others."""
    columns = whiten @ design.shared
    regression = Regression(replace(design, shared=columns), np.ones(len(values)), whiten @ values)
    posterior = regression.solve(better_prior(regression.solve(log_prior)))
    residual = values - design.shared @ posterior.alpha
    explained = (whiten.T @ columns * posterior.scale) @ posterior.root
    variances = 1 / ((whiten**2).sum(0) - (explained**2).sum(1)).clip(1e-30)
    errors = variances * (whiten.T @ (whiten @ residual))
    # A blank column is no part of the model, so it has no error either.
    posterior = replace(posterior, design=design, scale=posterior.scale * design.shared.any(0))
    return posterior, residual, Prediction(values - errors, variances)


def _likelier(
    graph: Graph,
    sample: Array,
    residuals: Array,
    noise: Array,
    shape: Array,
    levels: Array,
    first: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Take a step of Fisher scoring on the covariance, with a broad prior about the ``first``."""
    scatter = np.exp(levels[:, 2:])
    air, chips = np.exp(levels[:, :2]).T[..., None]
    covariance = Covariance(shape, levels[:, :2])
    matrices = covariance.matrices(graph, noise + scatter)
    seen = np.moveaxis(residuals[:, graph.stars], -1, 0).astype(REAL)
    weights, pulls = solve_all(matrices[1:, 1:], np.array([matrices[0, 1:], seen]))
    # A star's error is these contrasts times the values of itself and of its neighbours.
    contrasts = np.insert(-weights, 0, 1, axis=0)
    variances = (contrasts * matrices[0]).sum(0).clip(0) + (noise + scatter)[:, sample]
    errors = (residuals[:, sample] - (weights * seen).sum(0)) / np.sqrt(variances)

    def slope(level: Array, change: Array) -> Array:
        """Return what a change of the matrices does to a star's mean and to its log variance."""
        moved = level * np.einsum("ijp,jkp->ikp", change.astype(REAL), contrasts)
        mean = (moved[1:] * pulls).sum(0) / np.sqrt(variances)
        return np.array([mean, (moved * contrasts).sum(0) / (np.sqrt(2) * variances)])

    correlation = covariance.correlation(graph.offsets)
    nudged = [replace(covariance, shape=shape + step) for step in NUDGE * np.eye(3)]
    terms = [(air / NUDGE, each.correlation(graph.offsets) - correlation) for each in nudged]
    terms += [(air, correlation), (chips, graph.on_one_chip)]
    terms += [(scatter, np.eye(len(contrasts))[..., None])]
    slopes = np.array([slope(*term) for term in terms])
    targets = np.array([errors, (errors**2 - 1) / np.sqrt(2)])

    spreads = np.append(SHAPE_SPREAD, np.full(levels.size, LEVEL_SPREAD))
    normal = np.diag(spreads**-2)
    rhs = normal @ np.append(first[0] - shape, first[1] - levels)
    for k in range(len(levels)):
        own = np.r_[:3, 3 * k + 3 : 3 * k + 6]
        jacobian = slopes[:, :, k].reshape(6, -1)
        normal[np.ix_(own, own)] += jacobian @ jacobian.T
        rhs[own] += jacobian @ targets[:, k].ravel()
    change = np.linalg.solve(normal, rhs).clip(-spreads / 2, spreads / 2)
    return shape + change[:3], levels + change[3:].reshape(levels.shape)
