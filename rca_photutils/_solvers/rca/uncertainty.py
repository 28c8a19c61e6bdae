"""Draws of the errors of a finished fit."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import REAL, Array
from .iteration import Fit
from .shape import moment_images

DRAWS = 24  # the scatter of any one quantity is then good to about 15%
# These were fitted to 57 simulated fields of ten kinds.
NEXT_STRENGTH = 0.2  # of the weakest component's
STRENGTHS = (0.2, 2.7)  # log evidence per degree of freedom: barely found, and always
SERIES = (3, 7)  # varying components: three may be all there are, and seven are surely a series


@dataclass(frozen=True)
class ErrorDraws:
    """Independent draws for each factor of the model."""

    components: Array  # [draw, component, y, x], as DCT coefficients
    alpha: Array  # [draw, varying component, column of the design]


def draw_errors(fit: Fit, lost_moments: Array) -> ErrorDraws:
    """Draw from the posteriors, and add what those leave out."""
    assert fit.component_prior
    rng = np.random.default_rng(0)  # fixed, so that the same stars give the same file
    components = np.array([fit.component_prior.draw(rng) for _ in range(DRAWS)])
    # What shrinking took was put back, but that correction is about as uncertain as it is large.
    moments = lost_moments * rng.standard_normal((DRAWS, *lost_moments.shape), REAL)
    components += np.tensordot(moments, moment_images(fit.estimate), 1)

    alpha = np.zeros((DRAWS, len(fit.posteriors), fit.design.size))
    unseen = _unseen_shares(fit)
    for k, posterior in enumerate(fit.posteriors):
        from_prior = posterior.scale * rng.normal(size=alpha[:, k].shape)
        alpha[:, k] = posterior.draw(DRAWS, rng) + np.sqrt(unseen[k]) * from_prior
    return ErrorDraws(components, alpha)


def _unseen_shares(fit: Fit) -> Array:
    """Return the variation that is too weak to be found, as a share of each component's variance.

    Seeing may vary in size and ellipticity alone, but aberrations make an endless series of ever
    weaker components. Those that were found stand in for the rest, each at the strength that the
    next would have, and free of the stars.
    """
    assert fit.component_prior
    evidence = np.array([posterior.log_evidence for posterior in fit.posteriors])
    strength = np.maximum(evidence / fit.component_prior.dof[1:], STRENGTHS[0])
    endless = np.interp(len(strength), SERIES, [0, 1])
    return endless * NEXT_STRENGTH * strength.min(initial=STRENGTHS[1]) / strength
