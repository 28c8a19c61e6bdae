"""How well a coefficient's field predicts each source from the others: leave-one-out.

A companion, an unusual colour or a cosmic ray changes the shape of one source, in every exposure
of it. This *intrinsic scatter* is noise to the field, which holds only what neighbours share.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import Array
from .regression import AtStars, Posterior

SCATTERS = np.append(0, np.logspace(-3, 1.5, 19))  # to try; coefficients have unit variance
TAILS = 5  # Student's degrees of freedom; the heavy tails limit the effect of an odd source
LUCK = 3.0  # standard errors; measured on samples of 8 to 60 real stars


@dataclass(frozen=True)
class Measurements:
    """What each star, or each source, says of a coefficient."""

    values: Array
    noise: Array  # variance

    @classmethod
    def of(cls, source: Array, precision: Array, rhs: Array) -> "Measurements":
        """Pool stars that each measure ``rhs / precision``."""
        noise = 1 / (np.bincount(source, precision) + 1e-12)
        return cls(np.bincount(source, rhs) * noise, noise)


@dataclass(frozen=True)
class Prediction:
    """A coefficient at each source or star, from a fit that left that source out."""

    values: Array
    variances: Array

    @classmethod
    def of_field(cls, field: AtStars, measured: Measurements, scatter: float) -> "Prediction":
        """Undo each source's effect on a field that was fitted with this ``scatter``."""
        leverage = field.source_variances / (measured.noise + scatter)
        inflation = 1 / np.maximum(1 - leverage, 1e-6)
        residual = inflation * (measured.values - field.source_values)
        return cls(measured.values - residual, inflation * field.source_variances)

    @classmethod
    def of_constant(cls, measured: Measurements) -> "Prediction":
        """Take a robust mean of the other sources, for each of `SCATTERS`."""
        variance = measured.noise + SCATTERS[:, None]
        mean = 0.0
        for _ in range(3):
            weights = (TAILS + 1) / (TAILS * variance + (measured.values - mean) ** 2)
            mean = (weights @ measured.values / weights.sum(1))[:, None]
        weighted = weights * measured.values
        others = weights.sum(1, keepdims=True) - weights + 1e-12
        return cls((weighted.sum(1, keepdims=True) - weighted) / others, 1 / others)

    def at_stars(self, field: AtStars, posterior: Posterior) -> "Prediction":
        """Go from sources to their stars, which differ by their exposures' own terms."""
        source = posterior.design.source
        precision, rhs = posterior.measurements
        pull = rhs - precision * field.values
        shared = Measurements.of(source, precision, pull).values[source]
        own = field.variances * (pull - precision * shared)
        own /= np.maximum(1 - field.variances * precision, 1e-6)
        change = self.values - field.source_values
        inflation = self.variances / (field.source_variances + 1e-300)
        return Prediction(field.values + change[source] - own, field.variances * inflation[source])

    def scores(self, measured: Measurements) -> Array:
        """Return the log probability of each source, under the scatter that suits them best."""
        variance, squared = self._errors(measured)
        scores = -(np.log(variance) + (TAILS + 1) * np.log1p(squared / TAILS)) / 2
        return scores[scores.sum(1).argmax()]

    def scatter(self, measured: Measurements) -> float:
        """Return the scatter for a least-squares fit, in which odd sources count fully."""
        variance, squared = self._errors(measured)
        return float(SCATTERS[(np.log(variance) + squared).sum(1).argmin()])

    def _errors(self, measured: Measurements) -> tuple[Array, Array]:
        """Return the errors' variances ``[scatter, source]``, and their squares in those units."""
        variance = self.variances + measured.noise + SCATTERS[:, None]
        return variance, (measured.values - self.values) ** 2 / variance


def skill(prediction: Prediction, measured: Measurements, posterior: Posterior) -> float:
    """Return the log probability that a field gains over a constant, counting each source once.

    The field's pattern and prior were chosen on these same sources, so some of the gain is chance.
    `LUCK` standard errors, times the degrees of freedom for each source, are taken off for that.
    """
    gains = prediction.scores(measured) - Prediction.of_constant(measured).scores(measured)
    source = posterior.design.source
    gains = np.bincount(source, gains) / np.bincount(source)
    standard_error = gains.std() * np.sqrt(len(gains))
    return float(gains.sum() - LUCK * posterior.dof / len(gains) * standard_error)
