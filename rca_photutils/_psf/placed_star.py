"""photutils' star, made to use the PSF of its own place. Importing this imports photutils."""

from typing import Any

import numpy as np
from photutils.psf import EPSFStar

from .model import RCAPSF, labels_of


class PlacedStar(EPSFStar):
    """A star that gives a model its position in the image, where `EPSFStar` gives the cutout's."""

    labels: dict[str, Any] | None = None  # its chip, exposure and colour

    def register_epsf(self, epsf: Any) -> np.ndarray:
        """Return the PSF on the star's pixels, at its flux."""
        if not isinstance(epsf, RCAPSF):
            return super().register_epsf(epsf)
        y, x = np.indices(self.shape) + self.origin[::-1, None, None]
        own = {k: v for k, v in (self.labels or {}).items() if getattr(labels_of(epsf), f"{k}s")}
        return epsf.select(flux=self.flux, **own).evaluate(x, y, self.flux, *self.center)
