"""RCABuilder and EPSFBuilder on the same simulated stars, beside the true PSF."""

import warnings

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from matplotlib.figure import Figure
from photutils.psf import EPSFBuilder, extract_stars

from .._psf import panels
from .._psf.builder import RCABuilder
from .fields import draw_image
from .optics import Optics

OPTICS = Optics(fwhm=1.3, variation=1.5, shape=(700, 700), seed=2)  # undersampled, and varying
N_STARS = 160  # few enough that the demo takes seconds
STAMP_SIZE = 15  # about ten FWHMs
PLACES = ((70, 630), (350, 350), (630, 70))
OFFSETS_PX = np.linspace(-3.5, 3.5, 43)  # hold the core and the first rings
RESIDUAL_REACH = 0.1  # of the peak


def contest() -> tuple[Figure, dict[str, float]]:
    """Return a picture with a row for each place, and each builder's relative error of pixels."""
    image, catalog = draw_image(OPTICS, N_STARS, rng=1)
    catalog.round(1)
    truths = OPTICS.render(PLACES, OFFSETS_PX, OFFSETS_PX)
    dx, dy = np.meshgrid(OFFSETS_PX, OFFSETS_PX)
    figure = Figure((10.5, 7), layout="constrained")
    figure.suptitle(f"7 pixels across. Dark red or blue is {RESIDUAL_REACH:.0%} of the peak.")
    first, *columns = figure.subplots(len(PLACES), 5).T
    for axes, truth, (x, y) in zip(first, truths, PLACES, strict=True):
        panels.light(axes, truth, truth.max())
        axes.set(title="Truth", ylabel=f"x = {x}, y = {y}")
    errors = {}
    # EPSFBuilder does best here with this oversampling, and warns star by star.
    for builder in RCABuilder(progress_bar=False), EPSFBuilder(oversampling=3, progress_bar=False):
        with warnings.catch_warnings(action="ignore", category=AstropyUserWarning):
            psf = builder(extract_stars(image, catalog, size=STAMP_SIZE))[0]
        name = type(builder).__name__
        models = np.array([psf.evaluate(x + dx, y + dy, 1.0, x, y) for x, y in PLACES])
        models *= (truths**2).sum() / (models * truths).sum()  # each has its own unit of flux
        errors[name] = float(np.linalg.norm(models - truths) / np.linalg.norm(truths))
        for left, right, model, truth in zip(*columns[:2], models, truths, strict=True):
            panels.light(left, model, truth.max())
            panels.signed(right, model - truth, RESIDUAL_REACH * truth.max())
            left.set_title(name)
            right.set_title("minus truth")
        del columns[:2]
    return figure, errors
