"""Trails of satellites, aircraft and meteors, found by a Radon transform (Nir et al. 2018).

The images here have had their sky subtracted, and are in units of their noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .._base.compiled import compiled
from .._numerics.arrays import REAL, Array
from .._numerics.robust import MAD_TO_SIGMA, MEDIAN_NOISE
from .averages import medians
from .lines import LEAST_SEGMENTS, SEGMENT_PX, extent, segment_medians
from .mesh import bin_sums, rescaled

CELLS = 256  # along the side of the binned image that is searched; a power of two
CLIP = 2.5  # sigma; a bright star then counts for no more than a faint trail
CANDIDATE = 6.5  # sigma; the best of half a million lines reaches 5 by chance
MOST_CANDIDATES = 12  # bounds the time
HALF_WIDTH_PX = 20  # of the strip that holds a trail and the sky beside it
FLANK_PX = 4  # of sky on each side of a trail: enough for a steady median
WIDEST_PX = 10  # from its middle, a trail has fallen
WIDEST_LEVEL = 0.15  # to this share of its peak, and a ridge of a nebula has not
UNEVEN_SHARE = 0.15  # of its length may ripple, beyond the share of the quieter sky beside it
RIPPLE = 0.1  # of its brightness: the pixels give a trail less, and stars 2 FWHM apart give more
EDGE = 0.01  # of the peak, at which a trail's profile ends


@dataclass(frozen=True)
class Line:
    """A straight line. Positions are complex numbers, x + iy."""

    middle: complex
    span: complex  # from one end to the other

    def places(self, half: float, step: float = 1, beyond: float = 0) -> Array:
        """Return a grid ``[along, across]`` on the line, which goes ``beyond`` its ends."""
        along, across = (
            step * np.arange(-int(reach / step), int(reach / step) + 1)
            for reach in (abs(self.span) / 2 + beyond, half)
        )
        return self.middle + (along[:, None] + 1j * across) * self.span / abs(self.span)

    def strip(self, image: Array, half: int) -> Array:
        """Sample an image on the line's `places`, linearly. It is NaN off the image."""
        places = self.places(half)
        return ndimage.map_coordinates(image, [places.imag, places.real], order=1, cval=np.nan)

    def offsets(self, y: Array, x: Array) -> Array:
        """Return distances along the line from its middle, plus i times those across it."""
        return (x + 1j * y - self.middle) * abs(self.span) / self.span


def remove_trails(image: Array) -> list[tuple[tuple[Array, Array], Array]]:
    """Subtract the trails in place. Returns the rows and columns of each, and its light there."""
    if min(image.shape) < 2 * HALF_WIDTH_PX or max(image.shape) < LEAST_SEGMENTS * SEGMENT_PX:
        return []
    side = -(-max(image.shape) // CELLS)
    cells = _ridges(image, side)
    trails = []
    for _ in range(MOST_CANDIDATES):
        ends, sigma = _strongest_line(cells)
        if sigma < CANDIDATE:
            break
        across = _through(ends).offsets(np.c_[: len(cells)], np.r_[: cells.shape[1]]).imag
        cells[np.abs(across) < 2.01 + FLANK_PX / side] = 0
        line = _centred(image, _through(rescaled(ends, cells.shape, image.shape)), 3 * side)
        if half := _half_width(line.strip(image, HALF_WIDTH_PX)):
            trails.append(_light(image, line, half))
            image[trails[-1][0]] -= trails[-1][1]
    return trails


def _through(ends: Array) -> Line:
    start, end = ends @ (1, 1j)
    return Line((start + end) / 2, end - start)


def _ridges(image: Array, side: int) -> Array:
    """Bin the image, and keep its fine detail, clipped and in units of its scatter."""
    cells = bin_sums(image, side, lambda rows: np.where(np.isnan(rows), 0, rows.clip(-CLIP, CLIP)))
    cells -= ndimage.uniform_filter(cells, 2 * HALF_WIDTH_PX // side | 3)
    cells /= max(MAD_TO_SIGMA * float(medians(np.abs(cells).ravel())), side)
    return cells.clip(-CLIP, CLIP)


def _strongest_line(cells: Array) -> tuple[Array, float]:
    """Return the ends of the line whose sum of cells is most significant, and its sigmas."""
    margins = (CELLS - np.array(cells.shape)) // 2
    square = np.pad(cells, np.c_[margins, margins])
    found = []
    for turn in (1, -1):
        for flip in (1, -1):
            view = (square if turn > 0 else square.T)[:, ::flip]
            sigmas = _radon(view) / np.sqrt(_radon(view**2) + 1)
            shift, first = np.unravel_index(sigmas.argmax(), sigmas.shape)
            x = np.array([first, first + shift]) - CELLS
            ends = np.c_[x if flip > 0 else CELLS - 1 - x, [0, CELLS - 1]][:, ::turn]
            found.append((ends - margins[::-1], float(sigmas[shift, first])))
    return max(found, key=lambda line: line[1])


def _radon(square: Array) -> Array:
    """Sum along lines ``[shift, CELLS + x]`` from x on the first row to x + shift on the last."""
    sums = np.zeros((2, CELLS, 2 * CELLS), REAL)
    sums[0, :, CELLS:] = square
    for level in range(CELLS.bit_length() - 1):
        _join_lines(sums[level % 2], 2**level, sums[1 - level % 2])
    return sums[1 - level % 2]


@compiled
def _join_lines(halves: Array, length: int, sums: Array) -> None:
    """Make each line from two of half its length, as in Brady's (1998) fast transform."""
    for row in range(len(sums)):
        shift = row % (2 * length)
        lower = halves[row - shift + shift // 2]
        upper = halves[row - shift + length + shift // 2, (shift + 1) // 2 :]
        for x in range(len(upper)):
            sums[row, x] = lower[x] + upper[x]
        for x in range(len(upper), len(lower)):
            sums[row, x] = lower[x]


def _centred(image: Array, line: Line, reach: int) -> Line:
    """Move each end of a line by up to ``reach`` pixels, to where the line is brightest."""
    levels = np.nan_to_num(segment_medians(line.strip(image, reach)))
    levels = np.arcsinh(ndimage.gaussian_filter1d(levels, 1))
    offsets = np.arange(-reach, reach + 0.1, 0.5)
    first, last = np.reshape(np.meshgrid(offsets, offsets), (2, -1))
    total = np.zeros(len(first))
    for number, profile in enumerate(levels):
        across = first + (last - first) * (number + 0.5) / len(levels)
        total += np.interp(across, np.arange(-reach, reach + 1), profile)
    first, last = np.array([first, last])[:, total.argmax()] * 1j * line.span / abs(line.span)
    return Line(line.middle + (first + last) / 2, line.span + last - first)


def _light(image: Array, line: Line, half: int) -> tuple[tuple[Array, Array], Array]:
    """Return the rows and columns within ``half`` of a line, and the light of its trail there."""
    is_known = np.isfinite(line.strip(image, 0)[:, 0])
    places = line.places(half + FLANK_PX)[is_known]
    parts = np.array_split(places, -(-len(places) // CELLS))
    # A running median follows a tumbling satellite and a slightly bent trail, but no star.
    # It is taken along the whole line, since a bright star can hide where the trail goes on.
    model = _running_median(np.concatenate([_cubic(image, part) for part in parts]).T, SEGMENT_PX)
    model -= np.linspace(model[:FLANK_PX].mean(0), model[-FLANK_PX:].mean(0), len(model))
    near = line.places(half + 1, step=0.7, beyond=SEGMENT_PX).round()  # which misses no pixel
    near = near[(near.real % image.shape[1] == near.real) & (near.imag % len(image) == near.imag)]
    y, x = np.divmod(np.unique(near.imag * image.shape[1] + near.real).astype(int), image.shape[1])
    offsets = line.offsets(y, x)
    is_on = np.abs(offsets.imag) < half + 0.01
    along = np.flatnonzero(is_known) - len(is_known) // 2
    rows = np.interp(offsets.real[is_on], along, np.arange(len(along)))
    columns = offsets.imag[is_on] + half + FLANK_PX
    return (y[is_on], x[is_on]), ndimage.map_coordinates(model, [columns, rows], mode="nearest")


def _cubic(image: Array, places: Array) -> Array:
    """Interpolate with a spline that is fitted only near these places. It is zero off the image."""
    yx = np.array([places.imag, places.real])
    low, high = (
        (yx.min((1, 2)).astype(int) - WIDEST_PX).clip(0),
        yx.max((1, 2)).astype(int) + WIDEST_PX,
    )
    near = np.nan_to_num(image[low[0] : high[0], low[1] : high[1]])
    return ndimage.map_coordinates(near, yx - low[:, None, None])


def _half_width(strip: Array) -> int | None:
    """Return the half width of the trail along the middle of a strip, if there is one."""
    levels = segment_medians(strip)
    sides = levels[:, :HALF_WIDTH_PX], levels[:, -HALF_WIDTH_PX:]
    sky = np.fmax(*(segment_medians(side.T)[0] for side in sides))
    ridge = levels[:, HALF_WIDTH_PX - 1 : HALF_WIDTH_PX + 2].mean(1) - sky
    along = extent(ridge * np.sqrt(SEGMENT_PX) / MEDIAN_NOISE, len(strip))
    if not along:
        return None
    profile = segment_medians(strip[along], len(strip[along]))[0]
    profile = np.fmax(profile[HALF_WIDTH_PX:], profile[HALF_WIDTH_PX::-1])
    profile -= np.nanmin(profile)
    # A row of stars has a bright median too, but rises and falls from star to star.
    inner = strip[along][SEGMENT_PX:-SEGMENT_PX]
    inner = ndimage.convolve(inner, np.full((3, 3), 1 / 9))
    ripples = np.abs(inner - _running_median(inner.T, SEGMENT_PX // 4).T)
    is_unusual = ripples > RIPPLE * profile[0] + 1 / 2  # the noise of those means is a third
    unusual = is_unusual.sum(0) / np.isfinite(ripples).sum(0).clip(1)
    is_smooth = unusual[HALF_WIDTH_PX] < np.percentile(unusual, 25) + UNEVEN_SHARE
    noise = MEDIAN_NOISE / np.sqrt(np.isfinite(inner[:, HALF_WIDTH_PX]).sum().clip(1))
    half = int(np.argmin(profile > max(EDGE * profile[0], 2 * noise))) + 1
    is_trail = is_smooth and profile[WIDEST_PX] < WIDEST_LEVEL * profile[0]
    return half if is_trail and half > 1 else None


def _running_median(values: Array, half: int) -> Array:
    """Return the median within ``half`` along the last axis. NaN counts as zero."""
    padded = np.pad(np.nan_to_num(values), [(0, 0), (half, half)], "reflect")
    return np.array([np.sort(sliding_window_view(row, 2 * half + 1))[:, half] for row in padded])
