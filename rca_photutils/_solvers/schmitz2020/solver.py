"""From stars to a PSF field: sections 3.3 and 4.2."""

from collections.abc import Callable

import numpy as np

from ..._base.errors import RCAError
from ..._base.limits import MIN_STARS
from ..._field.psf_field import PSFField
from ..._field.thin_plate import ThinPlate
from ..._numerics.arrays import TINY, Array
from ..._numerics.sampling import Sampler, lanczos
from ..stamps import Solution, Stamps
from .graphs import Graph, choose_graphs, harmonics
from .measure import measure, noise_factor
from .starlet import Starlet
from .steps import DataTerm, Duals, combine, update_coefficients, update_components

MAX_GRAPH_STARS = 3000  # the twelve candidate graphs are dense: 0.9 GB at this size
DEFAULT_MAXITERS = 100  # a few dozen stars can need 70; hundreds need under 20
TOLERANCE = 1e-3  # relative change of the stars' PSFs in one alternation
STARLET_SCALES = 3  # details up to eight samples wide, which span a core
LANCZOS_ORDER = PSFField.lanczos_order
SMOOTH_GRAPH = (0.5, 0.0)  # (e, a) whose first harmonics vary slowly over the whole field


def degradation(shape: tuple[int, ...], centres: Array, oversampling: int) -> Sampler:
    """Return F_d of equation 2, from the smallest odd grid that covers a stamp."""
    rows, columns = (
        lanczos((np.arange(n) - at[:, None]) * oversampling, n * oversampling | 1, LANCZOS_ORDER)
        for n, at in zip(shape, centres.T[::-1], strict=True)
    )
    return Sampler(rows, columns)


def first_guess(term: DataTerm, positions: Array, count: int) -> tuple[Array, Array]:
    """Start from the shifted and added stars, and the slow variations of what they leave."""
    constant = np.ones((len(positions), 1))
    coverage = term.curvature(constant)
    mean = term.sampler.adjoint(term.weights * term.data).sum(0) / coverage.max()
    left = term.sampler.adjoint(term.residuals(mean[None], constant) * (term.weights > 0))
    # Aliasing fills the residuals but is unrelated to position, so smoothing removes it.
    slow = harmonics(positions, *SMOOTH_GRAPH)[:, : max(count, int(np.sqrt(len(positions))))]
    slow = slow - slow.mean(0)
    patterns = slow @ np.linalg.svd(slow.T @ left.reshape(len(left), -1), full_matrices=False)[0]
    components = np.zeros((count, *mean.shape))
    components[0] = mean
    return components, np.linalg.qr(np.c_[constant, patterns[:, : count - 1]])[0]


def balance(term: DataTerm, components: Array, coefficients: Array) -> tuple[Array, Array]:
    """Rescale S and A, keeping their product, so that one step length suits every component."""
    share = term.weights.sum((1, 2)) / term.weights.sum()
    scale = np.sqrt(np.maximum(share @ coefficients**2, TINY))
    return components * scale[:, None, None], coefficients / scale


def alternate(
    term: DataTerm, positions: Array, count: int, maxiters: int, progress: Callable[[], object]
) -> tuple[Array, Array, list[Graph], int, bool]:
    """Solve equation 11. Return S, A, the graphs, the iterations and whether they converged."""
    components, coefficients = first_guess(term, positions, count)
    coefficients = balance(term, components, coefficients)[1]
    coefficients *= np.sign(coefficients[0, 0])
    starlet = Starlet(components.shape[1:], STARLET_SCALES)
    duals = Duals()
    for _ in range(2):  # the second pass has the first one's result to reweight by
        components, duals = update_components(term, starlet, components, coefficients, duals)
    # The graphs are chosen on each star's own least-squares coefficients.
    normal, rhs = term.normal_equations(components)
    free = (np.linalg.pinv(normal, hermitian=True) @ rhs[..., None])[..., 0]
    free[:, 1:] -= free[:, 1:].mean(0)  # an offset belongs to the first component
    graphs = choose_graphs(positions, free)

    for iteration in range(1, maxiters + 1):
        before = combine(coefficients, components)
        coefficients = update_coefficients(*term.normal_equations(components), graphs, coefficients)
        components, coefficients = balance(term, components, coefficients)
        components, duals = update_components(term, starlet, components, coefficients, duals)
        change = np.linalg.norm(combine(coefficients, components) - before)
        progress()
        if change < TOLERANCE * np.linalg.norm(before):
            return components, coefficients, graphs, iteration, True
    return components, coefficients, graphs, maxiters, False


def solve(
    stamps: Stamps,
    *,
    oversampling: int,
    n_components: int,
    maxiters: int | None,
    progress: Callable[[], object],
) -> Solution:
    """Run the published recipe, calling ``progress`` after each alternation."""
    if len(stamps.data) > MAX_GRAPH_STARS:
        raise RCAError(
            f"The published recipe joins every pair of stars, and takes at most {MAX_GRAPH_STARS}; "
            f"got {len(stamps.data)}. Give it fewer, or use RCABuilder(), which has no such graph."
        )
    stars = measure(stamps)
    used = stars.dropped == ""
    if used.sum() < MIN_STARS:
        raise RCAError(
            f"Only {used.sum()} of {len(used)} stars can be measured "
            f"({', '.join(np.unique(stars.dropped[~used]))}), and {MIN_STARS} are needed. "
            "Check that the sky is subtracted and that each stamp is centred on a star."
        )
    data = stamps.data[used].astype(float)
    weights = stamps.weights[used].astype(float)
    flux = stars.flux[used, None, None]
    sampler = degradation(data.shape[1:], stars.centres[used], oversampling)
    scale = (flux / noise_factor(data, weights, flux)) ** 2
    # Equation 11 weighs a star's pixels alike. Only those that are worse than its core count less.
    level = np.minimum(weights, stars.core_weight[used, None, None])
    term = DataTerm(sampler, data / flux, level * scale)
    positions = (stamps.origins + stars.centres)[used]
    count = min(n_components, len(positions))
    components, coefficients, graphs, iterations, converged = alternate(
        term, positions, count, maxiters or DEFAULT_MAXITERS, progress
    )

    chi2 = np.full(len(used), np.nan)
    squares = weights * scale * term.residuals(components, coefficients) ** 2
    chi2[used] = squares.sum((1, 2)) / (weights > 0).sum((1, 2))
    # Fluxes so far are those in the aperture: one factor makes them totals.
    total = coefficients.mean(0) @ components.sum((1, 2)) / oversampling**2
    bounds = np.c_[positions.min(0), positions.max(0)].ravel()
    field = PSFField(components / total, ThinPlate(positions, coefficients), oversampling, bounds)
    choices: dict[str, object] = {
        "oversampling": oversampling,
        "n_components": count,
        "graphs": [[graph.exponent, graph.diagonal] for graph in graphs],
        "harmonics": [graph.allowed for graph in graphs],
    }
    return Solution(
        field=field,
        centres=stars.centres,
        flux=stars.flux * total,
        sky=np.zeros(len(used)),
        chi2=chi2,
        dropped=stars.dropped,
        converged=converged,
        iterations=iterations,
        choices=choices,
    )
