"""One image's fit from start to finish, with a PSF that is given, or learnt on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from .._base.errors import RCAError, positive_number, warn
from .._base.limits import MAX_STAMP_SIZE
from .._io.image import Image
from .._psf.model import RCAPSF
from .exposure import prepare
from .fit import Fit, refit_stars
from .learning import Learning, fit_while_learning
from .listing import check_positions, listed_first, without_repeats
from .quality import measure_quality
from .rounds import Rounds
from .star_list import StarList

JUDGED_STARS = 200  # the brightest, against which a given PSF is checked
MISMATCH = 0.07  # in width; it makes a flux about as much too large


@dataclass(frozen=True)
class FitOptions:
    """The user's choices for the fit. See `measure_stars`."""

    threshold: float = 5.0
    fit_size: int | None = None
    gain: float | None = None
    fixed: bool = False

    def __post_init__(self) -> None:
        positive_number("threshold", self.threshold or 0)
        positive_number("gain", self.gain)
        if self.fit_size not in (None, *range(3, MAX_STAMP_SIZE + 1, 2)):
            raise RCAError(
                f"`fit_size` is {self.fit_size!r}. Give an odd number, 3 to {MAX_STAMP_SIZE}."
            )


def fit_image(
    image: Image,
    psf: "RCAPSF | Learning",
    listed: StarList | None = None,
    options: FitOptions = FitOptions(),
    progress: Callable[[], object] = lambda: None,
) -> Fit:
    """Find and fit every star. The ``listed`` ones come first in the result, less their repeats."""
    rounds = Rounds(options.threshold, options.fit_size, progress=progress)
    with threadpool_limits(1, "blas"):  # the products are small, and the cores are used by tiles
        exposure = prepare(image).without_artefacts()
        if isinstance(psf, Learning):
            fit = fit_while_learning(image, exposure, psf, rounds)
        else:
            fit = rounds.find_brightest(exposure, psf)
            rounds = replace(rounds, least_model_error=_check_psf(fit, image.name))
            rounds = replace(rounds, learns_wings=fit.renderer.wings is None)
            fit = rounds.find_most(fit)
        if listed is not None:  # only now does the user's catalogue join the stars that were found
            check_positions(listed, fit.stars, fit.renderer.fwhm, image.name)
            distinct = without_repeats(listed, fit.renderer.fwhm)
            fit = refit_stars(fit.with_stars(listed_first(fit.stars, distinct, fit.renderer.fwhm)))
        return rounds.settle(fit)


def _check_psf(fit: Fit, name: str) -> float:
    """Warn of a PSF that plainly does not fit, and return the error to allow for it."""
    excess = _mismatch(fit)
    if excess:
        warn(
            f"The PSF is {'wider' if excess > 0 else 'narrower'} than the bright sources of "
            f"{name}, so their fluxes are wrong. Check that it is this image's, or leave out `psf` "
            "to build one."
        )
    return min(2 * abs(excess), 1.0)


def _mismatch(fit: Fit) -> float:
    """Return the share by which the PSF is too wide, or zero if enough sources are like it."""
    stars = fit.stars.brightest(JUDGED_STARS)
    quality = measure_quality(fit, stars)
    clear = ~quality.is_saturated & (quality.sharpness_err < MISMATCH) & (quality.own_light > 0.8)
    sharpness = quality.sharpness[clear]
    if len(sharpness) < 5:
        return 0.0
    typical = float(np.median(sharpness))
    # Galaxies may be most of the sources, so it is enough that some agree.
    enough = 0.3 if typical > 0 else 0.1
    fits = abs(typical) < MISMATCH or np.mean(np.abs(sharpness) < MISMATCH) > enough
    return 0.0 if fits else typical
