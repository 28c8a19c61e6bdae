"""The rows of the table: which of the shared stars are reported, and all but their fluxes."""

import numpy as np
from astropy.table import Table

from .._numerics.arrays import Array
from .._photometry import flags, steps
from .._photometry.extended import linked, sources_of
from .._photometry.quality import Quality
from .._photometry.star_list import StarList
from .._photometry.table import WIDER, detections
from .measurements import Measurements
from .shared_list import Solution

BY_MAJORITY = (flags.INCOMPLETE, flags.UNCONVERGED, flags.REPEATED, flags.POOR_FIT)


def source_table(solution: Solution, measured: Measurements, fwhm: float) -> Table:
    """Return a row for each star, with its ``row`` in the list and the ``source`` it is part of."""
    stars = solution.stars
    quality = _mean_quality(measured)
    source = sources_of(stars, quality, fwhm)
    group = linked(solution.pairs, len(stars))
    first_seen = np.isfinite(measured.sky).argmax(0)
    unset = np.full(len(stars), np.nan)
    return Table(
        {
            "x": stars.xy[:, 0],
            "y": stars.xy[:, 1],
            "flux": stars.flux,
            "x_err": solution.xy_error[:, 0],
            "y_err": solution.xy_error[:, 1],
            "flux_err": unset,
            "qfit": quality.qfit,
            "group_size": np.bincount(group)[group],
            "flags": _flags(stars, measured, quality, np.bincount(source)[source] > 1, fwhm),
            "flux_total": unset,
            "sky": measured.sky[first_seen, np.arange(len(stars))].astype(float),
            "chi2": quality.chi2,
            "sharpness": quality.sharpness,
            "own_light": np.nan_to_num(quality.own_light),
            "significance": solution.significance,
            "source": source,
            "row": np.arange(len(stars)),
        }
    )


def _mean_quality(measured: Measurements) -> Quality:
    information = np.nansum(measured.sharpness_err.astype(float) ** -2, 0)
    unused = np.zeros(len(information))
    return Quality(
        pixels=unused,
        is_saturated=measured.has(flags.SATURATED).sum(0) > 0,
        chi2=measured.mean("chi2").astype(float),
        qfit=measured.mean("qfit").astype(float),
        own_light=measured.mean("own_light").astype(float),
        sharpness=measured.mean("sharpness").astype(float),
        sharpness_err=information.clip(1e-30) ** -0.5,
        sky_area=unused,
    )


def _flags(
    stars: StarList, measured: Measurements, quality: Quality, in_swarm: Array, fwhm: float
) -> Array:
    count = (measured.flags != flags.UNFITTED).sum(0)
    moved = np.abs(stars.xy - stars.listed_xy).max(1)
    conditions = {bit: 2 * measured.has(bit).sum(0) > count for bit in BY_MAJORITY}
    conditions[flags.AT_BOUND] = stars.is_listed & (moved > 0.999 * steps.bound(fwhm))
    conditions[flags.SATURATED] = quality.is_saturated
    conditions[flags.EXTENDED] = in_swarm | (-quality.sharpness > WIDER + 3 * quality.sharpness_err)
    bits = np.array(list(conditions)) @ np.array(list(conditions.values()))
    return np.where(count > 0, bits, flags.UNFITTED)


def detected_rows(table: Table, threshold: float, fwhm: float) -> Table:
    """Return a row for each source that reaches ``threshold``, brightest first."""
    table = detections(table, threshold, fwhm)
    table.add_column(np.arange(1, len(table) + 1), 0, "id")
    return table
