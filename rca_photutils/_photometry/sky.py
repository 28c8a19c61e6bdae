"""A sky that is as detailed, at each place, as the image demands.

The light that the sources leave is split into octaves of spatial frequency. Each octave is kept in
the measure that its local power exceeds the noise, so the sky is stiff in an empty field and
follows a nebula or a host galaxy.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy import fft, ndimage

from .._base.compiled import compiled
from .._detection.mesh import cell_levels, enlarge
from .._detection.strips import by_strips
from .._numerics.arrays import REAL, Array
from .._numerics.robust import CLIP_SIGMA
from .noise import Noise

FINEST_FWHMS = 3.0  # the shortest wavelength in the sky; anything finer is a source
FINEST_PX = 5.0  # the same for undersampled stars
COARSEST_FWHMS = 200  # longer waves are always kept
NOISE_MARGIN = 2.0  # power below this many times the noise's may be chance, or faint stars
ENERGY_SIDE = 11  # cells, two to an octave's shortest wave, over which its power is measured
HOLE_SIDE = 7  # cells: where pixels have little weight, the sky follows those in such a square
MARGIN = 4  # cells beyond each edge carry the sky's slope on, or the cosines would see a crease
FIRST_CELL_FWHMS = 6  # a faint star covers a tenth of such a cell


@dataclass(frozen=True)
class Sky:
    """The sky's level at the centres of equal cells, two to its shortest wave."""

    mesh: Array
    shape: tuple[int, ...]  # of the image

    @classmethod
    def of_medians(cls, data: Array, fwhm: float) -> "Sky":
        """Interpolate the medians of small squares. ``data`` is NaN where it is unusable."""
        cell = max(FINEST_FWHMS * fwhm, FINEST_PX) / 2
        cells = tuple(max(2, round(length / cell)) for length in data.shape)
        levels = cell_levels(data, max(8, round(FIRST_CELL_FWHMS * fwhm)))
        return cls(enlarge(levels, cells, extrapolate=True), data.shape)

    def image(self) -> Array:
        """Return the sky at every pixel."""
        image = np.zeros(self.shape, REAL)
        replace(self, mesh=-self.mesh).subtract_from(image, np.ones(self.shape, bool))
        return image

    def subtract_from(self, image: Array, where: Array) -> None:
        """Subtract the sky from these pixels of an image, in place."""
        down, across = map(_cubic_weights, self.mesh.shape, self.shape)
        mesh = np.pad(self.mesh, 2, "reflect", reflect_type="odd")
        by_strips(partial(_subtract, mesh, *across), image, where, *down)

    def roughness(self) -> Array:
        """Return the RMS of its finest detail, on the mesh."""
        padded = np.pad(self.mesh, 2, "reflect", reflect_type="odd")  # a slope is no detail
        detail = (padded - ndimage.uniform_filter(padded, 5))[2:-2, 2:-2]
        return np.sqrt(ndimage.uniform_filter(detail**2, 15).clip(0))

    def improved(self, residual: Array, weights: Array, light: Array, noise: Noise) -> "Sky":
        """Return the sky in this one plus the ``residual``.

        A pixel of low weight gives a share of its residual, and its neighbours supply the rest.
        Detail that is fainter than the sources' ``light`` there may be an error of the PSF.
        """
        margins = [(_margin(length),) * 2 for length in self.mesh.shape]
        spectrum, variance = self._measured(residual, weights, light, noise, margins)
        smooth = _shrink(spectrum, variance)
        return replace(self, mesh=smooth[tuple(slice(n, -n) for n, _ in margins)])

    def _measured(
        self, residual: Array, weights: Array, light: Array, noise: Noise, margins: list
    ) -> tuple[Array, Array]:
        """Return the cosine transform of the noisy sky, and its cells' variance, with margins."""
        means = np.zeros((4, *self.mesh.shape), REAL)
        ceiling = enlarge(2 * noise.level, self.mesh.shape)  # a map has stars too
        _cell_means(means, residual, weights, light, noise.sky, ceiling, REAL(noise.correlation))
        change, shares, variance, light = means
        nearby = ndimage.uniform_filter(change, HOLE_SIDE)
        change += (1 - shares) * nearby / (ndimage.uniform_filter(shares, HOLE_SIDE) + REAL(0.05))
        variance += ndimage.uniform_filter(light, 3) ** 2
        variance *= REAL(self.mesh.size / residual.size)
        padded = np.pad(self.mesh, margins, "reflect", reflect_type="odd")
        padded += np.pad(change, margins, "symmetric")
        return fft.dctn(padded, norm="ortho", overwrite_x=True), np.pad(variance, margins, "edge")


def _margin(length: int) -> int:
    """Return the cells to add at both ends, for a length that is quick to transform."""
    total = fft.next_fast_len(length + 2 * MARGIN)
    while (total - length) % 2:
        total = fft.next_fast_len(total + 1)
    return (total - length) // 2


@lru_cache
def _cubic_weights(count: int, length: int) -> tuple[Array, Array]:
    """Return each pixel's first of four cells, and their weights by Keys (1981).

    There are ``count`` cells, and two more at each end.
    """
    place = (np.arange(length) + 0.5) * count / length + 1.5
    first = place.astype(np.uint64) - 1
    t = np.abs((place - first)[:, None] - np.arange(4))
    weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2)
    return first, weights.astype(REAL)


@compiled
def _subtract(
    mesh: Array, columns: Array, across: Array, image: Array, where: Array, rows: Array, down: Array
) -> None:
    lines = np.empty((4, image.shape[1]), REAL)  # a row of cells goes to its number modulo 4
    done = 0
    for y in range(len(image)):
        first = int(rows[y])
        for row in range(max(done, first), first + 4):
            for x in range(image.shape[1]):
                cells, weights = mesh[row, columns[x] :], across[x]
                total = weights[0] * cells[0] + weights[1] * cells[1]
                lines[row % 4, x] = total + weights[2] * cells[2] + weights[3] * cells[3]
        done = first + 4
        for tap in range(4):
            weight, line = down[y, tap], lines[(first + tap) % 4]
            for x in range(len(line)):
                image[y, x] -= weight * line[x] * REAL(where[y, x])


@compiled
def _cell_means(
    means: Array,
    residual: Array,
    weights: Array,
    light: Array,
    variance: Array,
    ceiling: Array,
    correlation: float,
) -> None:
    """Average the weighted residual, its share of empty sky's weight, that variance, and light."""
    height, width = residual.shape[0] / means.shape[1], residual.shape[1] / means.shape[2]
    line, most = np.empty((4, residual.shape[1]), REAL), np.empty(residual.shape[1], REAL)
    for j in range(means.shape[1]):
        line[:] = 0
        for x in range(len(most)):
            most[x] = ceiling[j, int((x + 0.5) / width)]
        for y in range(int(j * height), min(int((j + 1) * height) + 1, len(residual))):
            part = REAL((min(y + 1, (j + 1) * height) - max(y, j * height)) / height)
            for x in range(line.shape[1]):
                empty = correlation * min(variance[y, x], most[x])
                share = empty * weights[y, x]
                limit = REAL(CLIP_SIGMA) * np.sqrt(empty)  # for stars that are not yet found
                line[0, x] += part * min(max(share * residual[y, x], -limit), limit)
                line[1, x] += part * share
                line[2, x] += part * empty
                line[3, x] += part * light[y, x]
        for i in range(means.shape[2]):
            for x in range(int(i * width), min(int((i + 1) * width) + 1, line.shape[1])):
                part = REAL((min(x + 1, (i + 1) * width) - max(x, i * width)) / width)
                for k in range(4):
                    means[k, j, i] += part * line[k, x]


def _shrink(spectrum: Array, variance: Array) -> Array:
    """Return the light of a ``spectrum``, with each octave kept as its power deserves."""
    shape = spectrum.shape
    fy, fx = (np.arange(length, dtype=REAL) / length for length in shape)
    octaves = np.log2((fy[:, None] ** 2 + fx**2).clip(1e-18)) / -2  # above the shortest wave

    def low_pass(octave: int) -> Array:
        return np.sin(REAL(np.pi / 2) * (octaves - octave).clip(0, 1)) ** 2

    smoothed = np.zeros_like(spectrum)
    passed = low_pass(0)
    longest = min(COARSEST_FWHMS / FINEST_FWHMS, min(shape) / 2)
    for octave in range(max(1, int(np.log2(longest)))):
        # Each octave is worked on the smallest grid that holds it.
        low = tuple(slice(fft.next_fast_len(-(-length >> octave))) for length in shape)
        octaves = octaves[low]
        window = passed[low] - (passed := low_pass(octave + 1))
        noise = NOISE_MARGIN * np.mean(window**2)
        window *= spectrum[low]
        band = fft.idctn(window, norm="ortho", overwrite_x=True)
        if band.shape != variance.shape:
            variance = 1 / enlarge(1 / variance, band.shape)
        power = band**2 / variance
        for side in (ENERGY_SIDE, 5):
            ndimage.uniform_filter(power, side, power)
        band -= band * (noise / np.maximum(power, noise, out=power))
        smoothed[low] += fft.dctn(band, norm="ortho", overwrite_x=True)
    smoothed[low] += spectrum[low] * passed
    return fft.idctn(smoothed, norm="ortho")
