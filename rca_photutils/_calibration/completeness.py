"""Completeness, bias and scatter by magnitude and place, from a table of artificial stars."""

from collections.abc import Iterator

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table
from scipy.special import expit

from .._base.limits import SURE_STARS
from .._numerics.arrays import Array

ZONES = ("sparse", "middling", "crowded")
EVERYWHERE = "all"
CONTRAST = 3.0  # in density, between crowded and sparse parts; an even field shows about half
BIN_MAG = 0.5  # as is usual in papers
NEAR_MAG = 0.6  # about the width of the fall in completeness; only stars this near locate the limit
LEAST_NEAR = 10  # measured: with 5, the limit scatters by 1.6 times its stated error
USUAL_SLOPE = 5.0  # of the log odds, per magnitude; it matters only if the stars are few


def zones(density: Array) -> Array:
    """Label each star sparse, middling or crowded, in thirds, unless the density is even."""
    thin, dense = np.percentile(density, [15, 85])
    if dense < CONTRAST * thin:
        return np.full(len(density), EVERYWHERE)
    return np.array(ZONES)[np.searchsorted(np.percentile(density, [100 / 3, 200 / 3]), density)]


def places(stars: Table) -> Iterator[tuple[str, Table]]:
    """Yield the name and the stars of each zone of each chip."""
    keys = [name for name in ("image", "chip") if name in stars.colnames]
    for chip in stars.group_by(keys).groups if keys else [stars]:
        for zone in (EVERYWHERE, *ZONES):
            if (here := chip["zone"] == zone).any():
                yield " ".join([*(str(chip[key][0]) for key in keys), zone]), chip[here]


def half_complete(stars: Table) -> tuple[float, float]:
    """Return the magnitude at which half of the stars are found, and its error, or NaN.

    A logistic curve is fitted to the stars near the limit alone, since its tails are not logistic.
    """
    order = np.argsort(stars["mag_true"])
    mag = np.asarray(stars["mag_true"])[order]
    found = np.asarray(stars["found"], float)[order]
    middle = mag[np.cumsum(found - 0.5).argmax()]
    is_near = np.abs(mag - middle) < NEAR_MAG
    if is_near.sum() < LEAST_NEAR or np.ptp(found[is_near]) == 0:
        return np.nan, np.nan
    design = np.c_[np.ones(is_near.sum()), middle - mag[is_near]]
    start = np.array([0, USUAL_SLOPE])
    prior = np.diag([0.01, 1 / USUAL_SLOPE**2])
    terms = np.zeros(2)
    for _ in range(20):  # Newton's method
        chance = expit(design @ terms)
        covariance = np.linalg.inv(design.T * (chance * (1 - chance)) @ design + prior)
        terms += covariance @ (design.T @ (found[is_near] - chance) - prior @ (terms - start))
    level, slope = terms
    if abs(level) > NEAR_MAG * slope:
        return np.nan, np.nan
    gradient = np.array([1, -level / slope]) / slope
    return middle + level / slope, np.sqrt(gradient @ covariance @ gradient)


def summary(stars: Table) -> dict[str, list[str]]:
    """Return each place's limit, and CSV text by half magnitudes. A positive bias is too faint."""
    limits = []
    lines = ["place,mag,stars,completeness,bias,scatter"]
    for place, here in places(stars):
        mag, error = half_complete(here)
        limit = f"{mag:.2f} +/- {error:.2f}" if error > 0 else "unknown, for want of stars"
        limits.append(f"{place}: {limit}")
        for group in here.group_by(np.asarray(here["mag_true"]) // BIN_MAG).groups:
            middle = (group["mag_true"][0] // BIN_MAG + 0.5) * BIN_MAG
            wrong = np.asarray(group["mag"] - group["mag_true"])[group["found"]]
            errors = [
                f(wrong) if len(wrong) >= SURE_STARS else np.nan for f in (np.median, mad_std)
            ]
            values = ",".join(map(str, np.round([group["found"].mean(), *errors], 4)))
            lines.append(f'"{place}",{middle},{len(group)},{values}')
    return {"half_mag": limits, "binned": lines}
