"""Noticing a strip whose stars have another width, as where a stack's chips leave gaps."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree
from scipy.special import bdtrc

from .._base.errors import warn
from .._numerics.robust import GOOD_SNR, MAD_TO_SIGMA, PRESENT_SIGMA
from .classifying import SATURATED

NEIGHBOURS = 25  # stars that give the usual width. A strip that holds most of them is followed.
LEAST_STARS = 6  # of one width, with no usual star between them
CHANCE = 1e-9  # that galaxies line up so; about a hundred thousand strips are tried
MOST_CHANGE = 0.3  # in the log of the width: beyond it are trails, hot pixels and galaxies
LEAST_TOLERANCE = 0.015  # in the log of the width
ANGLES = 180  # the line then strays by under a hundredth of its length


def warn_of_strip(sources: Table, name: str) -> None:
    """Warn of a straight strip that is too narrow for the model. It takes a `source_table`."""
    is_sound = ~np.isin(
        sources["reason"], (SATURATED, "masked or at the edge", "repeated", "faint")
    )
    sources = sources[is_sound & (sources["snr"] > 2 * GOOD_SNR) & (sources["fwhm_px"] > 0)]
    xy, widths = np.c_[sources["x"], sources["y"]], np.log(np.array(sources["fwhm_px"]))
    stars = np.flatnonzero(sources["reason"] == "")
    if len(stars) < NEIGHBOURS:
        return
    excess = widths - np.median(widths[stars[KDTree(xy[stars]).query(xy, NEIGHBOURS)[1]]], 1)
    tolerance = PRESENT_SIGMA * MAD_TO_SIGMA * np.median(np.abs(excess[stars]))
    tolerance = max(tolerance, LEAST_TOLERANCE)
    best, least_chance = np.zeros(0, int), CHANCE
    for angle in np.linspace(0, np.pi, ANGLES, endpoint=False):
        order = np.argsort(xy @ (np.cos(angle), np.sin(angle)))
        usual = np.flatnonzero(np.r_[True, np.abs(excess[order]) < 2 * tolerance, True])
        for gap in np.flatnonzero(np.diff(usual) > LEAST_STARS):
            run = order[usual[gap] : usual[gap + 1] - 1]
            if abs(change := np.median(excess[run])) < MOST_CHANGE:
                is_alike = np.abs(excess - change) < tolerance
                chance = bdtrc(is_alike[run].sum() - 1, len(run), is_alike.mean())
                if chance < least_chance:
                    best, least_chance = run[is_alike[run]], chance
    if len(best):
        along = xy[best, np.ptp(xy[best], axis=0).argmax()]
        ends = ("({:.0f}, {:.0f})".format(*xy[best[k]]) for k in (along.argmin(), along.argmax()))
        warn(
            f"The stars of {name} in a strip from {' to '.join(ends)} differ in width by "
            f"about {np.expm1(np.median(excess[best])):+.0%}, as at a seam of a stack. The model "
            "does not follow so narrow a strip. Mask it, or model the exposures before stacking."
        )
