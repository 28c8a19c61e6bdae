"""First guesses, which assume nothing about the PSF's shape."""

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.moments import fill_masked, windowed_centroids, windowed_moments
from ..._numerics.sampling import Sampler, lanczos
from ..stamps import Stamps
from .band_limit import FIRST_BAND_LIMIT, allowed_grid
from .cosines import cosines
from .estimate import LEAST_WINDOW_PX, Estimate
from .settings import Settings

STACKED_STARS = 150  # enough for a first median
BAND_TIMES_WIDTH = 1.1  # real PSFs have sharper cores than the Gaussian that matches them
WELL_SAMPLED_BAND = 0.7  # the same, where seeing leaves a thousandth of the transform


def first_estimate(stamps: Stamps, settings: Settings) -> Estimate:
    """Centre the stars on their windowed centroids, and take their median as the PSF."""
    data = fill_masked(stamps.data, stamps.usable)
    extent = (data.shape[1] + 1.0, data.shape[2] + 1.0)
    centres = stamps.centres
    width = min(extent) / 6
    for _ in range(2):
        width = _matched_width(_median_star(data, centres, width))
        window = max(width, LEAST_WINDOW_PX)
        reach = 1.5 + window
        centres = windowed_centroids(data, centres, window, reach)
        centres = centres.clip(stamps.centres - reach, stamps.centres + reach)
    band_times_width = max(BAND_TIMES_WIDTH / max(width, 1), WELL_SAMPLED_BAND)
    grid = allowed_grid(extent, min(band_times_width / width, FIRST_BAND_LIMIT), settings)
    return Estimate(
        grid=grid,
        width=width,
        components=grid.adopt(_dct(_median_star(data, centres, width))[None]),
        coefficients=np.ones((len(data), 1)),
        variances=np.zeros((len(data), 1)),
        centres=centres,
        flux=windowed_moments(data, centres, 2 * width).flux,
        sky=np.zeros(len(data)),
    )


def _dct(image: Array) -> Array:
    """Return the orthonormal DCT, without the time that importing `scipy.fft` takes."""
    rows, columns = (cosines(np.arange(n) - (n - 1) / 2, n, n) for n in image.shape)
    return rows.T @ image @ columns


def _matched_width(image: Array) -> float:
    """Sigma of the round Gaussian that best matches an image, found from the outside in."""
    middle = (np.array([image.shape[::-1]]) - 1) / 2
    corner = np.linalg.norm(middle)
    width = corner / 4
    for _ in range(30):
        seen = windowed_moments(image.clip(0)[None], middle, float(width))
        size = seen.size[0] + np.sum((seen.centroid - middle) ** 2)
        width = np.sqrt(np.clip(size, 0.4**2, (corner / 2) ** 2))
    return float(width)


def _median_star(data: Array, centres: Array, width: float) -> Array:
    """Stack the stars on a grid of whole pixels, one larger than a stamp."""
    flux = windowed_moments(data, centres, 2 * width).flux
    # The brighter half is the least noisy, and still holds more sound stars than saturated ones.
    chosen = np.argsort(-flux)[: max(len(flux) // 2, 5)]
    chosen = chosen[:: len(chosen) // STACKED_STARS + 1]
    rows, columns = (
        lanczos(np.arange(size + 1) + centre[:, None] - size + 0.5, size, 2)
        for centre, size in zip(centres[chosen].T[::-1], data.shape[1:], strict=True)
    )
    stars = Sampler(rows, columns).forward(data[chosen])
    return np.median(stars / np.maximum(np.abs(flux[chosen]), 1e-12)[:, None, None], 0)
