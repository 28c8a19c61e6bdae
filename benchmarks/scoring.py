"""A PSF model's errors against the optics that made the stars."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rca_photutils._numerics.arrays import Array
from rca_photutils._numerics.moments import adaptive_moments
from rca_photutils._simulation.optics import Optics

Evaluate = Callable[..., Array]  # evaluate(x, y, flux, x_0, y_0), as every photutils PSF has

ALIGN_STEPS = 6  # Gauss-Newton steps, enough from a pixel away
TINY_SHIFT_PX = 1e-4  # for finite differences, and a step too small to matter


def sample(evaluate: Evaluate, xy: Array, offsets: Array) -> Array:
    """Return a model's unit-flux PSFs ``[position, y, x]`` on a square grid of offsets."""
    dx, dy = np.meshgrid(offsets, offsets)
    return np.array([evaluate(x + dx, y + dy, 1.0, x, y) for x, y in xy], float)


def align(
    model: Array, optics: Optics, xy: Array, offsets: Array, color: float = 0, focus: float = 0
) -> tuple[Array, Array, Array]:
    """Return the truth moved onto each sampled PSF, with the shifts and scales that fit best."""
    shifts = np.zeros((len(xy), 2))

    def truth_at(moved: Array) -> Array:
        return optics.render(xy, offsets - moved[:, :1], offsets - moved[:, 1:], color, focus)

    for _ in range(ALIGN_STEPS):
        truth = truth_at(shifts)
        slopes = [
            (truth_at(shifts + TINY_SHIFT_PX * axis) - truth) / TINY_SHIFT_PX for axis in np.eye(2)
        ]
        design = np.stack([truth, *slopes], -1).reshape(len(xy), -1, 3)
        fit = (np.linalg.pinv(design) @ model.reshape(len(xy), -1, 1))[..., 0]
        step = np.clip(fit[:, 1:] / np.abs(fit[:, :1]), -optics.fwhm / 2, optics.fwhm / 2)
        shifts = shifts + step
        if np.abs(step).max() < TINY_SHIFT_PX:
            break
    truth = truth_at(shifts)
    return truth, shifts, (model * truth).sum((1, 2)) / (truth**2).sum((1, 2))


@dataclass(frozen=True)
class Score:
    """RMS errors over the field. A shift or scale common to the field is only a convention."""

    pixel: float  # norm of the difference over norm of the truth, once aligned
    ellipticity: float  # per component of e, from adaptive moments
    size: float  # relative, of the trace of the adaptive moments
    flux: float  # relative drift of the photometric scale
    shift_px: float  # drift of the centre, per axis


def score(
    evaluate: Evaluate,
    optics: Optics,
    *,
    radius_px: float | None = None,
    xy: ArrayLike | None = None,
    color: float = 0.0,
    focus: float = 0.0,
) -> Score:
    """Compare a model with the truth at ``xy``, by default a 6 x 6 grid over the detector.

    ``radius_px`` is half the side of the compared square, which must lie within the stamps.
    """
    if xy is None:
        xy = (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6 * optics.shape[::-1]
    radius_px = radius_px or 2 + 2 * optics.fwhm
    step_px = max(1, optics.fwhm / 2) / 3  # resolves the sharpest PSF and its square
    offsets = np.linspace(-radius_px, radius_px, 2 * int(np.ceil(radius_px / step_px)) + 1)
    xy = np.atleast_2d(xy)
    model = sample(evaluate, xy, offsets)
    truth, shifts, scales = align(model, optics, xy, offsets, color, focus)
    model = model / scales[:, None, None]
    middle = np.full((len(xy), 2), len(offsets) // 2, float)
    sigma = optics.fwhm / 2 / (offsets[1] - offsets[0])
    moments = adaptive_moments(model, middle, sigma)
    true_moments = adaptive_moments(truth, middle, sigma)
    return Score(
        pixel=_rms(np.linalg.norm(model - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))),
        ellipticity=_rms(moments.distortion - true_moments.distortion),
        size=_rms(moments.size / true_moments.size - 1),
        flux=_rms(scales / scales.mean() - 1),
        shift_px=_rms(shifts - shifts.mean(0)),
    )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
