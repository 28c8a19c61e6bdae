"""Each PSF builder behind one call: ``fit(field, meter, *setting)`` returns an ``evaluate``.

The meter covers the fit alone, not the conversion of the stars to the builder's format.
"""

import contextlib
import io
import logging
import subprocess
import tempfile
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import numpy as np
from photutils.psf import EPSFBuilder
from scipy.signal import convolve2d

from rca_photutils import RCAPSF, RCABuilder
from rca_photutils._numerics.sampling import lanczos
from rca_photutils._study import psfex


def fit_rca(field, meter):
    stars = field.stars()
    with meter:
        return RCABuilder(progress_bar=False)(stars).psf.evaluate


def fit_epsf(field, meter, oversampling, options):
    stars = field.stars()
    for number, star in enumerate(stars, 1):
        star.id_label = number  # EPSFBuilder needs it to report a star that it excludes
    builder = EPSFBuilder(oversampling=oversampling, progress_bar=False, **options)
    with warnings.catch_warnings(action="ignore"), meter:
        psf, _ = builder(stars)
    return psf.evaluate


def fit_psfex(field, meter, step_px, degree, gain=1.0, options=psfex.TUNED):
    size = int(field.data.shape[1] / step_px) | 1
    options = options | {
        "PSF_SAMPLING": str(step_px),
        "PSF_SIZE": f"{size},{size}",
        "PSFVAR_DEGREES": str(degree),
    }
    stamps = np.where(np.isfinite(field.error), field.data, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        catalog = Path(folder, "stars.cat")
        psfex.write_catalog(catalog, stamps, field.error, field.origins, gain=gain)
        with meter:
            model = psfex.run(catalog, options)
        return RCAPSF.read(model).evaluate


def fit_piff(field, meter, step_px, degree):
    import galsim
    import piff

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


def fit_starred(field, meter, factor, n_stars, distortion):
    """Fit the brightest stars, as STARRED's users do: its cost grows with every star."""
    from starred.procedures.psf_routines import build_psf

    def scaled(xy):
        return np.divide(xy, field.optics.shape[::-1]) - 0.5

    rows = np.argsort(-field.flux)[:n_stars]
    usable = np.isfinite(field.error[rows])
    with quietly(), meter:
        result = build_psf(
            field.data[rows],
            np.where(usable, field.error[rows], np.nan),
            factor,
            masks=usable,
            n_iter_analytic=100,
            guess_method_star_position="center",
            guess_fwhm_pixels=field.optics.fwhm,
            field_distortion=distortion,
            stamp_coordinates=scaled(field.guesses[rows]),
        )

    def image_at(x, y):
        position = scaled([x, y]) if distortion else None
        image = result["model_instance"].get_full_psf(**result["kwargs_psf"], position=position)
        return convolve2d(np.array(image), np.ones((factor, factor)))  # it sums them to a pixel

    return interpolating(image_at, factor)


def fit_mccd(field, meter, factor, degree, n_local, ksig, local_model):
    with quietly():
        import mccd

    filters = starlet_filters(factor * field.data.shape[1])
    # Its defaults drop a whole chip for a few poor fits, and here there is only the one.
    options = {"ksig_loc": ksig, "ksig_glob": ksig, "rmse_thresh": np.inf, "verbose": 0}
    model = mccd.MCCD(n_local, degree, upfact=factor, filters=filters, **options)
    stamps, usable = (np.moveaxis(a, 0, -1) for a in (field.data, np.isfinite(field.error) * 1.0))
    size = {"psf_size": max(field.optics.fwhm, 1.6), "psf_size_type": "fwhm"}
    # It stacks a generator, which NumPy no longer allows.
    lenient = patch("numpy.vstack", lambda rows, vstack=np.vstack: vstack(list(rows)))
    with quietly(), lenient, meter:
        model.fit([stamps], [field.guesses], [0], [usable], loc_model=local_model, **size)
    return interpolating(lambda x, y: model.estimate_psf(np.array([[x, y]]), 0)[0], factor)


def starlet_filters(size):
    """MCCD's default filters, which it would ask of the Sparse2D programs that pip lacks."""
    smooth = np.pad([[1.0]], (size - 1) // 2)
    filters = []
    for step in (1, 2):
        kernel = np.zeros(4 * step + 1)
        kernel[::step] = np.array([1, 4, 6, 4, 1]) / 16
        smoother = convolve2d(smooth, np.outer(kernel, kernel), "same")
        filters.append(smooth - smoother)
        smooth = smoother
    return np.array([*filters, smooth])


def interpolating(image_at, factor):
    """Return an ``evaluate``, for grids of pixels, of oversampled effective PSFs."""

    def evaluate(x, y, flux, x_0, y_0):
        image = image_at(x_0, y_0)
        rows = lanczos((y[:, 0] - y_0) * factor, len(image), 7)
        columns = lanczos((x[0] - x_0) * factor, len(image), 7)
        return flux * factor**2 * rows @ image @ columns.T / image.sum()

    return evaluate


@contextlib.contextmanager
def quietly():
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield


def installed_peers():
    """Return the peers that can run here, with their versions."""
    peers = {"EPSFBuilder": None}
    if psfex.available():
        words = subprocess.run(["psfex", "--version"], capture_output=True, text=True, check=True)
        peers["PSFEx"] = words.stdout.split()[2]
    for name, package in {"Piff": "piff", "STARRED": "starred-astro", "MCCD": "mccd"}.items():
        if find_spec(name.lower()):
            peers[name] = version(package)
    return peers


FITS = {
    "RCABuilder": fit_rca,
    "EPSFBuilder": fit_epsf,
    "PSFEx": fit_psfex,
    "Piff": fit_piff,
    "STARRED": fit_starred,
    "MCCD": fit_mccd,
}
