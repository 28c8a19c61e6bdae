"""A PSF model's error on real stars, whose true PSF is unknown."""

import numpy as np
from scipy.optimize import least_squares
from scoring import Evaluate

from rca_photutils._numerics.arrays import Array
from rca_photutils._psf.stars import Cutouts

CORE_HALF_PX = 3  # beyond this, most real stars are noise and neighbours


def residual(evaluate: Evaluate, stars: Cutouts) -> float:
    """Return the median share of a star's core that is left after fitting flux, centre and sky."""
    core = np.arange(-CORE_HALF_PX, CORE_HALF_PX + 1) + stars.size // 2
    rows, columns = np.meshgrid(core, core, indexing="ij")

    def left_over(centre: Array, star: int) -> Array:
        x, y = stars.origins[star]
        usable = stars.weights[star, rows, columns] > 0
        data = stars.data[star, rows, columns][usable]
        psf = evaluate(x + columns, y + rows, 1.0, x + centre[0], y + centre[1])[usable]
        design = np.c_[psf, np.ones(len(psf))]
        return (data - design @ np.linalg.lstsq(design, data, rcond=None)[0]) / np.linalg.norm(data)

    fits = [
        least_squares(left_over, centre, diff_step=1e-4, ftol=1e-3, args=(star,))
        for star, centre in enumerate(stars.centres)
    ]
    return float(np.median([np.linalg.norm(fit.fun) for fit in fits]))
