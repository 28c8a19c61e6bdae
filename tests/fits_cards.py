"""Small images with the header cards that a test is about."""

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from rca_photutils._io.image import as_image

PIXELS = np.random.default_rng(0).normal(100, 3, (20, 32)).astype("f4")


def header(cards):
    """Return a header of values, or of pairs of a value and a comment."""
    return fits.Header([(f"HIERARCH {k}" if len(k) > 8 else k, *np.atleast_1d(np.array(v, object)))
                        for k, v in cards.items()])  # fmt: skip


def image_with(cards, wcs=None):
    return as_image(NDData(PIXELS, meta=header(cards), wcs=wcs))
