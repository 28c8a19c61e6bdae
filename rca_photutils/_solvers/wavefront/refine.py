"""The fit to the stars themselves, with every term of the optics free."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import REAL, Array
from . import parameters as p
from .cores import StarEquations
from .fit import OpticsFit, Posterior, descend, step
from .initial_model import InitialModel
from .prior import SMALL, full_prior, rippled_prior

MOST_STARS = 1500  # the brightest, to bound the time; RCA still sees them all
CORE_RINGS = 6.5  # the radius that is fitted, in wavelength / D: six rings hold 97% of the light
CORE_WIDTHS = 5.0  # or in sigmas of the PSF, if that is more
TRIAL_STARS = 300  # stars that choose among the starts; measured: 14% less error on a rippled field
TRIAL_STEPS = 6  # enough to tell the starts apart
TRIAL_TOLERANCE = 10.0  # in chi-square; closer starts are equally good
ROUNDS = 2  # of learning the scatter and the prior, in each step
LEAST_VARIANCE = 1e-9  # of the scatter; from zero it could not grow back
LEAST_STEPS = 4  # in which the prior is learnt
MOST_STEPS = 8  # which bounds the time
TOLERANCE = 0.05  # fall of the cost in a step, per degree of freedom: a quarter of the error


@dataclass(frozen=True)
class FinalFit:
    """A finished fit."""

    fit: OpticsFit
    posterior: Posterior
    unit: float  # turns the telescope's spectra into PSFs of the default model's flux


class IntrinsicScatter:
    """Each star's own wavelength and blur, eliminated under a normal prior of these ``variances``.

    Colour, brightness and faint companions make stars differ where the optics do not. Without
    these parameters the wavefront would ripple to pass through every star.
    """

    def __init__(self, stars: StarEquations, variances: Array) -> None:
        sigma = np.sqrt(variances)
        normal = stars.normal[:, stars.own][:, :, stars.own] * sigma * sigma[:, None]
        self.stars = stars
        self.variances = variances
        # ``root.T @ root`` is the covariance of a star's own parameters, given the field's.
        self.root = np.linalg.inv(np.linalg.cholesky(normal + np.eye(len(sigma)))) * sigma
        self.values = self.root.swapaxes(1, 2) @ self.root @ stars.rhs[:, stars.own, None]

    def learnt(self) -> "IntrinsicScatter":
        """Move the variances towards those that the stars show, by MacKay's iteration."""
        dof = (1 - (self.root**2).sum(1) / self.variances).sum(0)
        variances = (self.values**2).sum((0, 2)) / np.maximum(dof, 1e-12)
        return IntrinsicScatter(self.stars, np.maximum(variances, LEAST_VARIANCE))

    def reduced(self) -> StarEquations:
        """Return the equations that are left for the field."""
        stars = self.stars
        cross = stars.normal[:, stars.own]
        link = self.root @ cross
        normal = stars.normal - link.swapaxes(1, 2) @ link
        return replace(stars, normal=normal, rhs=stars.rhs - (cross * self.values).sum(1))

    def cost(self, fit: OpticsFit) -> float:
        """Return the cost of a fit nearby, once each star has used its own parameters."""
        rhs = self.stars.own_jacobian @ fit.match.residual[..., None].astype(REAL)
        return fit.cost - float(((self.root @ rhs) ** 2).sum())


def refine(initial: InitialModel, starts: list[Array], progress: Callable[[], object]) -> FinalFit:
    """Fit from the best of ``starts``, weights of the first columns, and learn the prior."""
    layout = initial.layout
    flux = initial.solution.flux
    used = np.flatnonzero(initial.solution.dropped == "")
    stars = used[np.argsort(-flux[used])[:MOST_STARS]]
    cutoff = np.exp(starts[0][0, p.LOG_CUTOFF])
    cores = initial.star_cores(stars, max(CORE_RINGS / cutoff, CORE_WIDTHS * max(initial.width, 1)))
    columns = initial.columns(stars)
    starts = [np.pad(start, [(0, layout.size - len(start)), (0, 0)]) for start in starts]
    if len(starts) > 1:
        # The starts differ most where the wavefront ripples. A plain pupil is enough to show that.
        prior = rippled_prior(cutoff, layout)
        trials = [
            OpticsFit.of(cores[:TRIAL_STARS], columns[:TRIAL_STARS], start, prior)
            for start in starts
        ]
        trials = [descend(trial, TRIAL_STEPS, TRIAL_TOLERANCE) for trial in trials]
        starts = [min(trials, key=lambda trial: trial.cost).weights]

    fit = OpticsFit.of(cores, columns, starts[0], full_prior(cutoff, layout), fine=True)
    variances = np.full(len(p.OWN), SMALL**2)
    for count in range(1, MOST_STEPS + 1):
        scatter = IntrinsicScatter(fit.star_equations(), variances)
        for _ in range(ROUNDS):
            scatter = scatter.learnt()
        variances = scatter.variances
        equations = scatter.reduced()
        posterior = Posterior(equations, columns, fit.weights, fit.prior)
        for _ in range(ROUNDS):
            fit = replace(fit, prior=fit.prior.learnt(posterior.peak, posterior.dof))
            posterior = Posterior(equations, columns, fit.weights, fit.prior)
        cost = scatter.cost(fit)
        fit = step(fit, posterior, scatter.cost)
        progress()
        if count >= LEAST_STEPS and cost - scatter.cost(fit) < TOLERANCE * posterior.dof.sum():
            break
    return FinalFit(fit, posterior, unit=float(np.median(fit.match.flux / flux[stars])))
