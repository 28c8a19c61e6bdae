"""The weights of the data: inverse variances from a fitted noise model, lowered for outliers."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from ..._numerics.arrays import REAL, TINY, Array
from ..._numerics.robust import CLIP_SIGMA, PRESENT_SIGMA, median
from ..._numerics.sampling import offsets
from ..stamps import Stamps
from .estimate import Estimate, Linearisation
from .settings import Settings

SAMPLE = 12_000  # faint pixels, and as many bright ones, give the noise to about 1%
NOISE_STARS = 300  # at most, from which they are taken,
LEAST_SAMPLED = 30  # and about this many at least
FIRST_MODEL_ERROR = 0.1  # of a star's light: about as much as real PSFs vary
PRECISION = 3e-5  # of a star's peak; single precision cannot fit more closely
LEAST_SEEN = 0.05  # of the PSF's energy on usable pixels; with less, only the wings are seen
PIXEL_LIMIT = 12.0  # squared sigmas at which a pixel loses weight; noise passes it once in 2,000
SHARED_MISFIT = 2.0  # times the usual chi-square, which the median of good stars stays below
STAR_STEEPNESS = 3  # a star at about twice the limit keeps a tenth of its weight
MOST_MODEL_ERROR = 0.05  # of a star's light, that counts as noise; measured on fields of 30 stars
HALO_WIDTHS = 8.0  # beyond this radius, the model's error falls with the light; measured
FALLING = 0.9  # while the cores' variance falls by this factor, weaker components can appear
LATE = 20  # iterations after which the noise is fixed, since it and a wrong model can oscillate


@dataclass(frozen=True)
class Noise:
    """``variance = a * input variance + b * model + c * model**2``."""

    a: float
    b: float = 0.0
    c: float = 0.0

    def variance(self, input_variance: Array, light: Array, peak: Array) -> Array:
        """Evaluate for stamps, given their model's positive part and its ``peak``."""
        floor = (PRECISION * peak) ** 2 + 1e-14
        return self.a * input_variance + (self.b + self.c * light) * light + floor


def learn_noise(
    residual: Array, input_variance: Array, light: Array, usable: Array, last: Noise | None
) -> Noise:
    """Fit the noise model to the squared residuals, by reweighted least squares."""
    bright = usable & (light > 0.02 * light.max((1, 2), keepdims=True))
    # The sample is of whole stars, so that it does not change when the image is turned.
    shares = np.zeros(usable.shape, REAL)
    for group in (bright, usable & ~bright):
        step = min(int(group.sum()) // SAMPLE, len(group) // LEAST_SAMPLED) + 1
        shares[::step][group[::step]] = min(1, SAMPLE / max(int(group[::step].sum()), 1))
    sample = np.flatnonzero(shares)
    if not sample.size:
        return last or Noise(1)
    squared = residual.take(sample).astype(float) ** 2
    light = light.take(sample).astype(float)
    # Only the core may set the last term. A wide halo, not yet fitted, would pass for noise.
    terms = np.stack([input_variance.take(sample), light, light**2 * bright.take(sample)])
    last = last or Noise(float(median(squared / terms[0])), 0, FIRST_MODEL_ERROR**2)
    factors = np.array([last.a, last.b, last.c])
    floor = (PRECISION * median(light)) ** 2 + 1e-14
    for _ in range(3):
        variance = factors @ terms + floor
        design = terms / variance
        target = np.minimum(squared / variance, CLIP_SIGMA**2)
        weighted = design * shares.take(sample)
        factors = _non_negative_solution(weighted @ design.T, weighted @ target)
    return Noise(*map(float, factors))


def _non_negative_solution(normal: Array, rhs: Array) -> Array:
    """Try every set of terms, which is quicker for three than importing SciPy's solver."""
    scale = 1 / (np.sqrt(np.diag(normal)) + 1e-30)
    scales = scale * np.array(list(product([0, 1], repeat=len(rhs))))
    normals = normal * scales[:, :, None] * scales[:, None] + 1e-9 * np.eye(len(rhs))
    solutions = scales * np.linalg.solve(normals, (scales * rhs)[..., None])[..., 0]
    allowed = solutions[(solutions >= 0).all(1)]
    return allowed[(allowed @ rhs).argmax()]


@dataclass(frozen=True)
class Weights:
    """How much each pixel and each star counts, and why."""

    noise: Noise
    pixels: Array  # [star, pixel]: inverse variance, times the pixel's robust weight
    robust: Array  # that weight alone, zero to one
    stars: Array  # robust weight, zero to one
    chi2: Array  # [star], per pixel
    outliers: Array  # [star], number of pixels that lost most of their weight
    masked: Array  # [star]; too little of it is seen
    faint: Array  # [star]
    core_variance: float  # of a typical star, relative to its light squared
    improving: bool  # that variance is still falling


def weigh(
    stamps: Stamps,
    estimate: Estimate,
    linear: Linearisation,
    last: Weights | None,
    iteration: int,
    settings: Settings,
    neighbours: Array,
) -> Weights:
    """Learn the noise from the residuals, and find the pixels and the stars that stand out.

    ``neighbours`` is ``[star, neighbour]``: the nearest stars of the same frame.
    """
    count, *shape = stamps.data.shape
    on_grid = _on_grid(estimate, stamps.data.shape)
    noise = last.noise if last else None
    if not noise or iteration < LATE:
        inliers = np.flatnonzero(last.stars > 0.5) if last else np.arange(count)
        some = inliers[:: len(inliers) // NOISE_STARS + 1]
        light, usable = linear.light(estimate.flux, some), stamps.usable[some] & on_grid[some]
        noise = learn_noise(linear.residual[some], stamps.variance(some), light, usable, noise)
    # Variation that is not yet fitted looks like model error. If all of that counted as noise,
    # the variation would never be detected.
    assumed = replace(noise, c=min(settings.model_error_share * noise.c, MOST_MODEL_ERROR**2))
    wings = assumed.c * (settings.wing_error * _envelope(estimate, stamps.data.shape)) ** 2
    allowance = _allowance(estimate)

    pixels, robust = np.empty((2, count, *shape), REAL)
    seen, snr_squared, core_chi2, relative, chi2 = np.empty((5, count))
    for stars, _ in linear.batches:
        residual, light = linear.residual[stars], linear.light(estimate.flux, stars)
        usable, stated = stamps.usable[stars] & on_grid[stars], stamps.variance(stars)
        peak = light.max((1, 2), keepdims=True)
        variance = noise.variance(stated, light, peak)
        pixels[stars] = usable / (assumed.variance(stated, light, peak) + wings * peak**2)
        residual, core = usable * residual, usable * light
        robust[stars] = deviates = residual / np.sqrt(variance + allowance[stars] * peak * light)
        seen[stars] = _dot(core, light) / (_dot(light, light) + TINY)
        snr_squared[stars] = _dot(core, light / variance)
        core_chi2[stars] = _dot(core, deviates**2) / (core.sum((1, 2)) + TINY)
        relative[stars] = _dot(core, variance) / (_dot(core, light**2) + TINY)
        chi2[stars] = _dot(residual, residual / variance) / usable.sum((1, 2)).clip(1)

    masked = seen <= LEAST_SEEN
    faint = (snr_squared < PRESENT_SIGMA**2) | (estimate.flux <= 0)
    sound = ~(masked | faint)
    among = sound if sound.any() else ~sound
    # A misfit that a star's neighbours share is the model's fault, as beyond a coadd's seam.
    shared = np.median(core_chi2[neighbours], 1) / (np.median(core_chi2[among]) + TINY)
    excused = np.maximum(shared / SHARED_MISFIT, 1).astype(REAL)
    outliers = np.empty(count, int)
    for stars, _ in linear.batches:
        kept = pixel_weights(
            robust[stars] / np.sqrt(excused[stars, None, None]), stamps.correlation
        )
        usable = pixels[stars] > 0
        robust[stars] = usable * kept
        pixels[stars] *= kept / stamps.correlation
        outliers[stars] = (usable & (kept < 0.25)).sum((1, 2))
    core_variance = float(np.exp(np.log(relative[among] + TINY).mean()))
    return Weights(
        noise=noise,
        pixels=pixels.reshape(count, -1),
        robust=robust.reshape(count, -1),
        stars=among * star_weights(core_chi2 / excused, among),
        chi2=chi2,
        outliers=outliers,
        masked=masked,
        faint=faint,
        core_variance=core_variance,
        improving=not last or core_variance < FALLING * last.core_variance,
    )


def pixel_weights(deviates: Array, correlation: float = 1.0) -> Array:
    """Weights up to one that fall for a pixel that is far off, alone or with its neighbours."""
    rows, columns = (_binomial_filter(size) for size in deviates.shape[1:])
    patch = rows @ (deviates.clip(-6, 6).reshape(-1, len(columns)) @ columns.T).reshape(
        deviates.shape
    )
    excess = np.maximum(deviates**2, patch**2 / correlation) / PIXEL_LIMIT
    return (1 / np.maximum(excess, 1)) ** 2


def star_weights(chi2: Array, among: Array) -> Array:
    """Weights up to one that fall for a star whose chi-square stands out from ``among``'s."""
    logs = np.log(chi2 + 1e-30)
    # The spread is that of the lower half, because the outliers are all in the upper half.
    low, middle = np.percentile(logs[among], [16, 50])
    limit = middle + CLIP_SIGMA * (middle - low)
    return np.exp(-STAR_STEEPNESS * np.maximum(logs - limit, 0))


def _allowance(estimate: Estimate) -> Array:
    """Return the squared relative error of each star's PSF that is to be expected.

    The model is less accurate where the PSF differs most from its mean. A star there should not
    be rejected for that. Measured: without this, fields of 30 stars err 12% more.
    """
    power = (estimate.components**2).sum((1, 2))
    squared = 2 * estimate.variances + (0.06 * estimate.coefficients) ** 2
    return (squared[:, 1:] @ power[1:] / (power[0] + 1e-30)).astype(REAL)[:, None, None]


def _envelope(estimate: Estimate, shape: tuple[int, ...]) -> Array:
    """Return ``[y, x]``: one near the core, and then falling as a diffraction halo does."""
    (dy,), (dx,) = offsets(np.median(estimate.centres, 0)[None], shape)
    radius = np.hypot.outer(dy, dx) / (HALO_WIDTHS * estimate.window_px)
    return (1 / (1 + radius**3)).astype(REAL)


def _on_grid(estimate: Estimate, shape: tuple[int, ...]) -> Array:
    dy, dx = offsets(estimate.centres, shape)
    height, width = estimate.grid.extent
    return (abs(dy) <= height / 2)[..., None] & (abs(dx) <= width / 2)[:, None]


def _dot(stamps: Array, others: Array) -> Array:
    return np.einsum("nyx,nyx->n", stamps, others).astype(float)


@cache
def _binomial_filter(size: int) -> Array:
    """Return a filter that leaves white noise at unit variance."""
    matrix = 2 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).astype(REAL)
