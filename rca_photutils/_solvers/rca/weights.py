"""The weights of the data term: inverse variances, lowered for outlying pixels and stars."""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import REAL, Array
from ..._numerics.sampling import offsets
from ..stamps import Stamps
from .estimate import Estimate
from .linearisation import Linearisation
from .noise import CHI2_MEDIAN, Noise, learn_noise
from .settings import Settings

LEAST_SNR = 3.0
LEAST_SEEN = 0.05  # share of the PSF's energy that must fall on usable pixels
PIXEL_LIMIT = 12.0  # squared sigmas at which a pixel starts to lose weight
STAR_SIGMAS = 3.0  # the same for a star's chi-square, among those of all stars
LEAST_EXCESS = 1.5  # over the median chi-square, however alike the stars are
STAR_STEEPNESS = 3  # a star at about twice the limit keeps a tenth of its weight
MOST_MODEL_ERROR = 0.05  # of a star's light, that is taken for noise
FALLING = 0.9  # while the cores' variance falls by this factor, weaker components come into view
LATE = 20  # iterations until the noise is fixed, or it and a wrong model chase each other


@dataclass(frozen=True)
class Weights:
    """How much each pixel and each star counts, and why."""

    noise: Noise
    pixels: Array  # [star, pixel]: inverse variance, times the pixel's robust weight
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
) -> Weights:
    """Learn the noise from the residuals, and find the pixels and the stars that stand out."""
    residual = linear.residual
    light = np.maximum(linear.model, 0)
    peak = light.max((1, 2), keepdims=True)
    usable = stamps.usable & _on_grid(estimate, residual.shape)
    if not settings.learn_noise:
        noise = Noise(float(np.median(residual**2 / stamps.variance)) / CHI2_MEDIAN)
    elif last and iteration >= LATE:
        noise = last.noise
    else:
        inliers = usable & (last.stars > 0.5)[:, None, None] if last else usable
        guess = last.noise if last else None
        noise = learn_noise(residual, stamps.variance, light, inliers, guess)
    variance = noise.variance(stamps.variance, light)

    allowed = variance + settings.allowance * _allowance(estimate) * peak * light
    deviates = usable * residual / np.sqrt(allowed)
    robust = usable * pixel_weights(deviates / settings.outlier_scale)
    core = usable * light
    masked = _dot(core, light) <= LEAST_SEEN * _dot(light, light)
    faint = (_dot(core, light / variance) < LEAST_SNR**2) | (estimate.flux <= 0)
    sound = ~(masked | faint)
    among = sound if sound.any() else ~sound
    core_chi2 = _dot(core, deviates**2) / (core.sum((1, 2)) + 1e-30)

    relative = _dot(core, variance) / (_dot(core, light**2) + 1e-30)
    core_variance = float(np.exp(np.log(relative[among] + 1e-30).mean()))

    # Variation that is not yet fitted looks like model error. As noise, it would hide itself.
    assumed = replace(noise, c=min(settings.model_error_share * noise.c, MOST_MODEL_ERROR**2))
    wings = assumed.c * (settings.wing_error * peak) ** 2
    return Weights(
        noise=noise,
        pixels=(robust / (assumed.variance(stamps.variance, light) + wings)).reshape(len(core), -1),
        stars=among * star_weights(core_chi2 ** (1 / settings.outlier_scale), among),
        chi2=_dot(usable * residual, residual / variance) / usable.sum((1, 2)).clip(1),
        outliers=(usable & (robust < 0.25)).sum((1, 2)),
        masked=masked,
        faint=faint,
        core_variance=core_variance,
        improving=not last or core_variance < FALLING * last.core_variance,
    )


def pixel_weights(deviates: Array) -> Array:
    """Weights up to one that fall for a pixel that is far off, alone or with its neighbours."""
    rows, columns = (_binomial_filter(size) for size in deviates.shape[1:])
    patch = rows @ deviates.clip(-6, 6) @ columns.T
    excess = np.maximum(deviates**2, patch**2) / PIXEL_LIMIT
    return 1 / np.maximum(excess, 1) ** 2


def star_weights(chi2: Array, among: Array) -> Array:
    """Weights up to one that fall for a star whose chi-square stands out from ``among``'s."""
    logs = np.log(chi2 + 1e-30)
    # The lower half's spread, because outliers fill only the upper.
    low, middle = np.percentile(logs[among], [16, 50])
    limit = middle + max(STAR_SIGMAS * (middle - low), np.log(LEAST_EXCESS))
    return np.exp(-STAR_STEEPNESS * np.maximum(logs - limit, 0))


def _allowance(estimate: Estimate) -> Array:
    """Return the squared relative error of each star's PSF that would be no surprise.

    A star far out in the field's variation is predicted less well, and is no outlier for that.
    """
    power = (estimate.components**2).sum((1, 2))
    squared = 2 * estimate.variances + (0.1 * estimate.coefficients) ** 2
    return (squared[:, 1:] @ power[1:] / (power[0] + 1e-30)).astype(REAL)[:, None, None]


def _on_grid(estimate: Estimate, shape: tuple[int, ...]) -> Array:
    dy, dx = offsets(estimate.centres, shape)
    height, width = estimate.grid.extent
    return (abs(dy) <= height / 2)[..., None] & (abs(dx) <= width / 2)[:, None]


def _dot(stamps: Array, others: Array) -> Array:
    return np.einsum("nyx,nyx->n", stamps, others).astype(float)


def _binomial_filter(size: int) -> Array:
    """Return a filter that leaves white noise at unit variance."""
    matrix = 2 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).astype(REAL)
