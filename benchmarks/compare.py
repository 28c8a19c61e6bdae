"""The errors of RCABuilder() beside EPSFBuilder, PSFEx, Piff, STARRED and MCCD.

Each peer runs at the settings below, and its errors are the lowest of any, column by column.
With --cost, the time and memory of each builder's first setting are measured instead.
"""

import argparse
import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import defects
import numpy as np
from builders import FITS, installed_peers
from measuring import Meter, isolated, report
from scoring import score
from simulated_stars import Optics, simulate_stars

# No galaxies or saturated stars: the peers expect an earlier step to have removed those.
DEFECTS = (defects.masked_core, defects.nans, defects.cosmic_ray, defects.neighbour)
ERRORS = {"Pixels": "pixel", "Ellipticity": "ellipticity", "Size": "size", "Flux": "flux"}
SEED = 4100  # no constant of the builder was tuned on this one
# See builders.py for what the numbers mean. EPSFBuilder's options are those of photutils 3.1.
FINE = {
    "EPSFBuilder": [(4, {}), (3, {}), (4, {"alias_passband": 0.85, "maxiters": 20})],
    "PSFEx": [(0.5, 2), (0.5, 3)],
    "Piff": [(0.5, 2), (0.7, 3)],
}
COARSE = {
    "EPSFBuilder": [(2, {}), (1, {}), (2, {"alias_passband": 0.5})],
    "PSFEx": [(1.0, 3), (1.0, 4)],
    "Piff": [(1.0, 3), (1.0, 4)],
    "STARRED": [(2, 30, True)],
    "MCCD": [(1, 4, 2, 0.0, "rca"), (1, 2, 2, 1.0, "hybrid")],
}
SUPER_RESOLVING = {
    "STARRED": [(3, 30, True)],
    "MCCD": [(2, 2, 2, 1.0, "hybrid")],
}
CONSTANT = {  # the peers are told that it is. MCCD needs more stars
    "EPSFBuilder": COARSE["EPSFBuilder"],
    "PSFEx": [(1.0, 0), (0.7, 0)],
    "Piff": [(1.0, 0), (0.7, 0)],
    "STARRED": [(2, 12, False)],
}


@dataclass(frozen=True)
class Case:
    optics: Optics
    size: int
    settings: dict
    n_stars: int = 200
    spoilt_fraction: float = 0.0


CASES = {
    "undersampled": Case(Optics(1.1, "comatic", seed=11), 13, FINE | SUPER_RESOLVING),
    "contaminated": Case(Optics(1.5, seed=12), 13, FINE, spoilt_fraction=0.2),
    "ground": Case(Optics(3.0, seeing=True, seed=13), 19, COARSE),
    "few, constant": Case(Optics(3.0, seeing=True, variation=0), 19, CONSTANT, n_stars=12),
}


def simulate(case, seed):
    rng = np.random.default_rng(seed)
    optics = replace(case.optics, seed=case.optics.seed + seed)
    field = simulate_stars(optics, case.n_stars, size=case.size, rng=rng)
    for star in range(int(case.spoilt_fraction * case.n_stars)):
        DEFECTS[star % len(DEFECTS)](field, star, rng)
    masked = np.isnan(field.data) | np.isinf(field.error)
    field.data[masked] = 0  # a form that every builder takes
    field.error[masked] = np.inf
    return field


def trial(field, name, setting):
    meter = Meter()
    evaluate = FITS[name](field, meter, *setting)
    figures = vars(score(evaluate, field.optics))
    return figures | {"seconds": meter.processor_seconds, "mb": meter.added_mb}


def trials(field, name, settings):
    """Yield the figures of each setting that gives a model, and log every one."""
    for setting in settings:
        try:
            figures = isolated(trial, field, name, setting)
        except (TypeError, ValueError, RuntimeError) as error:
            print(f"  {name}{setting} failed: {error}", file=sys.stderr)
            continue
        print(f"  {name}{setting}", *(f"{k} {v:.3g}" for k, v in figures.items()), file=sys.stderr)
        yield figures


def errors(field, name, settings, kept):
    """Return the lowest errors of any setting: from the file ``kept``, if it is there."""
    if kept and kept.exists():
        return json.loads(kept.read_text())
    results = list(trials(field, name, settings))
    if not results:
        return dict.fromkeys(ERRORS, "failed")
    row = {title: f"{np.nanmin([r[key] for r in results]):.4f}" for title, key in ERRORS.items()}
    if kept:
        kept.write_text(json.dumps(row))
    return row


def cost(field, name, settings):
    figures = isolated(trial, field, name, settings[0])
    return {"Processor seconds": f"{figures['seconds']:.2f}", "MB": f"{figures['mb']:.0f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--builders", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--cost", action="store_true", help="measure time and memory")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the peers' errors for reuse")
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    peers = installed_peers()
    names = [name for name in args.builders if name == "RCABuilder" or name in peers]
    for name in sorted(set(args.builders) - set(names)):
        print(f"{name} is not installed, and is left out.", file=sys.stderr)
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)
    rows = []
    for title in args.cases:
        print(title, file=sys.stderr)
        field = simulate(CASES[title], args.seed)
        settings = CASES[title].settings | {"RCABuilder": [()]}
        for name in filter(settings.get, names):
            kept = args.keep and name in peers and args.keep / f"{title} {name} {args.seed}.json"
            if args.cost:
                row = cost(field, name, settings[name])
            else:
                row = errors(field, name, settings[name], kept)
            rows.append({"Field": title, "Builder": name} | row)
    if not rows:
        sys.exit("None of these builders runs on these fields.")
    versions = [f"{name} {peers[name]}" for name in names if peers.get(name)]
    report("cost" if args.cost else "compare", rows, args.write, versions)


if __name__ == "__main__":
    main()
