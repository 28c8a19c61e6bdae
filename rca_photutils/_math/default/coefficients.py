"""The other half of the alternation: coefficients, fluxes, centres and skies."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .cosines import REAL
from .design import Design
from .regression import Posterior, Regression, better_prior
from .state import State
from .view import View, own_prior

MOST_SHIFT = 0.5  # of the PSF's width, in one step
DAMPING = 0.3  # or two terms that can explain one signal would both give it up at once
NO_SKY = 1e-20  # a prior variance that holds the sky at zero
FREE_SKY = 1e6


@dataclass(frozen=True)
class StarEquations:
    """Each star's normal equations for steps in flux, x, y, sky and the varying coefficients."""

    gram: Array
    pull: Array

    @classmethod
    def of(cls, state: State, view: View, data: Array) -> "StarEquations":
        """Linearise about ``state``, whose components have changed since ``view``."""
        n, count = state.coefficients.shape
        products = np.empty((n, count + 4, count + 4))
        for part, sampler in view.samplers:
            each = sampler.each(state.modes)
            columns = np.empty((len(each), count + 4, view.own.shape[2]), REAL)
            columns[:, 3:-1] = each.reshape(len(each), count, -1)
            flux = state.flux[part, None].astype(REAL)
            psf = (state.coefficients[part, None].astype(REAL) @ columns[:, 3:-1])[:, 0]
            columns[:, 0], columns[:, 1:4] = psf, view.own[part, 1:]
            columns[:, 4:-1] *= flux[..., None]
            columns[:, -1] = data[part].reshape(psf.shape) - flux * psf - state.sky[part, None]
            products[part] = (columns * view.weights[part, None]) @ columns.swapaxes(1, 2)
        gram = products[:, :-1, :-1]
        return cls(
            (gram + gram.swapaxes(1, 2)) / 2 * (1 + 1e-5 * np.eye(count + 3)), products[:, :-1, -1]
        )

    def sky_variance(self, state: State, view: View) -> float:
        """Choose the spread of the stars' skies about zero by its evidence."""
        gram = self.gram[:, :4, :4] + np.diag(own_prior(FREE_SKY))
        covariance = np.linalg.inv(gram)[:, 3]
        used = view.trust > 0.5
        if not used.any():
            return NO_SKY
        skies = (state.sky + (covariance * self.pull[:, :4]).sum(1))[used]
        errors = covariance[used, 3]
        candidates = np.append(NO_SKY, np.median(errors) * np.logspace(-1, 6, 29))
        total = errors + candidates[:, None]
        # Student's t, so that a few stars with bright neighbours do not free all the skies.
        evidence = -(np.log(total) / 2 + 8 * np.log1p(skies**2 / (15 * total))).sum(1)
        best = evidence.argmax()
        return float(candidates[best]) if evidence[best] > evidence[0] + 3 else NO_SKY


def update_coefficients(
    state: State,
    view: View,
    equations: StarEquations,
    design: Design,
    priors: list[Array],
    doubt: Array,
    sky_variance: float,
) -> list[Posterior]:
    """Fit each component's alpha, then step each star's own parameters to suit.

    ``doubt`` is the precision ``[star, component]`` that the components' own uncertainty adds.
    """
    prior = own_prior(sky_variance)
    own_gram, cross = equations.gram[:, :4, :4] + np.diag(prior), equations.gram[:, :4, 4:]
    own_pull = equations.pull[:, :4] - np.outer(state.sky, [0, 0, 0, prior[3]])
    solved = np.linalg.solve(own_gram, np.concatenate([cross, own_pull[..., None]], 2))
    link, own_step = solved[..., :-1], solved[..., -1]
    precision = (equations.gram[:, 4:, 4:] - cross.swapaxes(1, 2) @ link) * view.trust[
        :, None, None
    ]
    pull = (equations.pull[:, 4:] - np.einsum("nok,no->nk", cross, own_step)) * view.trust[:, None]

    step = np.zeros_like(pull)
    posteriors = []
    for k, log_prior in enumerate(priors):
        own, old = precision[:, k, k].clip(0), state.coefficients[:, k + 1]
        measured = pull[:, k] - (precision[:, k] * step).sum(1) + own * old
        regression = Regression(design, own + doubt[:, k], measured)
        better = better_prior(regression.solve(log_prior))
        posterior = regression.solve(better + DAMPING * (log_prior - better))
        values, state.variances[:, k + 1] = posterior.at_stars()
        step[:, k] = values - old
        posteriors.append(posterior)
    state.coefficients[:, 1:] += step

    own_step -= np.einsum("nok,nk->no", link, step)
    reach = MOST_SHIFT * max(state.width, 1)
    state.flux = state.flux + own_step[:, 0]
    state.centres = state.centres + own_step[:, 1:3].clip(-reach, reach)
    state.sky = state.sky + own_step[:, 3]
    return posteriors
