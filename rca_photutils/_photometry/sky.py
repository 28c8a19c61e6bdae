"""A sky that is as detailed, at each place, as the image demands.

The light that the stars leave is split into octaves of spatial frequency. Each octave is kept in
the measure that its local power exceeds the noise, so the sky is stiff in an empty field and
follows a nebula or a host galaxy.
"""

import numpy as np
from scipy import fft, ndimage

from .._base.threads import cores, in_parallel
from .._detection.mesh import enlarge
from .._detection.sky import sky_level
from .._detection.strips import strips
from .._numerics.arrays import REAL, Array
from .._numerics.robust import CLIP_SIGMA

FINEST_FWHMS = 3.0  # the shortest wavelength in the sky; anything finer is a source
FINEST_PX = 5.0  # the same for undersampled stars
COARSEST_FWHMS = 200  # longer waves are always kept
NOISE_MARGIN = 2.0  # power below this many times the noise's may be chance, or faint stars
ENERGY_SIDE = 11  # samples, two to an octave's shortest wave, over which its power is measured
SAMPLES_PER_WAVE = 2.4  # the image is binned to this, for speed
HOLE_FWHMS = 4  # where pixels have little weight, the sky follows those within this distance
FIRST_CELL_FWHMS = 6  # a faint star covers a tenth of such a cell


def first_sky(data: Array, fwhm: float) -> Array:
    """Return the medians of small cells, interpolated. ``data`` is NaN where it is unusable."""
    return sky_level(data, max(8, round(FIRST_CELL_FWHMS * fwhm)))


def smooth_sky(
    sky: Array, residual: Array, weights: Array, variance: Array, light: Array, fwhm: float
) -> Array:
    """Return the sky in ``sky + residual``, where empty sky has this ``variance``.

    A pixel of low weight gives a share of its residual, and its neighbours supply the rest.
    Detail that is fainter than the stars' ``light`` there may be an error of the PSF.
    """
    wavelength, factor = _finest_scale(fwhm)
    shape = sky.shape

    def binned(rows: slice) -> list[Array]:
        shares = variance[rows] * weights[rows]
        limit = CLIP_SIGMA * np.sqrt(variance[rows])  # for stars that are not yet found
        change = np.minimum(np.maximum(residual[rows] * shares, -limit), limit)
        images = sky[rows], change, shares, variance[rows], light[rows]
        return [_binned(image, factor) for image in images]

    parts = list(in_parallel(binned, strips(shape, factor)))
    sky, change, shares, variance, light = np.concatenate(parts, 1)
    side = 2 * round(HOLE_FWHMS * fwhm / factor) + 1
    nearby = ndimage.uniform_filter(change, side) / (
        ndimage.uniform_filter(shares, side) + REAL(0.05)
    )
    change += (1 - shares) * nearby
    variance += ndimage.uniform_filter(light, 2 * round(wavelength / factor / 2) + 1) ** 2

    # The margin carries the sky's slope on, or the cosines would see a crease at each edge.
    margin = round(2 * wavelength / factor)
    widths = [(margin, fft.next_fast_len(n + 2 * margin, True) - n - margin) for n in sky.shape]
    padded = np.pad(sky, widths, "reflect", reflect_type="odd") + np.pad(
        change, widths, "symmetric"
    )
    variance = np.pad(variance, widths, "edge") / factor**2
    spectrum = _shrink(padded, variance, wavelength / factor, COARSEST_FWHMS * fwhm / factor)
    for axis in (0, 1):
        length = factor * padded.shape[axis]
        frequency = np.arange(spectrum.shape[axis]) / (2 * length)
        gain = np.sqrt(factor) * np.sinc(frequency) / np.sinc(factor * frequency)  # undoes the bins
        spectrum *= np.expand_dims(gain, 1 - axis).astype(REAL)
        spectrum = fft.idct(spectrum, n=length, norm="ortho", axis=axis, workers=cores())
    return spectrum[factor * margin :, factor * margin :][: shape[0], : shape[1]]


def _finest_scale(fwhm: float) -> tuple[float, int]:
    """Return the sky's shortest wavelength, and the side of the bins that still sample it."""
    wavelength = max(FINEST_FWHMS * fwhm, FINEST_PX)
    return wavelength, int(wavelength / SAMPLES_PER_WAVE)


def _binned(image: Array, factor: int) -> Array:
    """Return the means of squares of this side."""
    if any(length % factor for length in image.shape):
        image = np.pad(image, [(0, -length % factor) for length in image.shape], "edge")
    rows = image.reshape(-1, factor, image.shape[1]).sum(1)
    return np.sum([rows[:, column::factor] for column in range(factor)], 0) / REAL(factor**2)


def _shrink(light: Array, variance: Array, wavelength: float, longest: float) -> Array:
    """Return the cosine transform of ``light``, with each octave kept as its power deserves."""
    kept = [min(n, fft.next_fast_len(int(2 * n / wavelength) + 1, True)) for n in light.shape]
    workers = cores()
    spectrum = fft.dctn(light, norm="ortho", workers=workers)[: kept[0], : kept[1]]
    fy, fx = (np.arange(k, dtype=REAL) / (2 * n) for k, n in zip(kept, light.shape, strict=True))
    octaves = np.log2(np.hypot(fy[:, None], fx).clip(1e-9) * REAL(wavelength))

    def low_pass(octave: int) -> Array:
        return np.sin(REAL(np.pi / 2) * (-octaves - octave).clip(0, 1)) ** 2

    rows, columns = (np.arange(k) * n // k for k, n in zip(kept, light.shape, strict=True))
    variance = variance.take(rows, 0).take(columns, 1)
    smoothed = np.zeros(kept, REAL)
    passed = low_pass(0)
    for octave in range(max(1, int(np.log2(min(longest, *light.shape) / wavelength)))):
        # Each octave is worked on the smallest grid that holds it.
        low = tuple(slice(fft.next_fast_len(-(-k >> octave), True)) for k in kept)
        octaves = octaves[low]
        window = passed[low] - (passed := low_pass(octave + 1))
        band = fft.idctn(spectrum[low] * window, norm="ortho", workers=workers)
        if band.shape != variance.shape:
            variance = 1 / enlarge(1 / variance, band.shape)
        power = ndimage.uniform_filter(ndimage.uniform_filter(band**2 / variance, ENERGY_SIDE), 5)
        noise = NOISE_MARGIN * np.mean(window**2)
        band *= 1 - noise / np.maximum(power, noise)
        smoothed[low] += fft.dctn(band, norm="ortho", workers=workers)
    smoothed[low] += spectrum[low] * passed
    return smoothed


def roughness(sky: Array, fwhm: float) -> Array:
    """Return an image of the RMS of the sky's finest detail."""
    wavelength, factor = _finest_scale(fwhm)
    binned = _binned(sky, factor)
    side = 2 * round(wavelength / factor) + 1
    padded = np.pad(binned, side, "reflect", reflect_type="odd")  # a slope is no detail
    detail = (padded - ndimage.uniform_filter(padded, side))[side:-side, side:-side]
    return enlarge(np.sqrt(ndimage.uniform_filter(detail**2, 3 * side).clip(0)), sky.shape)
