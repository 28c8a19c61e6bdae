"""How often the report is right, on simulated fields whose true PSF is known."""

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from measuring import report
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder
from rca_photutils._diagnostics.focal_plane import PlaneStars
from rca_photutils._diagnostics.held_out import compare_held_out
from rca_photutils._diagnostics.sample import Sample
from rca_photutils._diagnostics.verdict import judge

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact_psf import exact_psf

FWHMS = (1.3, 1.5, 2.0, 3.0)  # the last is seeing
SIZE_ERRORS = {"The truth": 0, "Size 3% too large": 0.03, "Size 3% too small": -0.03}


def judgements(seed):
    """Yield each model's name, whether it passed, and its rho statistics in error bars."""
    fwhm = FWHMS[seed % len(FWHMS)]
    optics = Optics(fwhm, seeing=fwhm == FWHMS[-1], seed=seed)
    stars = simulate_stars(optics, 150, size=17, rng=seed).stars()
    models = {"RCABuilder's": RCABuilder(progress_bar=False)(stars).psf}
    for name, error in SIZE_ERRORS.items():
        models[name] = exact_psf(optics, stretch=[np.sqrt(1 + error)] * 2, oversampling=4)
    for name, psf in models.items():
        verdict, comparison = judge(compare_held_out(Sample.of(stars), psf, None))
        rho = PlaneStars.of(comparison).rho()
        yield name, verdict.passed, np.ravel([rho[f"rho{n}"] / rho[f"rho{n}_err"] for n in "12345"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=4100, help="the first of 20")
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    outcomes = defaultdict(Counter)
    scores = defaultdict(list)
    for seed in range(args.seed, args.seed + 20):
        for name, passed, bars in judgements(seed):
            outcomes[name][passed] += 1
            scores[name].extend(bars)
    rows = [
        {
            "Model": name,
            "Passed": counts[True],
            "Undecided": counts[None],
            "Failed": counts[False],
            "Rho within two bars of zero": f"{np.mean(np.abs(scores[name]) < 2):.0%}",
        }
        for name, counts in outcomes.items()
    ]
    report("verdicts", rows, args.write)


if __name__ == "__main__":
    main()
