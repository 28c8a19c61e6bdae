"""A catalogue in the format of GalSim's COSMOS fits."""

import numpy as np
from astropy.table import Table


def catalog():
    """A Sérsic galaxy, a bulge with a disc, and a failed fit."""
    sersic, both = np.zeros((3, 8)), np.zeros((3, 16))
    sersic[:2, [2, 3, 7]] = 2.04, 0.5, np.pi / 4
    both[1, [3, 7, 11, 15]] = 0.25, 0, 0.6, np.pi / 2
    return Table(
        {
            "use_bulgefit": [0, 1, 0],
            "sersicfit": sersic,
            "bulgefit": both,
            "hlr": [[0.4, 0, 0], [0.9, 0.2, 0.7], [np.nan, 0, 0]],
            "flux": [[5, 0, 0, 0], [9, 2, 6, 0], [0, 0, 0, 0]],
        }
    )
