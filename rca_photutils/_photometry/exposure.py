"""An image made ready for fitting: in units of its noise, with its clipped pixels set aside."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._detection.artefacts import MASKED, Artefacts, find_artefacts
from .._detection.saturation import blank_cores, saturated_discs, saturation_level
from .._detection.sky import without_padding
from .._io.image import Image
from .._numerics.arrays import REAL, Array
from .._numerics.robust import SURE_SIGMA
from .noise import scatter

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
        found = find_artefacts(np.where(self.is_usable, self.data, REAL(np.nan)), self.is_saturated)
        if not found.counts:
            return self
        is_usable = self.is_usable & (found.mask & MASKED == 0)
        data = np.where(is_usable, self.data - found.subtracted, REAL(0))
        return replace(self, data=data, is_usable=is_usable, artefacts=found)

    @cached_property
    def saturated_discs(self) -> Array:
        """For each saturated patch, the x, y and radius of the widest disc in it, and its area."""
        return saturated_discs(self.is_saturated)


def prepare(image: Image) -> Exposure:
    """Scale an image, and set aside the pixels that it states or shows to be saturated."""
    given = _noise_of_few_counts(image.data)
    data = image.data if given else without_padding(image.data)
    error = image.error
    sample = data[:: max(1, len(data) // 300)]
    level = float(np.nanmedian(sample if np.isfinite(sample).any() else data))
    finest = scatter(data, 1)
    peak = float(np.nanmax(data)) - level
    if not given and finest <= NOISELESS * peak:
        given = GIVEN_NOISE * peak or 1.0
    unit = given or max(finest, scatter(data, 2))
    scaled = ((data - level) / unit).astype(REAL)
    is_saturated = data >= saturation_level(replace(image, data=data), level, unit)
    is_saturated |= blank_cores(scaled)
    is_usable = np.isfinite(scaled) & ~is_saturated
    is_usable[_cold_pixels(scaled)] = False
    scaled[~is_usable] = 0
    variance = None
    if error is not None and (known := error > 0).any():
        variance = (np.where(known, error, np.median(error[known])) / unit).astype(REAL) ** 2
    per_count = None if image.gain is None else 1 / (image.gain * unit)
    if image.error_has_photons:
        per_count = 0.0
    return Exposure(scaled, is_usable, is_saturated, variance, per_count, level, unit, bool(given))


def _noise_of_few_counts(data: Array) -> float:
    """Return a noise for a sky that is mostly empty pixels and single counts, or else zero."""
    sample = data[:: max(1, len(data) // 300)]
    counts = sample[sample > 0]
    if not counts.size or np.mean(sample == 0) < 0.5 or np.mean(counts == counts.min()) < 0.3:
        return 0.0
    return FEW_COUNTS_NOISE * float(counts.min())


def _cold_pixels(data: Array) -> tuple[Array, Array]:
    """Return the rows and columns of pixels far below the sky and all their neighbours."""
    y, x = np.nonzero(data[1:-1, 1:-1] < -SURE_SIGMA)
    y, x = y + 1, x + 1
    lowest = np.fmin.reduce([data[y - 1, x], data[y + 1, x], data[y, x - 1], data[y, x + 1]])
    is_cold = data[y, x] < lowest - SURE_SIGMA
    return y[is_cold], x[is_cold]
