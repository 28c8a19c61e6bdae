"""What to tell the caller about a finished fit."""

import numpy as np

from ..._field.psf_field import PSFField
from ..._numerics.arrays import Array
from ..._numerics.harmonics import QUADRATIC_TERMS
from ..stamps import Stamps
from .estimate import FLUX, Estimate, Linearisation
from .weights import Weights

LEAST_WEIGHT = 0.1  # a star with less robust weight is reported as dropped
SIZE_CORRELATION = 0.5  # of a residual with a change of size, to give size as the reason
PLATEAU = 0.97  # of the peak: several pixels above this are a flat top
WORST_MODEL_ERROR = 0.4  # of a typical star's light; with more, the stars share no PSF
HIGHEST_EDGE = 0.5  # of the peak; with more, the stamps show a sky, or only part of a star
UNDERSAMPLED_WIDTH = 1.0  # pixels, sigma; a narrower PSF needs stars at several phases
MOST_HIDDEN = 0.05  # variation that could hide in the stars' scatter: several times the usual error
MOST_DOF_PER_STAR = 0.8  # the field then passes through nearly every star
BUNCHED = 0.8  # length of the mean phase vector: all within about a third of a pixel


def drop_reasons(stamps: Stamps, linear: Linearisation, weights: Weights) -> Array:
    """Say why each star was dropped, in words. Empty for a star that was used."""
    dropped = np.flatnonzero(weights.stars < LEAST_WEIGHT)
    psf = linear.jacobian[dropped, FLUX].astype(float).clip(0)
    data = stamps.data.reshape(len(stamps.data), -1)[dropped]
    usable = stamps.usable.reshape(len(stamps.data), -1)[dropped]
    # Compare the star with the PSF's own light: a wider star has less of its flux in the peak.
    weight = usable * psf
    flux = _ratio((weight * data).sum(1), (weight * psf).sum(1))
    residual = data - flux[:, None] * psf
    widening = psf * (_ratio((weight * psf**2).sum(1), (weight * psf).sum(1))[:, None] - psf)
    norms = np.sqrt((weight * residual**2).sum(1) * (weight * widening**2).sum(1))
    correlation = _ratio((weight * residual * widening).sum(1), norms)
    flat_top = (data >= PLATEAU * data.max(1, keepdims=True)).sum(1)
    expected = (psf >= PLATEAU * psf.max(1, keepdims=True)).sum(1)
    wider = correlation > SIZE_CORRELATION
    cases = {
        "core is masked": weights.masked[dropped],
        "too faint": weights.faint[dropped],
        "flat-topped: saturated": wider & (flat_top > expected + 1),
        "wider than the PSF: galaxy, blend or saturated": wider,
        "sharper than the PSF: cosmic ray or hot pixel": correlation < -SIZE_CORRELATION,
    }
    reasons = np.full(len(weights.stars), "", object)
    reasons[dropped] = np.select(list(cases.values()), list(cases), "poor fit: neighbour or defect")
    return reasons.astype(str)


def failure(weights: Weights, field: PSFField) -> str:
    """Say why the model cannot be trusted. Empty if it can."""
    used = weights.stars >= LEAST_WEIGHT
    sound = used & ~(weights.faint | weights.masked)
    mean = field.components[0]
    if 3 * sound.sum() < len(sound):
        cause = f"only {sound.sum()} of {len(sound)} stamps hold a usable star"
    elif weights.noise.c > WORST_MODEL_ERROR**2:
        cause = "the stars do not share one shape"
    elif not (np.isfinite(field.components).all() and mean.max() > 0):
        cause = "the model has no positive flux"
    elif np.median(mean[[0, -1]]) > HIGHEST_EDGE * mean.max():
        cause = "the stars are almost as bright at the stamps' edges as at their centres"
    else:
        return ""
    return (
        f"The fit failed: {cause}. Check that the positions are zero-based (x, y) of bright, "
        "isolated stars, that the stamps hold them whole, and that the sky was subtracted."
    )


def scarcity_warning(weights: Weights, field_dof: list[float]) -> str:
    """Warn if the stars are too few, or too unlike each other, for a model to be trusted."""
    used = int((weights.stars >= LEAST_WEIGHT).sum())
    if weights.noise.c * QUADRATIC_TERMS > MOST_HIDDEN**2 * used:
        return (
            f"The {used} stars differ from the model by {weights.noise.c**0.5:.0%} beyond their "
            "noise, and are too few to show whether the PSF varies that much. Add stars, pool "
            "several exposures, or leave out blends and galaxies."
        )
    if max(field_dof, default=0) > MOST_DOF_PER_STAR * used:
        return (
            f"The PSF varies in more detail than {used} stars can follow, so it is uncertain "
            "between them. Add stars, or pool several exposures."
        )
    return ""


def phase_warning(estimate: Estimate, weights: Weights) -> str:
    """Warn if an undersampled PSF was seen at too few pixel phases to resolve it."""
    phases = np.exp(2j * np.pi * estimate.centres)
    bunching = np.abs(weights.stars @ phases).max() / (weights.stars.sum() + 1e-30)
    if estimate.width > UNDERSAMPLED_WIDTH or bunching < BUNCHED:
        return ""
    return (
        "The stars cover few pixel phases, so the PSF between those phases is only interpolated. "
        "Add stars at other sub-pixel positions, such as those of dithered exposures."
    )


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)
