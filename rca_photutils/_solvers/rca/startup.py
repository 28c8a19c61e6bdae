"""Where the fit starts: from the median star, or from a PSF that is expected."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import REAL, Array
from ..._numerics.moments import fill_masked, windowed_centroids, windowed_moments
from ..._numerics.robust import median
from ..._numerics.sampling import Sampler, lanczos
from ..stamps import Stamps
from .band_limit import FIRST_BAND_LIMIT, allowed_grid
from .cosines import cosines
from .estimate import LEAST_WINDOW_PX, Estimate
from .settings import Settings

# The first band limit times the PSF's sigma. Seeing leaves a thousandth of its transform at the
# lower value. Undersampled PSFs need the higher: measured, their errors rise up to 50% without it.
BAND_TIMES_WIDTH = 1.1
WELL_SAMPLED_BAND = 0.7
SETTLED_WIDTH = 0.002  # its relative step, which is about as large as the error that is left
STACKED = 100  # stars at most; the first iteration uses all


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
    """Return the orthonormal DCT. Importing `scipy.fft` would take longer."""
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
        last, width = width, np.sqrt(np.clip(size, 0.4**2, (corner / 2) ** 2))
        if abs(width / last - 1) < SETTLED_WIDTH:
            break
    return float(width)


def _median_star(data: Array, centres: Array, width: float) -> Array:
    """Stack the stars on a grid of whole pixels, one larger than a stamp."""
    flux = windowed_moments(data, centres, 2 * width).flux
    # The brighter half is the least noisy, and still holds more sound stars than saturated ones.
    chosen = np.argsort(-flux)[: max(len(flux) // 2, 5) : len(flux) // (2 * STACKED) + 1]
    rows, columns = (
        lanczos(np.arange(size + 1) + centre[:, None] - size + 0.5, size, 2)
        for centre, size in zip(centres[chosen].T[::-1], data.shape[1:], strict=True)
    )
    stars = Sampler(rows, columns).forward(data[chosen])
    return median(stars.T / np.maximum(np.abs(flux[chosen]), 1e-12)).T


@dataclass(frozen=True)
class Expectation:
    """The fit starts here, and its mean PSF is shrunk towards this one instead of towards zero."""

    image: Callable[[Array, Array], Array]  # at offsets along y and along x, in pixels
    band_limit: float
    centres: Array
    flux: Array

    def components(self, estimate: Estimate) -> Array:
        """Return the prior's mean, laid out as the components of ``estimate``."""
        grid = estimate.grid
        cell = np.sqrt(np.prod(grid.extent) / np.prod(grid.shape))
        mean = np.zeros_like(estimate.components)
        mean[0] = grid.band * grid.to_dct((cell * self.image(*grid.axes)).astype(REAL))
        return mean

    def start(self, guess: Estimate, settings: Settings) -> Estimate:
        """Replace a first guess that assumed nothing."""
        grid = allowed_grid(guess.grid.extent, self.band_limit, settings)
        guess = replace(guess, grid=grid, components=grid.adopt(guess.components))
        return replace(
            guess, components=self.components(guess), centres=self.centres, flux=self.flux
        )
