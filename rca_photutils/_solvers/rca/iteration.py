"""One iteration. It lowers the objective of docs/method.rst, and improves the priors in it.

data term (data_term; with the weights of `weights`)
+ components' prior (component_prior) + coefficients' prior (coefficient_prior)
+ nuisance parameters' prior (nuisance)
"""

from dataclasses import dataclass, replace

import numpy as np

from ..stamps import Stamps
from .band_limit import wanted_limit
from .coefficients import FittedField, fit_coefficients, skills
from .component_prior import ComponentPrior, learn_component_prior
from .components import Gauge, fit_components, mix_components, principal_mixing
from .data_term import DataTerm
from .design import Design
from .estimate import Estimate, Linearisation
from .growth import promising_coefficients
from .nuisance import NuisancePrior, eliminate_nuisance, learn_nuisance_prior, star_equations
from .settings import Settings
from .startup import Expectation
from .weights import Weights

MOST_COMPONENTS = 16  # unless the caller asks for more; further ones are below any real noise
LEAST_SKILL = 1.5  # a component is the best of many that were tried; measured on real stars


@dataclass(frozen=True)
class Problem:
    """What no iteration changes."""

    stamps: Stamps
    settings: Settings
    expected: Expectation | None = None


@dataclass(frozen=True)
class FitState:
    """An estimate, and what has been learnt of its priors."""

    estimate: Estimate
    design: Design
    nuisance_prior: NuisancePrior
    fields: list[FittedField]  # of each varying component
    component_prior: ComponentPrior | None = None
    wanted_band_limit: float = 0.0


def iterate(
    problem: Problem, fit: FitState, linear: Linearisation, weights: Weights, grow: bool
) -> FitState:
    """Improve everything once, at fixed weights."""
    design = fit.design
    settings = problem.settings
    estimate = fit.estimate
    data = DataTerm(estimate, linear, weights, fit.nuisance_prior)

    # 1. Grow: add an empty component for each pattern that the residuals follow.
    room = (settings.n_components or MOST_COMPONENTS) - len(estimate.components)
    if grow and room:
        new = promising_coefficients(estimate, data, design.probes)[:, :room]
        estimate = estimate.with_empty_components(new)

    # 2. Components: choose the next iteration's band limit, learn their prior, and solve for them.
    rhs = data.rhs(estimate.coefficients)
    precision = data.diagonal(estimate.coefficients)
    band_limit = wanted_limit(estimate, rhs[0], precision[0], weights.noise.c)
    expected = problem.expected.components(estimate) if problem.expected else 0
    departure = replace(estimate, components=estimate.components - expected)
    prior = learn_component_prior(departure, rhs, precision, settings)
    gauge = Gauge(departure, estimate.components[0], prior)
    departure = fit_components(departure, data, rhs, gauge)
    estimate = replace(estimate, components=departure.components + expected)

    # 3. Rotate them to principal axes, so that each can have a prior of its own.
    mixing = principal_mixing(estimate, data.shares, precision[0])
    estimate = mix_components(estimate, mixing, data.shares)

    # 4. Sky: learn its prior.
    uncertainty = data.at_pixels(prior.variance)
    uncertainty[1:] = mixing.T**2 @ uncertainty[1:]
    equations = star_equations(estimate, linear, weights, problem.stamps.data, uncertainty)
    nuisance = fit.nuisance_prior
    if settings.fit_sky in (None, True):
        used = weights.stars > 0.5
        nuisance = learn_nuisance_prior(nuisance, equations, estimate, used, bool(settings.fit_sky))

    # 5. Coefficients, fluxes, centres and skies. A noisy component would make them overconfident.
    reduced = eliminate_nuisance(equations, nuisance, estimate.sky, weights.stars)
    correction = settings.variational_share * np.outer(data.shares, prior.dof[1:] @ mixing**2)
    fitted, fields = fit_coefficients(estimate, reduced, correction, fit.fields, design)

    # 6. Prune the components that do not help to predict stars that are left out.
    skill = skills(estimate, reduced, fields)
    kept = np.append(True, skill > LEAST_SKILL + settings.skill_per_dof * prior.dof[1:])
    fields = [fields[k] for k in np.flatnonzero(kept[1:])]
    fitted, prior = fitted.keeping(kept), prior.keeping(kept)
    return FitState(fitted, design, nuisance, fields, prior, band_limit)
