"""The default model of the stars, from which the fit of the optics starts."""

from dataclasses import dataclass, replace

import numpy as np

from ..._field.harmonic_field import HarmonicField
from ..._field.labels import StarLabels
from ..._field.psf_field import PSFField
from ..._numerics.arrays import REAL, Array
from ..._numerics.moments import adaptive_moments
from ..._numerics.sampling import half_extent_px, regrid
from ..stamps import Solution, Stamps
from .cores import Cores
from .layout import Layout

SNR = 100.0  # given to a model's PSF: it, and a plain pupil, are each good to about 1%
LEAST_WIDTH = 0.3  # pixels; a whole pixel's response is no narrower


@dataclass(frozen=True)
class InitialModel:
    """The stars, and the default model of the frame that has the most of them."""

    stamps: Stamps
    labels: StarLabels
    solution: Solution
    field: PSFField
    frame_xy: Array  # of the stars that were used on that frame's chip
    layout: Layout
    width: float  # sigma in pixels of the Gaussian that matches the mean PSF

    @classmethod
    def of(cls, stamps: Stamps, labels: StarLabels, solution: Solution) -> "InitialModel | None":
        """Return None if the default fit gave nothing like a star."""
        field = solution.field
        used = solution.dropped == ""
        mean = field.components[:1]
        middle = (np.array([mean.shape[:0:-1]]) - 1) / 2
        size = adaptive_moments(mean, middle, 1.5 * field.oversampling).size[0]
        width = np.sqrt(max(size, 0) / 2) / field.oversampling
        if not (used.any() and LEAST_WIDTH < width < min(stamps.data.shape[1:]) / 4):
            return None

        frames = np.column_stack([labels.chip, labels.exposure])[used]
        frames, counts = np.unique(frames, axis=0, return_counts=True)
        chip, exposure = frames[counts.argmax()]
        assert isinstance(field.coefficients, HarmonicField)
        coefficients = field.coefficients.select(chip, exposure, None)
        xy = stamps.origins + solution.centres
        return cls(
            stamps=stamps,
            labels=labels,
            solution=solution,
            field=replace(field, coefficients=coefficients),
            frame_xy=xy[used & (labels.chip == chip)],
            layout=Layout(coefficients.harmonics.outline, xy, labels.names),
            width=float(width),
        )

    def columns(self, stars: Array) -> Array:
        """Return the layout's columns at some of the stars."""
        xy = self.stamps.origins[stars] + self.solution.centres[stars]
        return self.layout.columns(xy, self.labels.chip[stars], self.labels.exposure[stars])

    def star_cores(self, stars: Array, radius: float) -> Cores:
        """Cut out some of the stars, with the sky, the noise and the outliers that RCA found."""
        solution = self.solution
        assert solution.pixel_weights is not None
        centres = solution.centres[stars]
        height, width = self.stamps.data.shape[1:]
        rows = _span(centres[:, 1], round(radius), height)
        columns = _span(centres[:, 0], round(radius), width)
        box = stars[:, None, None], rows[:, :, None], columns[:, None]
        data = self.stamps.data[box] - solution.sky[box[0]]
        # A star that RCA dropped keeps a trace of weight, so that it can still be centred.
        weights = solution.pixel_weights[box] * np.maximum(solution.weight, 1e-6)[box[0]]
        dy, dx = rows - centres[:, 1:], columns - centres[:, :1]
        return Cores(data.astype(REAL), np.sqrt(weights).astype(REAL), dy, dx)

    def model_cores(self, images: Array, widths: float) -> Cores:
        """Treat images on the model's grid as stars, out to this many widths."""
        field = self.field
        spacing = max(self.width / 2, 0.5)
        radius = min(widths * max(self.width, 1), half_extent_px(images, field.oversampling).min())
        half_px = np.full(2, radius)
        images = regrid(images, field.oversampling, 1 / spacing, half_px, field.lanczos_order)
        offsets = spacing * (np.arange(images.shape[1]) - images.shape[1] // 2)
        images /= np.linalg.norm(images, axis=(1, 2), keepdims=True)
        offsets = np.tile(offsets, (len(images), 1))
        return Cores(images.astype(REAL), np.full(images.shape, SNR, REAL), offsets, offsets)


def _span(centres: Array, radius: int, size: int) -> Array:
    """Return the pixels about each centre, moved inwards where they would leave the stamp."""
    length = min(2 * radius + 1, size)
    first = (np.rint(centres).astype(int) - radius).clip(0, size - length)
    return first[:, None] + np.arange(length)
