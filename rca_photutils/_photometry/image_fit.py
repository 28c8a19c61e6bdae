"""One image's fit from start to finish, with a PSF that is given, or learnt on the way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from .._base.errors import RCAError, positive_number, warn
from .._base.limits import MAX_STAMP_SIZE
from .._io.image import Image
from .._psf.model import RCAPSF
from .bright_stars import refit_wings, saturated_stars
from .cosmic_rays import mask_cosmic_rays
from .descent import descend
from .exposure import Exposure, prepare
from .fit import Fit
from .learning import Learner, Learning
from .listing import check_positions, listed_first, without_repeats
from .noise_fit import refit_sky_noise
from .quality import measure_quality
from .rendering import Renderer
from .rounds import improve, is_settled, refit_noise, start_fit
from .search import SPARSE, grid_of
from .star_list import StarList
from .wings import FIRST_ROUNDS

JUDGED_STARS = 200  # the brightest, against which a given PSF is checked
MISMATCH = 0.07  # in width; it makes a flux about as much too large
# A crowd is searched from bright to faint, while the PSF is allowed a smaller error each time. A
# stage has that error, the least significance, and the share of the stars that are found before it.
FIRST_STAGE = (0.2, 20)
STAGES = ((0.15, 8, 0.25), (0.1, 5, 1.0))
LEARNING_ERROR = 0.06  # at full depth, while the PSF may still change
SMOOTH_SKY = 0.05  # of the noise: a sky with more detail takes several steps to follow
MOST_ROUNDS = 8  # at full depth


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


def fit_image(image: Image, psf: "RCAPSF | Learning", options: FitOptions = FitOptions()) -> Fit:
    """Find and fit every source."""
    return fit_exposure(*exposure_and_psf(image, psf), image.name, options)


@threadpool_limits.wrap(1, "blas")  # the products are small, and the cores are used by strips
def exposure_and_psf(image: Image, psf: "RCAPSF | Learning") -> tuple[Exposure, "RCAPSF | Learner"]:
    """Do the part of `fit_image` that needs the image. Its pixels may then be let go."""
    exposure = prepare(image).without_artefacts()
    if isinstance(psf, Learning):
        return exposure, Learner(exposure.artefacts.removed_from(image, exposure.unit), psf)
    return exposure, psf


@threadpool_limits.wrap(1, "blas")
def fit_exposure(
    exposure: Exposure,
    psf: "RCAPSF | Learner",
    name: str,
    options: FitOptions,
    listed: StarList | None = None,
    progress: Callable[[], object] = lambda: None,
) -> Fit:
    """Do the rest of `fit_image`. The ``listed`` sources come first, less their repeats."""
    learner = psf if isinstance(psf, Learner) else None
    model = psf.first_psf if isinstance(psf, Learner) else psf
    renderer = Renderer(model, exposure.data.shape, exposure.unit, options.fit_size)
    fit = start_fit(exposure, renderer, saturated_stars(exposure, renderer))
    if learner and learner.first_error > fit.noise.model_error:  # or its stars would be split
        fit.noise = replace(fit.noise, model_error=learner.first_error)
    mask_cosmic_rays(fit)
    improve(fit, options.threshold, *FIRST_STAGE)
    fit.restart_sky()
    fit.refit_sky()
    if fit.noise.is_smooth:
        refit_sky_noise(fit)
    if learner:
        learner.allow_for_nebula(fit)
    least_error = 0.0 if learner else _check_psf(fit, name)

    def run_round(model_error: float = 0.0, sigma: float = 0.0) -> None:
        improve(fit, options.threshold, max(model_error, least_error), sigma)
        fit.refit_sky()
        progress()

    _converge(fit, run_round, learner, learns_wings=renderer.wings is None)
    if learner:
        learner.finish()
    if listed is not None:  # only now does the user's catalogue join the sources that were found
        fwhm = fit.renderer.fwhm
        check_positions(listed, fit.stars, fwhm, name)
        fit.put(listed_first(fit.stars, without_repeats(listed, fwhm), fwhm))
        descend(fit)
        run_round()
    descend(fit)
    fit.weigh()
    return fit


def _converge(
    fit: Fit, run_round: Callable[..., None], learner: Learner | None, learns_wings: bool
) -> None:
    """Run rounds down to the noise, with the PSF improved between them, until few stars are new."""

    def update_wings(rounds: int) -> None:
        if learns_wings:
            refit_wings(fit, rounds)

    if learns_wings:  # before their rings and spikes are taken for stars
        refit_wings(fit, FIRST_ROUNDS)
    else:
        fit.measure_glare()
        fit.weigh()
    fit.restart_sky()
    for _ in range(3 if np.median(fit.sky.roughness()) > SMOOTH_SKY else 1):
        fit.refit_sky()
    error = STAGES[0][0]
    for stage, (stage_error, sigma, share) in enumerate(STAGES):
        crowded = grid_of(fit, 0).crowding(fit.stars) / share
        is_rough = not stage and learner and learner.on_nebula
        if not is_rough and crowded.mean() < SPARSE and crowded.max() < 3 * SPARSE:
            break
        run_round(stage_error, sigma)
        refit_sky_noise(fit)
        error = LEARNING_ERROR

    is_noise_final = False
    for count in range(MOST_ROUNDS):
        before = len(fit.stars)
        run_round(error)
        is_last = not error and is_settled(len(fit.stars) - before, fit.stars, grid_of(fit, 0))
        if not is_noise_final:
            refit_noise(fit)
        elif not is_last and fit.noise.lag == 1:  # correlated noise would pass for more stars
            refit_sky_noise(fit)
        if is_last:
            break
        is_noise_final = not error
        if error:
            if not count:
                update_wings(1)
                fit.refit_sky()
            if learner and learner.rebuild(fit):
                descend(fit)
                update_wings(1)
                fit.refit_sky()
            error = LEARNING_ERROR if learner and not learner.is_done else 0.0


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
