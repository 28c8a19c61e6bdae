"""Light that never passed through the optics: cosmic rays and hot pixels.

However undersampled, a star lights the next pixels on both axes, and has wings.
"""

from dataclasses import dataclass

import numpy as np

from .._base.limits import SURE_STARS
from .._numerics.arrays import Array, Rows
from .._numerics.robust import MEDIAN_NOISE, PEAK_SIGMA, median
from .cutouts import border_median
from .sky import SkySubtracted
from .strips import strips

MIN_ADJACENT = 0.04  # even a PSF 0.7 pixels wide puts 5% of its peak in the next pixel
MIN_WING = 0.002  # likewise two pixels away
MIN_RAY_SHARE = 0.04  # of all sources; noise makes a few faint stars look narrow
_DISTANCE = np.hypot(*np.indices((5, 5)) - 2)
_RING = (_DISTANCE > 1.9) & (_DISTANCE < 2.3)
RING_NOISE = MEDIAN_NOISE / np.sqrt(_RING.sum())  # of the median of its pixels


@dataclass(frozen=True)
class Cores(Rows):
    """The light around each source's brightest pixel, as shares of that pixel."""

    adjacent: Array  # in the next pixels, along the narrower axis
    wing: Array  # two pixels away; a median, which a track through the ring does not lift
    noise: Array

    @property
    def is_wide(self) -> Array:
        """Whether each is wider than a pixel along both axes."""
        return self.adjacent > MIN_ADJACENT + self.noise

    @property
    def has_wings(self) -> Array:
        """Whether each is surely more than a cosmic ray."""
        return self.wing > MIN_WING + 3 * RING_NOISE * self.noise

    @property
    def is_resolved(self) -> Array:
        """Whether each is wide and has wings."""
        return self.is_wide & self.has_wings

    def are_wingless(self, sources: Array) -> bool:
        """Whether these sources, taken together, surely lack wings: resampled cosmic rays."""
        wing, noise = self.wing[sources], RING_NOISE * self.noise[sources]
        is_low = (wing < MIN_WING)[np.argsort(noise)[: len(noise) // 2]]
        return bool(is_low.sum() > len(is_low) / 2 + np.sqrt(len(is_low)) / 2)

    def unlike(self, stars: Array) -> Array:
        """Return which sources are likelier to be cosmic rays than to be like these stars."""
        adjacent = self.adjacent + 2 * self.noise  # the most that it could be
        narrow = adjacent < np.percentile(self.adjacent[stars], 10) / 2
        sharp = narrow & (adjacent < MIN_ADJACENT)
        # Where wide cosmic rays outnumber the sure stars, so do those too faint to tell.
        sure = self.has_wings.sum()
        if sure >= SURE_STARS and (narrow & ~sharp).sum() > max(sure, MIN_RAY_SHARE * len(sharp)):
            return narrow | ~self.has_wings
        return sharp


def spikes(image: SkySubtracted) -> tuple[Array, Array]:
    """Return the rows and columns of pixels that are far too sharp for stars, as hot ones are."""
    found = []
    for rows in strips(image.shape):
        xy = np.argwhere(image.in_sigmas(rows) > PEAK_SIGMA)[:, ::-1] + (0, rows.start)
        light = image.light(xy, 2).reshape(-1, 25)
        found.append(xy[light[:, 12] > 2 * median(light).clip(0) + PEAK_SIGMA * image.noise_at(xy)])
    xy = np.concatenate(found)
    x, y = xy[~measure_cores(image, xy).is_resolved].T  # a deep field's few stars must stay whole
    return y, x


def measure_cores(image: SkySubtracted, xy: Array) -> Cores:
    """Measure the sources whose brightest pixel is within one of ``xy``."""
    xy = np.rint(xy).astype(int)
    near = np.nan_to_num(image.light(xy, 1)).reshape(-1, 9).argmax(1)
    xy = (xy + np.c_[near % 3, near // 3] - 1).clip(0, np.subtract(image.shape[::-1], 1))
    stamps = image.light(xy, 5)
    core = stamps[:, 3:-3, 3:-3] - border_median(stamps).clip(0)[:, None, None]
    noise = image.noise_at(xy)
    peak = np.fmax(core[:, 2, 2], noise)
    along = np.array([core[:, 2, 1] + core[:, 2, 3], core[:, 1, 2] + core[:, 3, 2]]) / 2
    adjacent = np.nan_to_num(np.fmin(*along))
    wing = np.nan_to_num(median(core[:, _RING]))
    return Cores(adjacent / peak, wing / peak, noise / peak)
