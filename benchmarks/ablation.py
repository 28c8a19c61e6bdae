"""What each part of the default method is worth: the errors without it, over those with it."""

import argparse
import sys
import warnings
from dataclasses import replace
from unittest.mock import patch

import defects
import numpy as np
from measuring import report
from scoring import score
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder, RCAWarning
from rca_photutils._simulation.fields import SKY_SIGMA
from rca_photutils._solvers.rca import coefficients, components, finishing, prediction, weights
from rca_photutils._solvers.rca.solver import solve


def setting(**changes):
    """Return a context in which the builder hands these settings to the solver."""

    def changed(stamps, labels, settings, progress):
        return solve(stamps, labels, replace(settings, **changes), progress)

    return patch("rca_photutils._psf.builder.solve", changed)


def scaled_errors(residual, variance, *_):
    return weights.Noise(float(np.median(residual**2 / variance)) / 0.455)  # a normal deviate's


SWITCHED_OFF = {
    "Refitted centres": setting(shift_prior_px=1e-6),
    "Band limit": setting(band_limit=2.0),
    "No flux ripples": patch.multiple(
        components, flux_ripples=lambda grid: np.zeros((0, *grid.shape), "f4")
    ),
    "Starlet gains": setting(least_starlet_snr=1e3),
    "Energy pooled over components": setting(pooled_samples=0),
    "Energy local within annuli": setting(local_periods=1e3),
    "Coefficients' prior by evidence": patch.multiple(
        coefficients, better_prior=lambda old: old.log_prior
    ),
    "Variational correction": setting(variational_share=0),
    "Intrinsic scatter": patch.multiple(prediction.Prediction, scatter=lambda *_: 0.0),
    "Learnt noise": patch.multiple(weights, learn_noise=scaled_errors),
    "Robust weights": patch.multiple(
        weights, pixel_weights=np.ones_like, star_weights=lambda chi2, _: np.ones_like(chi2)
    ),
    "Allowance for extreme stars": patch.multiple(
        weights, _allowance=lambda fit: np.zeros((len(fit.flux), 1, 1), "f4")
    ),
    "Model error in the wings": setting(wing_error=0),
    "Model error taken for signal": setting(model_error_share=1),
    "Moments restored": patch.multiple(
        finishing, lost_moments=lambda fit, *_: np.zeros((2, len(fit.components), 3), "f4")
    ),
    "Sky": setting(fit_sky=False),
    "Flux held near the core": setting(flux_radius_widths=1e3),
}


def sharp(seed):
    return simulate_stars(Optics(1.0, "comatic", seed=seed), 200, size=13, rng=seed)


def faint(seed):
    optics = Optics(1.5, variation=2.5, seed=seed)
    return simulate_stars(optics, 200, size=25, peaks=(200, 1000), rng=seed)


def dirty(seed):
    field = simulate_stars(Optics(seed=seed), 200, size=15, rng=seed)
    rng = np.random.default_rng(0)
    for star in range(40):
        defects.DEFECTS[star % len(defects.DEFECTS)](field, star, rng)
    field.error[np.isfinite(field.error)] = SKY_SIGMA
    return replace(field, data=field.data + rng.normal(0, 2 * SKY_SIGMA, (200, 1, 1)))


def few(seed):
    optics = Optics(1.3, "doughnut", seed=seed)
    return simulate_stars(optics, 20, size=21, peaks=(3e3, 1e5), rng=seed)


def repeated(seed):
    """Forty sources of unknown, varied colour, each seen in four dithered frames."""
    rng = np.random.default_rng(seed)
    xy = np.repeat(rng.uniform(0, 1000, (40, 2)), 4, 0) + rng.uniform(-2, 2, (160, 2))
    color = np.repeat(rng.normal(0, 0.3, 40), 4)
    return simulate_stars(Optics(seed=seed), size=15, xy=xy, color=color, rng=seed)


FIELDS = (sharp, faint, dirty, few, repeated)


def error(builder, fields):
    """Return the geometric mean of the pixel, ellipticity, size and flux errors over the fields."""
    with warnings.catch_warnings(action="ignore", category=RCAWarning):
        scores = [score(builder(field.stars()).psf.evaluate, field.optics) for field in fields]
    return np.exp(np.mean(np.log([(s.pixel, s.ellipticity, s.size, s.flux) for s in scores])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    fields = {make.__name__: [make(seed) for seed in range(args.seeds)] for make in FIELDS}
    usual = {name: error(RCABuilder(progress_bar=False), group) for name, group in fields.items()}

    def row(title, builder):
        ratios = {name: error(builder, group) / usual[name] for name, group in fields.items()}
        return {"Switched off": title} | {name: f"{ratio:.2f}" for name, ratio in ratios.items()}

    rows = []
    for title, switched_off in SWITCHED_OFF.items():
        with switched_off:
            rows.append(row(title, RCABuilder(progress_bar=False)))
        print(*rows[-1].values(), file=sys.stderr)
    rows.append(row("All: the published recipe", RCABuilder.published(progress_bar=False)))
    report("ablation", rows, args.write)


if __name__ == "__main__":
    main()
