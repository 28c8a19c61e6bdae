"""An image made ready for fitting: in units of its noise, with its clipped pixels set aside."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._detection.artefacts import MASKED, Artefacts, find_artefacts
from .._detection.averages import medians
from .._detection.mesh import sparse_sample
from .._detection.saturation import blank_cores, saturated_discs, saturation_level
from .._detection.sky import without_padding
from .._io.image import Image
from .._numerics.arrays import REAL, Array
from .._numerics.robust import MAD_TO_SIGMA, SURE_SIGMA

NOISELESS = 1e-6  # of the brightest pixel: less noise than this is the rounding of a simulation,
GIVEN_NOISE = 1e-3  # which is given this much instead
FEW_COUNTS_NOISE = 0.7  # in counts: more than the true noise, so that a few together are no star


@dataclass(frozen=True)
class Exposure:
    """One frame's pixels, less their median ``level`` and divided by their noise ``unit``."""

    data: Array  # zero where unusable
    is_usable: Array
    is_saturated: Array
    variance: Array | None  # from the error map, if there is one
    per_count: float | None  # stated variance of a unit of starlight, beyond that of the map
    level: float
    unit: float
    is_noise_given: bool  # the image has too little to measure, and `unit` stands for it
    artefacts: Artefacts = field(default_factory=Artefacts)  # that have been taken out

    def without_artefacts(self) -> "Exposure":
        """Find the artefacts that need no PSF, and subtract or mask them."""
        data = np.where(self.is_usable, self.data, REAL(np.nan))
        found = find_artefacts(data, self.is_saturated)
        if not found.counts:
            return self
        is_usable = self.is_usable & (found.mask & MASKED == 0)
        found.remove_light(data)[~is_usable] = 0
        return replace(self, data=data, is_usable=is_usable, artefacts=found)

    @cached_property
    def saturated_discs(self) -> Array:
        """For each saturated patch, the x, y and radius of the widest disc in it, and its area."""
        return saturated_discs(self.is_saturated)


def prepare(image: Image) -> Exposure:
    """Scale an image, and set aside the pixels that it states or shows to be saturated."""
    data, level, unit, is_given = level_and_noise(image.data)
    _, is_saturated = saturated_pixels(replace(image, data=data), level, unit)
    scaled = data - REAL(level)
    scaled /= REAL(unit)
    is_usable = np.isfinite(scaled)
    is_usable[is_saturated] = False
    is_usable[_cold_pixels(scaled)] = False
    scaled[~is_usable] = 0
    variance = None
    if (error := image.error) is not None and (known := error > 0).any():
        sample = sparse_sample(error) if known[sparse_sample(error)].any() else np.s_[:, :]
        variance = np.where(known, error, np.median(error[sample][known[sample]]))
        variance /= REAL(unit)
        variance **= 2
    per_count = None if image.gain is None else 1 / (image.gain * unit)
    if image.error_has_photons:
        per_count = 0.0
    return Exposure(scaled, is_usable, is_saturated, variance, per_count, level, unit, is_given)


def level_and_noise(data: Array) -> tuple[Array, float, float, bool]:
    """Return the pixels without padding, their median, their noise, and whether that is assumed."""
    given = _noise_of_few_counts(data)
    data = data if given else without_padding(data)
    sample = data[sparse_sample(data)]
    level = float(medians((sample if np.isfinite(sample).any() else data).ravel()))
    finest = _scatter(data, 1)
    peak = float(np.fmax.reduce(data, None)) - level
    if not given and finest <= NOISELESS * peak:
        given = GIVEN_NOISE * peak or 1.0
    return data, level, given or max(finest, _scatter(data, 2)), bool(given)


def saturated_pixels(image: Image, level: float, noise: float) -> tuple[float, Array]:
    """Return the level of saturation, and which pixels reach it or were blanked for that."""
    is_saturated = blank_cores(image.data, level, noise)
    if (saturation := saturation_level(image, level, noise)) < np.inf:
        is_saturated |= image.data >= saturation
    return saturation, is_saturated


def _scatter(data: Array, lag: int) -> float:
    """Return the noise that second differences along both axes show, at this lag."""
    if min(data.shape) <= 2 * lag:
        return 0.0
    sample = sparse_sample(data[lag:-lag, lag:-lag], 200)  # which gives the noise to about 1%
    taps = (1, slice(None, -2 * lag)), (-2, slice(lag, -lag)), (1, slice(2 * lag, None))
    curvature = sum(np.float64(a * b) * data[y, x][sample] for a, y in taps for b, x in taps)
    return MAD_TO_SIGMA * float(np.nan_to_num(medians(np.abs(curvature).ravel()))) / 6


def _noise_of_few_counts(data: Array) -> float:
    """Return a noise for a sky that is mostly empty pixels and single counts, or else zero."""
    sample = data[sparse_sample(data)]
    counts = sample[sample > 0]
    if not counts.size or np.mean(sample == 0) < 0.5 or np.mean(counts == counts.min()) < 0.3:
        return 0.0
    return FEW_COUNTS_NOISE * float(counts.min())


def _cold_pixels(data: Array) -> tuple[Array, Array]:
    """Return the rows and columns of pixels far below the sky and all their neighbours."""
    y, x = np.divmod(np.flatnonzero(data[1:-1, 1:-1] < -SURE_SIGMA), max(data.shape[1] - 2, 1))
    y, x = y + 1, x + 1
    lowest = np.fmin.reduce([data[y - 1, x], data[y + 1, x], data[y, x - 1], data[y, x + 1]])
    is_cold = data[y, x] < lowest - SURE_SIGMA
    return y[is_cold], x[is_cold]
