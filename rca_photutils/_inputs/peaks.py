"""Local maxima of a smoothed image."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.stats import mad_std
from photutils.detection import find_peaks
from photutils.utils.exceptions import NoDetectionsWarning
from scipy import ndimage, signal

from .._math.arrays import Array
from .sky import Scene

THRESHOLD_SIGMA = 5.0
STRIP_PIXELS = 2**21  # searched at a time, which bounds the memory


@dataclass(frozen=True)
class Peaks:
    """Peaks, the most significant first."""

    xy: Array  # [peak, (x, y)], whole pixels
    snr: Array
    correlation: float  # the smoothed noise over what independent pixels would give


def gaussian(covariance: Array) -> Array:
    """Return a kernel of unit sum for a covariance in (x, y)."""
    half_x, half_y = np.ceil(3 * np.sqrt(np.diag(covariance))).astype(int)
    offsets = np.stack(np.meshgrid(np.r_[-half_x : half_x + 1], np.r_[-half_y : half_y + 1]), -1)
    kernel = np.exp(-((offsets @ np.linalg.inv(covariance)) * offsets).sum(-1) / 2)
    return (kernel / kernel.sum()).astype(np.float32)


def smooth(data: Array, covariance: Array) -> Array:
    """Convolve an image, whose NaNs count as sky, with a Gaussian."""
    filled = np.where(np.isnan(data), np.float32(0), data)
    if covariance[0, 1] == 0:
        sigmas = np.sqrt(np.diag(covariance))[::-1]
        return ndimage.gaussian_filter(filled, sigmas, truncate=3, mode="constant", output=filled)
    return signal.oaconvolve(filled, gaussian(covariance), mode="same")


def detect(
    scene: Scene, smoothed: Array, covariance: Array, sigma: float = THRESHOLD_SIGMA
) -> Peaks:
    """Find the significant maxima of the scene, ``smoothed`` with this covariance."""
    white = float(np.linalg.norm(gaussian(covariance)))
    step = max(1, round(np.sqrt(smoothed.size) / 300))
    sample = np.s_[::step, ::step]
    ratios = (smoothed[sample] / scene.noise[sample])[~np.isnan(scene.data[sample])]
    # Resampling correlates the noise, and then smoothing removes less of it.
    factor = float(np.clip(mad_std(ratios), white, 1)) if ratios.size else white
    box = 2 * max(1, round(np.sqrt(np.linalg.eigvalsh(covariance)[0]))) + 1
    rows, found = max(4 * box, STRIP_PIXELS // smoothed.shape[1]), [np.empty((0, 2), int)]
    for start in range(0, len(smoothed), rows):
        strip = slice(max(0, start - box), start + rows + box)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoDetectionsWarning)
            threshold = sigma * factor * scene.noise[strip]
            table = find_peaks(smoothed[strip], threshold, box_size=box)
        if table is not None:
            x, y = np.asarray(table["x_peak"]), np.asarray(table["y_peak"]) + strip.start
            found.append(np.c_[x, y][(y >= start) & (y < start + rows)])
    xy = np.concatenate(found)
    at = xy[:, 1], xy[:, 0]
    snr = smoothed[at].astype(float) / (factor * scene.noise[at])
    order = np.argsort(-snr, kind="stable")
    return Peaks(xy[order], snr[order], factor / white)


def cut(image: Array, xy: Array, half: int) -> Array:
    """Return squares ``[source, y, x]`` around whole-pixel positions, NaN beyond the edges."""
    x, y = np.asarray(xy, int).T[..., None] + np.arange(-half, half + 1)
    inside_x, inside_y = x.clip(0, image.shape[1] - 1), y.clip(0, image.shape[0] - 1)
    stamps = image[inside_y[:, :, None], inside_x[:, None, :]].astype(float)
    stamps[(y != inside_y)[:, :, None] | (x != inside_x)[:, None, :]] = np.nan
    return stamps
