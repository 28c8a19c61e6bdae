"""RCABuilder and EPSFBuilder on the same simulated stars, judged against the truth."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from photutils.psf import EPSFBuilder, PSFPhotometry, extract_stars

from .._psf.builder import RCABuilder
from .fields import draw_image
from .optics import Optics
from .score import Score, score

OPTICS = Optics(fwhm=1.3, variation=1.5, shape=(700, 700), seed=2)  # undersampled, and varying
N_STARS = 160  # few enough that the demo takes seconds
STAMP_SIZE = 15  # about ten FWHMs
CHECK_PEAKS = (5e3, 5e4)  # bright enough that photometry shows the PSF's error above the noise


@dataclass(frozen=True)
class Entry:
    """One builder's model, and how it did."""

    name: str
    psf: Any
    seconds: float
    shape_errors: Score
    flux_error: float  # relative scatter about a common zero point
    position_error_px: float  # scatter per axis about a common offset


def run_contest() -> list[Entry]:
    """Build both models on one image, and do photometry with them on another."""
    image, catalog = draw_image(OPTICS, N_STARS, rng=1)
    catalog.round(1)
    other_image, truth = draw_image(OPTICS, 100, peaks=CHECK_PEAKS, rng=2)
    builders = {
        "RCABuilder": RCABuilder(progress_bar=False),
        "EPSFBuilder": EPSFBuilder(oversampling=3, progress_bar=False),  # its best here
    }
    entries = []
    for name, builder in builders.items():
        stars = extract_stars(image, catalog, size=STAMP_SIZE)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyUserWarning)  # EPSFBuilder's, star by star
            psf, _ = builder(stars)
        seconds = time.perf_counter() - start
        errors = _photometry_errors(psf, other_image, truth)
        entries.append(Entry(name, psf, seconds, score(psf.evaluate, OPTICS), *errors))
    return entries


def summary(entries: list[Entry]) -> str:
    """Return the errors as a text table, with a column for each builder."""
    rows = {
        "RMS error against the truth": [e.name for e in entries],
        "PSF pixels": [f"{e.shape_errors.pixel:.2%}" for e in entries],
        "PSF ellipticity": [f"{e.shape_errors.ellipticity:.4f}" for e in entries],
        "PSF size": [f"{e.shape_errors.size:.2%}" for e in entries],
        "Fluxes of new stars": [f"{e.flux_error:.2%}" for e in entries],
        "Positions of new stars, pixels": [f"{e.position_error_px:.4f}" for e in entries],
        "Seconds to build": [f"{e.seconds:.1f}" for e in entries],
    }
    return "\n".join(
        f"{label:32}" + "".join(f"{c:>13}" for c in row) for label, row in rows.items()
    )


def _photometry_errors(psf: Any, image: NDData, truth: Table) -> tuple[float, float]:
    guesses = Table({axis: np.round(truth[axis]) for axis in "xy"})
    photometry = PSFPhotometry(psf, fit_shape=7, aperture_radius=4)
    found = photometry(image.data, error=image.uncertainty.array, init_params=guesses)
    ratio = found["flux_fit"] / truth["flux"]
    variances = [np.var(found[f"{axis}_fit"] - truth[axis]) for axis in "xy"]
    return float(np.std(ratio) / np.mean(ratio)), float(np.sqrt(np.mean(variances)))
