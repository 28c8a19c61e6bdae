"""Parts of a frame whose sources were all left out, so that nothing tests the model there."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from .._stars.choosing import NOT_REJECTED
from .coherence import FALSE_ALARMS
from .comparison import Comparison

LEAST_AREA = 0.05  # of the frame; a smaller gap, as around a bright galaxy, is bridged safely


def lost_region(comparison: Comparison, sources: Table | None) -> str:
    """Return words such as "near x = 400, y = 250" if there is such a part, or else nothing."""
    sample = comparison.sample
    for frame, labels in enumerate(sample.frames):
        is_used = (sample.frame == frame) & (comparison.reasons == "")
        lost = sample.xy[(sample.frame == frame) & ~is_used]
        if sources is not None:
            is_lost = ~np.isin(sources["reason"], NOT_REJECTED)
            for kind, label in labels.items():
                is_lost &= np.asarray(sources[kind]) == label
            lost = np.vstack([lost, np.c_[sources["x"], sources["y"]][is_lost]])
        if (middle := _void(sample.xy[is_used], lost)) is not None:
            return f"near x = {middle[0]:.0f}, y = {middle[1]:.0f}{sample.where(frame)}"
    return ""


def _void(used: Array, lost: Array) -> Array | None:
    """Return the middle of a wide circle with no star, and more lost sources than chance gives."""
    if not (len(used) and len(lost)):
        return None
    radii = KDTree(used).query(lost)[0]
    counts = KDTree(lost).query_ball_point(lost, radii, return_length=True)
    counts *= np.pi * radii**2 > LEAST_AREA * np.ptp(np.vstack([used, lost]), axis=0).prod()
    most = counts.max()
    # Deal the same sources out at random: each of the circle's would have to be a lost one.
    share = len(lost) / (len(lost) + len(used))
    return lost[counts.argmax()] if len(used) * share**most < FALSE_ALARMS else None
