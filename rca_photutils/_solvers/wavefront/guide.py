"""What the default model says of the stars, in the forms that the optics are fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from ..._field.harmonic_field import HarmonicField
from ..._field.labels import StarLabels
from ..._field.psf_field import PSFField
from ..._numerics.arrays import Array
from ..._numerics.moments import adaptive_moments
from ..._numerics.sampling import half_extent_px, lanczos
from ..stamps import Solution, Stamps
from .cores import Cores

SNR = 100.0  # given to a model's PSF: it, and a plain pupil, are each good to about 1%
LEAST_WIDTH = 0.3  # pixels; a whole pixel's response is no narrower


@dataclass(frozen=True)
class Guide:
    """The stars, and the default model of the frame that has the most of them."""

    stamps: Stamps
    labels: StarLabels
    solution: Solution
    field: PSFField
    frame_xy: Array  # of the stars that were used on that frame's chip
    outline: Array  # beyond which the model stays constant
    width: float  # sigma in pixels of the Gaussian that matches the mean PSF

    @classmethod
    def of(cls, stamps: Stamps, labels: StarLabels, solution: Solution) -> "Guide | None":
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
        return cls(
            stamps=stamps,
            labels=labels,
            solution=solution,
            field=replace(field, coefficients=coefficients),
            frame_xy=(stamps.origins + solution.centres)[used & (labels.chip == chip)],
            outline=coefficients.harmonics.outline,
            width=float(width),
        )

    @property
    def xy(self) -> Array:
        """Every star's position on the detector."""
        return self.stamps.origins + self.solution.centres

    def star_cores(self, stars: Array | slice, radius: float) -> Cores:
        """Cut out some of the stars, with the sky, the noise and the outliers that RCA found."""
        solution = self.solution
        assert solution.pixel_weights is not None
        data = self.stamps.data[stars] - solution.sky[stars, None, None]
        # A star that RCA dropped keeps a trace of weight, so that it can still be centred.
        shares = np.maximum(solution.weight, 1e-6)[stars, None, None]
        weights = solution.pixel_weights[stars] * shares
        return Cores.cut(data, weights, solution.centres[stars], round(radius))

    def model_cores(self, images: Array, widths: float) -> Cores:
        """Treat images on the model's grid as stars, out to this many widths."""
        field = self.field
        spacing = max(self.width / 2, 0.5)
        radius = min(widths * max(self.width, 1), half_extent_px(images, field.oversampling).min())
        count = int(radius / spacing)
        offsets = np.arange(-count, count + 1) * spacing
        rows, columns = (
            lanczos(offsets * field.oversampling, size, field.lanczos_order)
            for size in images.shape[1:]
        )
        return Cores.of_images(rows @ images @ columns.T, offsets, SNR)
