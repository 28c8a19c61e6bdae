"""The alternation between the components and their coefficients."""

from collections.abc import Callable

import numpy as np

from ..labels import StarLabels
from ..stamps import Solution, Stamps
from .band_limit import LOOK_AHEAD, learn_spectrum
from .coefficients import FREE_SKY, NO_SKY, StarEquations, update_coefficients
from .components import new_patterns, orthogonalise, update_components
from .cosines import REAL, CosineGrid
from .data_term import DataTerm
from .design import make_design
from .output import to_field
from .regression import first_prior
from .settings import BAND_LIMITS, Settings
from .starlet_prior import learn_prior
from .startup import first_state
from .view import Pixels, look
from .tune import T


def solve(stamps: Stamps, labels: StarLabels, settings: Settings, progress: Callable[[], object]) -> Solution:
    usable = stamps.weights > 0
    pixels = Pixels(stamps.data.astype(REAL), (1 / np.where(usable, stamps.weights, 1)).astype(REAL), usable)
    state = first_state(pixels.data, usable, stamps.centres)
    xy = stamps.origins + state.centres
    design = make_design(xy, labels)
    probes = design.probes()
    view, priors, sky_variance = None, [], NO_SKY
    most = settings.n_components or T("K", 16)
    top = min(BAND_LIMITS[1], (settings.oversampling or 99) / 2)
    limit = state.band_limit
    growing, converged = True, False
    for iteration in range(1, (settings.maxiters or T("it", 30)) + 1):
        state.band_limit = settings.band_limit or T("bl", 0) or float(np.clip(limit, BAND_LIMITS[0], top))
        grid = state.grid = CosineGrid.reaching(state.grid.extent, LOOK_AHEAD * state.band_limit)
        state.modes = grid.resize(state.modes) * (grid.frequency <= state.band_limit)
        view = look(state, pixels, view)
        data = DataTerm(state, view, sky_variance)
        weights = data.star_weights / data.star_weights.sum()
        base = data.diagonal(np.ones((len(xy), 1)))[0]
        count = len(state.modes)
        seek = growing and iteration > T("warm", 2) and count < most
        if seek:
            root = np.sqrt(weights)[:, None]
            both = np.hstack([state.coefficients[:, :1], probes])
            u, s, vt = np.linalg.svd((probes - weights @ probes) * root, full_matrices=False)
            ok = s > 0.03 * s[0] + 1e-9
            patterns = (probes - weights @ probes) @ (vt[ok].T / s[ok])
            pull = data.pull(np.hstack([state.coefficients, patterns]))
            mix = new_patterns(state, pull[count:], base, spectrum_on(grid, spectrum), most - count) if ok.any() else np.zeros((0, 0))
            new = mix.shape[1]
            pull = np.concatenate([pull[:count], np.tensordot(mix.T.astype(REAL), pull[count:], 1)])
            state.modes = np.concatenate([state.modes, np.zeros((new, *grid.shape), REAL)])
            state.coefficients = np.hstack([state.coefficients, patterns @ mix])
            state.variances = np.pad(state.variances, [(0, 0), (0, new)])
            priors += [first_prior(design)] * new
        else:
            pull, new = data.pull(state.coefficients), 0
        doubt = data.diagonal(state.variances * T("vbs", 1))
        precision = data.diagonal(state.coefficients**2) + doubt
        estimates = state.modes + grid.to_modes((grid.to_nodes(pull) - doubt * grid.to_nodes(state.modes)) / precision)
        spectrum = learn_spectrum(grid, estimates[0], precision[0], state.width, state.band_limit)
        spectrum_on = lambda g, s: type(s)(np.maximum(g.resize(s.power[None])[0], 1e-30), s.limit)
        prior = learn_prior(grid, estimates, precision, spectrum, state.band_limit, state.width)
        gain = update_components(state, data, prior, pull, doubt)
        orthogonalise(state, data.star_weights, base)
        equations = StarEquations.of(state, view, pixels.data)
        if settings.fit_sky is None:
            sky_variance = equations.sky_variance(state, view) if iteration > 1 else NO_SKY
        elif settings.fit_sky:
            sky_variance = FREE_SKY
        freedom = prior.freedom
        posteriors, gain2 = update_coefficients(state, view, equations, design, priors, T("vba", 1) * np.outer(weights, freedom), sky_variance)
        evidence = np.array([p.log_evidence for p in posteriors])
        alive = evidence > T("ev", 3) + T("evf", 0.5) * freedom[1:]
        if T("v", 0):
            print(iteration, f"bl {state.band_limit:.2f} K {len(state.modes)} +{new} gain {gain:.0f} {gain2:.0f} noise {view.noise.a:.2g} {view.noise.b:.2g} {view.noise.c:.2g} sky {sky_variance:.1g} trust {view.trust.sum():.0f} out {view.outliers.sum()}", freedom.round().astype(int), evidence.round().astype(int))
        if not alive.all():
            growing = False
            state.keep(np.append(True, alive))
            posteriors = [p for p, a in zip(posteriors, alive) if a]
        priors = [2 * np.log(p.scale) for p in posteriors]
        progress()
        if iteration > 1:
            limit = spectrum.limit if abs(spectrum.limit / state.band_limit - 1) > 0.04 else state.band_limit
        if iteration > 4 and not new and alive.all() and gain + gain2 < T("tol", 0.1) * freedom.sum():
            converged = True
            break
    if not alive.all():
        from dataclasses import replace
        k = np.append(True, alive)
        prior = replace(prior, posterior=prior.posterior[k], passed=prior.passed[k])
    field, centres, flux = to_field(state, design, posteriors, prior, labels.names, xy, settings)
    dropped = np.where(view.trust < 0.1, "poor fit", "")
    return Solution(field, centres, flux, state.sky, view.chi2, dropped, converged, iteration, dict(band_limit=state.band_limit, n_components=len(state.modes), oversampling=field.oversampling, fit_sky=sky_variance > NO_SKY))
