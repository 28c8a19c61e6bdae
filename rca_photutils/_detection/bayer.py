"""Raw frames of colour cameras, whose 2 x 2 filters give four sub-lattices their own response.

The pixels decide, not ``BAYERPAT``: many raw frames lack the card, and many that were binned,
flipped or interpolated keep it. Arrays over the sub-lattices are ``[y parity, x parity]``.
"""

from dataclasses import replace

import numpy as np
from astropy.stats import mad_std

from .._base.errors import warn
from .._base.limits import MIN_STARS
from .._io.image import Image
from .._numerics.arrays import Array
from .._numerics.moments import window_weights, windowed_centroids
from .._numerics.robust import CLIP_ROUNDS, MAD_TO_SIGMA, PEAK_SIGMA
from .cutouts import border_median, light_around
from .sky import SMALLEST, sky_under_stars, subtract_sky, without_padding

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
    light = _bright_sources(image)
    has_sources = len(light) >= MIN_STARS
    response, uncertainty = _response(light) if has_sources else (np.ones((2, 2)), np.inf)
    least = max(LEAST_RESPONSE_CONTRAST, PEAK_SIGMA * uncertainty)
    if not (_is_bayer(response, least) or _has_bayer_sky(image.data)):
        return image
    if not has_sources:
        warn(
            f"{image.name} is a raw Bayer frame with too few stars to compare its colours, so "
            "only their skies were levelled. Divide it by a flat field, or bin it 2 x 2."
        )
    return _flattened(image, response / response[_greens(response)].mean())


def _flattened(image: Image, response: Array) -> Image:
    """Return the image with each sub-lattice less its own sky, over its response."""
    raw = without_padding(image.data)
    data = np.full_like(raw, np.nan)
    error = np.zeros_like(raw)
    headroom = []
    for colour in map(tuple, np.argwhere(response > LEAST_RESPONSE)):
        pixels = np.s_[colour[0] :: 2, colour[1] :: 2]
        stated = None if image.error is None else image.error[pixels]
        plane = subtract_sky(replace(image, data=raw[pixels], error=stated), TILE_PX)
        sigma = plane.error
        if image.gain and not image.error_has_photons:
            sigma = np.hypot(sigma, np.sqrt(plane.data.clip(0) / image.gain))
        data[pixels] = plane.data / response[colour]
        error[pixels] = np.nan_to_num(sigma) / response[colour]
        headroom.append(((image.saturation or np.inf) - plane.level) / response[colour])
    y, x = np.argwhere(_greens(response))[0]
    green = sky_under_stars(raw[y::2, x::2], TILE_PX)
    sky = np.pad(green, (0, 1), "edge").repeat(2, 0).repeat(2, 1)
    data += sky[: raw.shape[0], : raw.shape[1]]
    responses = " ".join(f"{value:.2f}" for value in response.ravel())
    return replace(
        image,
        data=data,
        error=error,
        error_is_relative=False,
        saturation=image.saturation and float(np.median(green) + min(headroom)),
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


def _sub_lattices(stamps: Array) -> Array:
    """Split even stamps ``[stamp, y, x]`` into ``[stamp, y parity, x parity, y, x]``."""
    half = stamps.shape[1] // 2
    return stamps.reshape(len(stamps), half, 2, half, 2).transpose(0, 2, 4, 1, 3)


def _even_stamps(data: Array, xy: Array, side: int) -> Array:
    """Cut squares that start on an even pixel, if ``side`` is a multiple of four."""
    return light_around(data, xy // 2 * 2, side // 2)[:, :-1, :-1]


def _has_bayer_sky(data: Array) -> bool:
    rows, columns = (np.unique(np.linspace(2, n - 3, SKY_SAMPLES).astype(int)) for n in data.shape)
    patches = _even_stamps(data, np.dstack(np.meshgrid(columns, rows)).reshape(-1, 2), 4)
    # Each sub-lattice is interpolated to the patch's middle, so a smooth sky gives no contrast.
    binomial = np.array([1, 3, 3, 1]) / 4
    levels = _sub_lattices(patches * np.outer(binomial, binomial)).sum((3, 4))
    levels = levels[np.isfinite(levels).all((1, 2)) & levels.any((1, 2))]
    if len(levels) < SKY_SAMPLES:
        return False
    offsets = levels - levels.mean((1, 2), keepdims=True)
    noise = 2 * mad_std(offsets, axis=0).max()  # the interpolation halves it
    least = noise * max(LEAST_SKY_CONTRAST, PEAK_SIGMA / np.sqrt(len(levels)))
    rounding = 1e-5 * np.abs(levels).max()
    return _is_bayer(np.median(offsets, 0), max(least, rounding))


def _response(light: Array) -> tuple[Array, float]:
    """Return the sub-lattices' responses to these sources, of unit mean, and their uncertainty."""
    response = np.ones((2, 2))
    centres = np.full((len(light), 2), TILE_PX / 2)
    for _ in range(CLIP_ROUNDS):
        flat = light / np.tile(response.clip(LEAST_RESPONSE), (TILE_PX // 2,) * 2)
        centres = windowed_centroids(flat, centres, WINDOW_PX, TILE_PX / 8, steps=3)
        window = window_weights(flat.shape, centres, WINDOW_PX**2 * np.eye(2))
        sums = _sub_lattices(flat * window).sum((3, 4)).reshape(-1, 4)
        shares, uncertainty = _typical_shares(np.abs(sums) + SMALLEST, centres)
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
    has_phases = len(shares) >= SOURCES_FOR_PHASES and min(mad_std(x), mad_std(y)) > 0.3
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


def _bright_sources(image: Image) -> Array:
    """Return even stamps of bright, unclipped sources, each sub-lattice less its own sky."""
    stamps = _even_stamps(image.data, _brightest_of_tiles(image.data), TILE_PX)
    planes = _sub_lattices(stamps)
    sky = border_median(planes.reshape(-1, *planes.shape[3:])).reshape(-1, 2, 2)
    light = stamps - np.tile(sky, (TILE_PX // 2,) * 2)
    core = np.s_[:, TILE_PX // 2 - 3 : TILE_PX // 2 + 4, TILE_PX // 2 - 3 : TILE_PX // 2 + 4]
    noise = MAD_TO_SIGMA * np.median(np.abs(np.nan_to_num(light[:, :2])))
    usable = light[core].mean((1, 2)) * light[core].shape[1] > MIN_SNR * noise
    peaks = stamps[core].max((1, 2))
    # Clipping evens the colours out, and a raw frame seldom says where it sets in.
    ceiling = min(image.saturation or np.inf, peaks[usable].max(initial=0))
    unclipped = usable & (peaks < ceiling - 0.05 * (ceiling - sky.max((1, 2))))
    return np.nan_to_num(light[unclipped if unclipped.sum() >= MIN_STARS else usable])


def _brightest_of_tiles(data: Array) -> Array:
    """Return the (x, y) of the pixels that stand highest above their tiles."""
    rows, columns = np.array(data.shape) // TILE_PX
    strips = data[: rows * TILE_PX, : columns * TILE_PX].reshape(rows, TILE_PX // 2, 2, -1)
    # The lower of two pixels is no hot pixel.
    tops = np.array([np.fmax.reduce(np.minimum(s[:, 0], s[:, 1])) for s in strips])
    tops = np.nan_to_num(tops.reshape(-1, TILE_PX))
    tiles = np.argsort(np.median(tops, 1) - tops.max(1))[:MOST_SOURCES]
    row = tiles // columns
    x = tiles % columns * TILE_PX + tops[tiles].argmax(1)
    y = row * TILE_PX + 2 * np.nan_to_num(strips[row, :, :, x].min(2)).argmax(1)
    return np.c_[x, y]
