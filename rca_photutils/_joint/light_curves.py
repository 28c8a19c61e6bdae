"""One filter's fluxes ``[frame, star]``, which are NaN where unmeasured: means and errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._detection.robust import MAD_TO_SIGMA
from .._numerics.arrays import Array

OUTLIER_SIGMA = 5.0
PRESENT_SIGMA = 3.0
FAINT_SNR = (3.0, 20.0)  # where the pixels' noise is all the error
BRIGHT_SNR = 10.0
BRIGHT_STARS = 0.05  # the share of those on which the floor is measured
FEWEST_BRIGHT = 20
FEWEST_FAINT = 100  # measurements
FEWEST_FOR_FLOOR = 12


@dataclass(frozen=True)
class Curves:
    """Light curves, with the frames in order of time."""

    flux: Array
    error: Array

    @property
    def weights(self) -> Array:
        """The inverse variances; zero where unmeasured."""
        return np.nan_to_num(self.error**-2.0) * np.isfinite(self.flux)

    @property
    def count(self) -> Array:
        """How many frames measured each star."""
        return (self.weights > 0).sum(0)

    @property
    def mean(self) -> Array:
        """The weighted mean."""
        return weighted_mean(self.flux, self.weights)

    @property
    def median(self) -> Array:
        """The median."""
        return _median(self.flux)

    @property
    def mean_error(self) -> Array:
        """The error of that mean."""
        return 1 / np.sqrt(_or_nan(self.weights.sum(0)))

    @property
    def pulls(self) -> Array:
        """Each flux less the mean, over the error of that difference."""
        variance = self.error**2 - self.mean_error**2
        return (self.flux - self.mean) / np.sqrt(_or_nan(variance * (self.count > 1)))

    @property
    def variability(self) -> Array:
        """The root of the reduced chi-square about the mean: one for a steady star."""
        chi2 = np.nansum(self.weights * (self.flux - self.mean) ** 2, 0)
        return np.sqrt(chi2 / _or_nan(self.count - 1))

    def of(self, stars: Array) -> "Curves":
        """Return some stars' curves."""
        return Curves(self.flux[:, stars], self.error[:, stars])

    def without(self, epochs: Array) -> "Curves":
        """Return the curves with these measurements struck out."""
        return replace(self, flux=np.where(epochs, np.nan, self.flux))

    def widened(self, floor: Array | float, factor: float = 1.0) -> "Curves":
        """Multiply the errors, and add a share of the flux to them."""
        return replace(self, error=np.hypot(factor * self.error, floor * self.flux))


def _or_nan(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def weighted_mean(values: Array, weights: Array) -> Array:
    """Average over the frames, ignoring NaN."""
    weights = weights * np.isfinite(values)
    return np.nansum(values * weights, 0) / _or_nan(weights.sum(0))


def _median(values: Array) -> Array:
    """Return the median over the frames, ignoring NaN."""
    ordered = np.sort(values, 0)
    known = np.isfinite(values).sum(0, keepdims=True)
    return np.take_along_axis(ordered, np.r_[(known - 1) // 2, known // 2], 0).mean(0)


def brightest(curves: Curves, most: int) -> Array:
    """Return the stars with the best signal-to-noise ratios, of those with two measurements."""
    snr = _typical_snr(curves)
    return np.argsort(-snr)[: min(most, np.sum(snr > BRIGHT_SNR))]


def _typical_snr(curves: Curves) -> Array:
    return np.nan_to_num(_median(curves.flux / curves.error)) * (curves.count > 1)


@dataclass(frozen=True)
class ErrorModel:
    """How the stars' scatter exceeds the errors that the pixels' noise gives."""

    factor: float
    floor: float  # a share of the flux, which PSFs and flat fields add

    @classmethod
    def of(cls, curves: Curves, floor: float) -> "ErrorModel":
        """Measure the factor on faint stars, and the floor on bright ones, if there are enough."""
        snr = _typical_snr(curves)
        faint = curves.of((snr > FAINT_SNR[0]) & (snr < FAINT_SNR[1]))
        factor = max(_scatter(faint), 1.0) if faint.count.sum() >= FEWEST_FAINT else 1.0
        wanted = max(FEWEST_BRIGHT, round(BRIGHT_STARS * np.sum(snr > BRIGHT_SNR)))
        bright = curves.of(brightest(curves, wanted))

        def excess(floor: float) -> float:
            return _scatter(bright.widened(floor, factor)) - 1

        if bright.count.sum() >= FEWEST_FOR_FLOOR and len(bright.count) > 2 and excess(1.0) < 0:
            floor = optimize.brentq(excess, 0, 1, xtol=1e-5) if excess(0) > 0 else 0.0
        return cls(factor, floor)

    def applied(self, curves: Curves) -> Curves:
        """Return the curves with these errors."""
        return curves.widened(self.floor, self.factor)


def _scatter(curves: Curves) -> float:
    return MAD_TO_SIGMA * float(np.nanmedian(np.abs(curves.pulls)))


def outliers(curves: Curves) -> Array:
    """Return the measurements that depart from a star's others, while those beside them do not.

    A transient or an eclipse lasts for two frames or more, and so is no outlier.
    """
    count = curves.count
    offsets = curves.flux - _median(curves.flux)
    pulls = offsets / curves.error
    pulls = np.nan_to_num(pulls / np.fmax(1, MAD_TO_SIGMA * _median(np.abs(pulls))))
    beside = np.pad(pulls, [(1, 1), (0, 0)])
    lasts = np.maximum(beside[:-2] * np.sign(pulls), beside[2:] * np.sign(pulls)) > PRESENT_SIGMA
    return (np.abs(pulls) > OUTLIER_SIGMA) & ~lasts & (count > 2)


def lone_detections(curves: Curves) -> Array:
    """Return the measurements that alone show a source which the other frames would have seen."""
    snr = np.nan_to_num(curves.flux / curves.error, nan=-np.inf)
    is_best = np.arange(len(snr))[:, None] == snr.argmax(0)
    best, rest = curves.without(~is_best), curves.without(is_best)
    is_absent = rest.mean < PRESENT_SIGMA * rest.mean_error
    second = np.where(is_best, -np.inf, snr).max(0)
    is_absent &= second < OUTLIER_SIGMA
    # The best of many frames is high by chance.
    chance = max(PRESENT_SIGMA, np.sqrt(2 * np.log(len(snr))) + 1.5)
    differs = best.mean - rest.mean > chance * np.hypot(best.mean_error, rest.mean_error)
    return is_best & is_absent & differs
