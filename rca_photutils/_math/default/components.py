"""One half of the alternation: the components, at fixed coefficients."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .band_limit import Spectrum
from .cosines import REAL
from .data_term import DataTerm
from .starlet_prior import ComponentPrior
from .state import State
from .tune import T

STEPS = 4  # the preconditioner is close enough that more gain nothing
CANDIDATES = 6  # new components at a time


def conjugate_gradients(
    operator: Callable[[Array], Array], precondition: Callable[[Array], Array], pull: Array, steps: int
) -> Array:
    """Approach the solution of ``operator(x) = pull`` from zero."""
    solution, direction, previous = np.zeros_like(pull), np.zeros_like(pull), np.inf
    for _ in range(steps):
        preferred = precondition(pull)
        size = float(np.vdot(pull, preferred))
        direction = preferred + size / previous * direction
        response = operator(direction)
        curvature = float(np.vdot(direction, response))
        if not (size > 0 and curvature > 0):
            break
        solution += size / curvature * direction
        pull, previous = pull - size / curvature * response, size
    return solution


def gauge(state: State) -> Array:
    """Return the mean PSF and its gradients: the changes that a flux and a centre mimic."""
    return np.concatenate([state.modes[:1], state.grid.gradients(state.modes[0])])


def update_components(
    state: State, data: DataTerm, prior: ComponentPrior, pull: Array, doubt: Array
) -> float:
    """Step the components towards the posterior's peak, and return the gain in chi-square.

    ``doubt`` is the curvature that the coefficients' own uncertainty adds. Without it, a component
    would grow on the noise of coefficients that were fitted to it.
    """
    grid, count = state.grid, len(state.modes)
    held = gauge(state)
    steered = np.stack([prior.precondition(np.broadcast_to(h, state.modes.shape)) for h in held], 1)
    held, steered = held.reshape(3, -1), steered.reshape(count, 3, -1)
    inverse = np.linalg.pinv((steered @ held.T).astype(float), 1e-10).astype(REAL)

    def correction(modes: Array) -> Array:
        overlap = (modes.reshape(count, -1) @ held.T)[:, None]
        return (overlap @ inverse @ steered).reshape(modes.shape)

    def precondition(modes: Array) -> Array:
        preferred = prior.precondition(modes)
        return preferred - correction(preferred)

    def restraint(modes: Array) -> Array:
        return prior.penalty(modes) + grid.to_modes(doubt * grid.to_nodes(modes))

    pull = pull - restraint(state.modes)
    step = conjugate_gradients(
        lambda modes: data.curvature(modes) + restraint(modes), precondition, pull, T("cg", STEPS)
    )
    state.modes = state.modes + step
    return float(np.vdot(step, pull))


def orthogonalise(state: State, star_weights: Array, precision: Array) -> None:
    """Make the coefficients white and the components orthogonal, strongest first."""
    if len(state.modes) < 2:
        return
    weights = star_weights / star_weights.sum()
    mean = weights @ state.coefficients[:, 1:]
    varying = state.coefficients[:, 1:] - mean
    state.modes[0] += np.tensordot(mean.astype(REAL), state.modes[1:], 1)
    covariance = (varying.T * weights) @ varying + np.diag(weights @ state.variances[:, 1:] + 1e-9)
    root = np.linalg.cholesky(covariance)
    images = (state.grid.to_nodes(state.modes[1:]) * np.sqrt(precision)).reshape(len(root), -1)
    images = root.T @ images
    rotation = root @ np.linalg.eigh(images @ images.T)[1][:, ::-1]
    inverse = np.linalg.inv(rotation).T
    state.modes[1:] = np.tensordot(rotation.T.astype(REAL), state.modes[1:], 1)
    state.coefficients[:, 1:] = varying @ inverse
    state.variances[:, 1:] = state.variances[:, 1:] @ inverse**2


def new_patterns(state: State, pulls: Array, precision: Array, spectrum: Spectrum, room: int) -> Array:
    """Find mixtures ``[probe, new component]`` of patterns that the residuals follow.

    ``pulls`` are the residuals summed over orthonormal patterns across the field. A mixture counts
    if its singular value stands above the largest that noise would give.
    """
    grid = state.grid
    window = np.exp(-0.5 * (grid.radius / (T("nw", 2.5) * max(state.width, 0.8))) ** 2)
    passed = np.sqrt(spectrum.power / (spectrum.power + T("np", 0.003) * spectrum.power.max()))
    passed = (passed * (grid.frequency <= state.band_limit)).astype(REAL)
    white = passed * grid.to_modes(grid.to_nodes(pulls) * (window / np.sqrt(precision)).astype(REAL))
    white = white.reshape(len(white), -1).astype(float)
    values, vectors = np.linalg.eigh(white @ white.T)
    total = (passed**2).sum() * np.mean(window**2)
    peak = (passed**4).sum() * np.mean(window**4) / total
    edge = (np.sqrt(total) + np.sqrt(peak * len(values))) ** 2
    count = min(int((values > T("edge", 1.0) * edge).sum()), CANDIDATES, room)
    return vectors[:, ::-1][:, :count]
