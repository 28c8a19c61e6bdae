"""Each PSF builder behind one call: ``fit(field, meter, *setting)`` returns an ``evaluate``.

The meter covers the fit alone, not the conversion of the stars to the builder's format.
"""

import logging
import subprocess
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from photutils.psf import EPSFBuilder

from rca_photutils import RCAPSF, RCABuilder
from rca_photutils._study import psfex

try:
    import galsim
    import piff
except ImportError:
    piff = None


def fit_rca(field, meter):
    stars = field.stars()
    with meter:
        return RCABuilder(progress_bar=False)(stars).psf.evaluate


def fit_epsf(field, meter, oversampling, smoothing_kernel):
    stars = field.stars()
    builder = EPSFBuilder(
        oversampling=oversampling, smoothing_kernel=smoothing_kernel, progress_bar=False
    )
    with warnings.catch_warnings(action="ignore"), meter:
        psf, _ = builder(stars)
    return psf.evaluate


def fit_psfex(field, meter, step_px, degree):
    size = int(field.data.shape[1] / step_px) | 1
    options = psfex.TUNED | {
        "PSF_SAMPLING": str(step_px),
        "PSF_SIZE": f"{size},{size}",
        "PSFVAR_DEGREES": str(degree),
    }
    stamps = np.where(np.isfinite(field.error), field.data, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        catalog = Path(folder, "stars.cat")
        psfex.write_catalog(catalog, stamps, field.error, field.origins, gain=1.0)
        with meter:
            model = psfex.run(catalog, options)
        return RCAPSF.read(model).evaluate


def fit_piff(field, meter, step_px, degree):
    log = logging.getLogger("piff")
    log.setLevel(logging.ERROR)
    stars = []
    for stamp, weight, (x, y), guess in zip(
        field.data, field.error**-2, field.origins, field.guesses, strict=True
    ):
        image, weight = (galsim.Image(a, xmin=x, ymin=y, scale=1.0) for a in (stamp, weight))
        stars.append(piff.Star(piff.StarData(image, galsim.PositionD(*guess), weight), None))
    size = int((field.data.shape[1] - 2) / step_px) | 1
    config = {
        "model": {"type": "PixelGrid", "scale": step_px, "size": size},
        "interp": {"type": "BasisPolynomial", "order": degree},
        "outliers": {"type": "Chisq", "nsigma": 4, "max_remove": 0.05},
        "max_iter": 10,
    }
    model = piff.PSF.process(config, logger=log)
    model.set_context({0: galsim.PixelScale(1.0)})
    with meter:
        model.fit(stars, logger=log)

    def evaluate(x, y, flux, x_0, y_0):
        profile, _ = model.get_profile(x_0, y_0)
        return flux * np.vectorize(profile.xValue)(x - x_0, y - y_0)

    return evaluate


def installed_peers():
    """Return the peers that can run here, with their versions."""
    peers = {"EPSFBuilder": None}
    if psfex.available():
        words = subprocess.run(["psfex", "--version"], capture_output=True, text=True, check=True)
        peers["PSFEx"] = words.stdout.split()[2]
    if piff:
        peers["Piff"] = version("piff")
    return peers


FITS = {"RCABuilder": fit_rca, "EPSFBuilder": fit_epsf, "PSFEx": fit_psfex, "Piff": fit_piff}
