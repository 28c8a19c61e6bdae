"""Raw frames of colour cameras, whose 2 x 2 filters give four sub-lattices their own response.

The pixels decide, not ``BAYERPAT``: many raw frames lack the card, and many that were binned,
flipped or interpolated keep it. Arrays over the sub-lattices are ``[y parity, x parity]``.
"""

from dataclasses import replace

import numpy as np
from astropy.stats import mad_std

from .._base.compiled import compiled
from .._base.errors import warn
from .._base.limits import MIN_STARS
from .._io.image import Image
from .._numerics.arrays import Array
from .._numerics.moments import windowed_centroids
from .._numerics.profiles import radii
from .._numerics.robust import CLIP_ROUNDS, MAD_TO_SIGMA, PEAK_SIGMA, PRESENT_SIGMA
from .averages import medians
from .cosmic_rays import MIN_WING
from .cutouts import light_around
from .mesh import enlarge, tiles
from .sky import SMALLEST, subtract_sky, without_padding

TILE_PX = 32  # each tile offers its brightest source. Also the side of a stamp, and of a sky cell
MOST_SOURCES = 200  # bounds the time
SOURCES_FOR_PHASES = 12  # from here on, the sources' sub-pixel phases are fitted
WINDOW_PX = 2.5  # wide enough to weigh the sub-lattices alike, wherever it is centred
MIN_SNR = 15.0  # each colour then has a quarter of the pixels, and 7 sigma
SKY_SAMPLES = 48  # a side: 2,304 patches give each sky to 3% of the noise
LEAST_SKY_CONTRAST = 0.3  # of the noise; less adds under 5% to it
LEAST_RESPONSE_CONTRAST = 0.04  # a weaker pattern changes a PSF by less than its noise
LEAST_RESPONSE = 0.05  # of green's; below this a sub-lattice is blind, as behind a narrow filter


def flatten_bayer(image: Image) -> Image:
    """Put a raw colour frame on the sky and the response of its green pixels.

    No pixel is mixed with another, and the error map holds each colour's own noise. The responses
    are those to the field's typical star. Any other image is returned as it is.
    """
    if min(image.data.shape) < 2 * TILE_PX:
        return image
    light, xy = _bright_sources(image)
    has_sources = len(light) >= MIN_STARS
    response, uncertainty = _response(light, xy) if has_sources else (np.ones((2, 2)), np.inf)
    least = max(LEAST_RESPONSE_CONTRAST, PEAK_SIGMA * uncertainty)
    pattern = response if _is_bayer(response, least) else _bayer_sky(image.data)
    if pattern is None:
        return image
    if not has_sources:
        warn(
            f"{image.name} is a raw Bayer frame with too few stars to compare its colours, so "
            "only their skies were levelled. Divide it by a flat field, or bin it 2 x 2."
        )
    is_green = _greens(pattern)
    return _flattened(image, response / response[is_green].mean(), is_green)


def _flattened(image: Image, response: Array, is_green: Array) -> Image:
    """Return the image with each sub-lattice less its own sky, over its response."""
    raw = without_padding(image.data)
    data = np.full_like(raw, np.nan)
    error = np.zeros_like(raw)
    headroom, greens = [], []
    for colour in map(tuple, np.argwhere(response > LEAST_RESPONSE)):
        pixels = np.s_[colour[0] :: 2, colour[1] :: 2]
        stated = None if image.error is None else image.error[pixels]
        plane = subtract_sky(replace(image, data=raw[pixels], error=stated), TILE_PX)
        light = plane.pixels - enlarge(plane.sky, plane.shape, extrapolate=True)
        sigma = enlarge(plane.noise, plane.shape)
        sigma = sigma if stated is None else plane.stated_or(sigma, stated)
        if image.gain and not image.error_has_photons:
            sigma = np.hypot(sigma, np.sqrt(light.clip(0) / image.gain))
        data[pixels] = light / response[colour]
        error[pixels] = np.nan_to_num(sigma) / response[colour]
        headroom.append(((image.saturation or np.inf) - plane.level) / response[colour])
        greens += [plane] if is_green[colour] else []
    for green in greens:
        data += enlarge(green.sky / len(greens), raw.shape, extrapolate=True)
    level = np.mean([green.level for green in greens])
    responses = " ".join(f"{value:.2f}" for value in response.ravel())
    return replace(
        image,
        data=data,
        error=error,
        error_is_relative=False,
        saturation=image.saturation and float(level + min(headroom)),
        notes=(*image.notes, f"raw Bayer frame scaled to green from responses {responses}"),
    )


def _greens(values: Array) -> Array:
    """Return which sub-lattices are the diagonal whose two values agree better."""
    main = np.eye(2, dtype=bool)
    return main if np.ptp(values[main]) < np.ptp(values[~main]) else ~main


def _is_bayer(values: Array, least_contrast: float) -> bool:
    """Whether one diagonal agrees and the other stands apart, unlike odd and even columns."""
    greens = values[_greens(values)]
    contrast = np.abs(values - greens.mean()).max()
    return bool(contrast > max(least_contrast, 3 * np.ptp(greens)))


def _parities(xy: Array, half: int) -> tuple[Array, Array]:
    """Return which rows, and which columns, of stamps are even and odd: ``[stamp, 2, pixel]``."""
    x, y = (xy.T[..., None, None] + np.arange(-half, half + 1)) % 2 == np.arange(2)[:, None]
    return y * 1.0, x * 1.0


def _bayer_sky(data: Array) -> Array | None:
    """Return the sub-lattices' offsets from the mean sky, if they show the pattern."""
    ys, xs = (np.unique(tiles(length, SKY_SAMPLES, 5)[0]) + 2 for length in data.shape)
    xy = np.dstack(np.meshgrid(xs, ys)).reshape(-1, 2)
    # Each sub-lattice is interpolated to the patch's middle, so a smooth sky gives no contrast.
    rows, columns = (parity * [1, 4, 6, 4, 1] / 8 for parity in _parities(xy, 2))
    levels = rows @ light_around(data, xy, 2) @ columns.swapaxes(1, 2)
    levels = levels[np.isfinite(levels).all((1, 2)) & levels.any((1, 2))]
    if len(levels) < SKY_SAMPLES:
        return None
    offsets = levels - levels.mean((1, 2), keepdims=True)
    noise = 2 * mad_std(offsets, axis=0).max()  # the interpolation halves it
    least = noise * max(LEAST_SKY_CONTRAST, PEAK_SIGMA / np.sqrt(len(levels)))
    rounding = 1e-5 * np.abs(levels).max()
    typical = np.median(offsets, 0)
    return typical if _is_bayer(typical, max(least, rounding)) else None


def _response(light: Array, xy: Array) -> tuple[Array, float]:
    """Return the sub-lattices' responses to these sources, of unit mean, and their uncertainty."""
    response = np.ones((2, 2))
    half = TILE_PX // 2
    rows, columns = _parities(xy, half)
    centres = np.full(xy.shape, float(half))
    for _ in range(CLIP_ROUNDS):
        flat = light * (rows.swapaxes(1, 2) @ (1 / response.clip(LEAST_RESPONSE)) @ columns)
        centres = windowed_centroids(flat, centres, WINDOW_PX, TILE_PX / 8, steps=3)
        dx, dy = (np.arange(2 * half + 1) - centres.T[..., None, None]) / WINDOW_PX
        sums = (
            (rows * np.exp(-(dy**2) / 2)) @ flat @ (columns * np.exp(-(dx**2) / 2)).swapaxes(1, 2)
        )
        sums = np.abs(sums).reshape(-1, 4) + SMALLEST
        shares, uncertainty = _typical_shares(sums, xy - half + centres)
        response = response.clip(LEAST_RESPONSE) * shares.reshape(2, 2)
        response /= response.mean()
        if np.ptp(shares) < LEAST_RESPONSE_CONTRAST / 2:
            break
    return response, uncertainty


def _typical_shares(sums: Array, centres: Array) -> tuple[Array, float]:
    """Average each sub-lattice's share of the sources' light, with the uncertainty of that.

    A sharp star favours the pixel under it. Unless the stars' phases let that be fitted, it could
    mimic any pattern, and the uncertainty is infinite.
    """
    flux = sums.mean(1, keepdims=True)
    shares = sums / flux
    weights = np.minimum(flux / np.median(flux), 2)  # or the colour of one star would decide
    x, y = np.cos(np.pi * centres).T
    design = np.c_[np.ones(len(x)), x, y, x * y]
    spread = mad_std(design[weights[:, 0] >= 1, 1:3], axis=0)  # noise alone spreads the fainter
    has_phases = len(shares) >= SOURCES_FOR_PHASES and spread.min() > 0.3
    design = design if has_phases else design[:, :1]
    residuals = shares - np.median(shares, 0)
    for _ in range(CLIP_ROUNDS):
        distance = np.linalg.norm(residuals * weights, axis=1)
        kept = distance <= 3 * np.median(distance)
        fit = np.linalg.lstsq((design * weights)[kept], (shares * weights)[kept], rcond=1e-3)[0]
        residuals = shares - design @ fit
    uncertainty = residuals[kept].std(0).max() / np.sqrt(kept.sum())
    small_sample = 1 + (2 * SOURCES_FOR_PHASES / kept.sum()) ** 2  # its scatter can be anything
    return fit[0], uncertainty * small_sample if has_phases else np.inf


def _bright_sources(image: Image) -> tuple[Array, Array]:
    """Return stamps of bright, unclipped sources, less each colour's sky, and their places."""
    half = TILE_PX // 2
    xy = _brightest_of_tiles(image.data)
    stamps = light_around(image.data, xy, half)
    rows, columns = _parities(xy, half)
    y, x = np.nonzero(np.pad(np.zeros((2 * half - 3,) * 2), 2, constant_values=1))  # the border
    is_colour = (rows > 0)[:, :, None, y] & (columns > 0)[:, None, :, x]
    sky = np.nan_to_num(medians(np.where(is_colour, stamps[:, None, None, y, x], np.nan)))
    light = stamps - rows.swapaxes(1, 2) @ sky @ columns
    core = np.s_[:, half - 3 : half + 4, half - 3 : half + 4]
    noise = MAD_TO_SIGMA * medians(np.abs(light[:, y, x]).ravel())
    usable = light[core].mean((1, 2)) * light[core].shape[1] > MIN_SNR * noise
    # A cosmic ray would seem to confirm any responses. It lights few pixels.
    near = np.sort(light[core][:, radii((7, 7)) <= 2])
    usable &= near[:, -5] > MIN_WING * near[:, -1] + PRESENT_SIGMA * noise
    peaks = stamps[core].max((1, 2))
    # Clipping evens the colours out, and a raw frame seldom says where it sets in.
    ceiling = min(image.saturation or np.inf, peaks[usable].max(initial=0))
    unclipped = usable & (peaks < ceiling - 0.05 * (ceiling - sky.max((1, 2))))
    kept = unclipped if unclipped.sum() >= MIN_STARS else usable
    return np.nan_to_num(light[kept]), xy[kept]


def _brightest_of_tiles(data: Array) -> Array:
    """Return the (x, y) of the pixels that stand highest above their tiles."""
    inner = data[1:-1, 1:-1]
    (ys, height), (xs, width) = (tiles(n, n // TILE_PX, TILE_PX) for n in inner.shape)
    found = np.zeros((len(ys) * len(xs), 3))
    _search_tiles(data, ys + 1, height, xs + 1, width, found)
    return found[np.argsort(-found[:, 2])[:MOST_SOURCES], :2].astype(int)


@compiled
def _search_tiles(data: Array, ys: Array, height: int, xs: Array, width: int, found: Array) -> None:
    """Find each tile's x, y and height. No pixel counts for more than the best beside it."""
    for tile in range(len(found)):
        top, left = ys[tile // len(xs)], xs[tile % len(xs)]
        best, total, count = -np.inf, 0.0, 0
        for y in range(top, top + height):
            row, higher = data[y, left : left + width], 0
            for x in range(width):  # without branches, this takes many pixels at a time
                total += row[x] if row[x] == row[x] else 0
                count += row[x] == row[x]
                higher += row[x] > best
            for x in range(left, left + width * min(higher, 1)):
                if data[y, x] > best:
                    beside = max(data[y - 1, x], data[y + 1, x], data[y, x - 1], data[y, x + 1])
                    # Of a pair, the brighter wins.
                    score = min(data[y, x], 0.999 * beside + 0.001 * data[y, x])
                    is_nan = np.isnan(
                        data[y - 1, x] + data[y + 1, x] + data[y, x - 1] + data[y, x + 1]
                    )
                    if score > best and not is_nan:
                        best, found[tile, 0], found[tile, 1] = score, x, y
        found[tile, 2] = best - total / count
