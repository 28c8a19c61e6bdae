"""How well each builder predicts real stars, from 10, 30 and all of the others.

A set is NAME=FILE for an image or a SourceExtractor catalogue with stamps, or else
NAME=STAMPS,POSITIONS for two NumPy files.
"""

import argparse
import sys
import warnings
from contextlib import nullcontext

import numpy as np
from builders import FITS, installed_peers
from core_residual import residual
from measuring import report
from simulated_stars import StarField

from rca_photutils import RCABuilder, find_stars, stars_from_stamps
from rca_photutils._psf.stars import to_cutouts

DRAWS = 3
MOST_STARS = 150  # a third are left out. PSFEx is slow with more, or with wider stamps
WIDEST_STAMP = 11
TIE = 1.01


def load(paths):
    if len(paths) == 2:
        stars = stars_from_stamps(*map(np.load, paths))
    else:
        stars = find_stars(paths[0], max_stars=MOST_STARS)
    stars = to_cutouts(stars)
    stars = stars[np.random.default_rng(0).permutation(len(stars))[:MOST_STARS]]
    return stars.resized(min(stars.size, WIDEST_STAMP))


def as_field(stars):
    with np.errstate(divide="ignore"):
        error = 1 / stars.weights
    xy = stars.origins + stars.centres
    return StarField(None, stars.data, error, stars.origins.astype(int), xy, xy, None)


def fit_constant(field, meter):
    return RCABuilder(n_components=1, progress_bar=False)(field.stars()).psf.evaluate


def settings(builder, count):
    degree = 0 if count < 20 else 1 if count < 50 else 2  # about ten stars for each term
    # The stamps' gain is unknown. PSFEx runs tuned, and with its own choices.
    peers = {
        "PSFEx": [(0.7, degree, 0.0), (0.5, degree, 0.0, {}), (1.0, degree, 0.0, {})],
        "EPSFBuilder": [(2, {}), (1, {})],
    }
    return peers.get(builder, [()])


def left_by(fit, setting, samples, test):
    try:
        models = [fit(as_field(sample), nullcontext(), *setting) for sample in samples]
    except ValueError:  # EPSFBuilder gives up on some small samples
        return np.inf
    return np.exp(np.mean(np.log([residual(model, test) for model in models])))


def rows(name, stars, fits):
    rng = np.random.default_rng(0)
    order = rng.permutation(len(stars))
    test, others = stars[order[::3]], stars[np.delete(order, np.s_[::3])]
    for count in (10, 30, len(others)):
        draws = DRAWS if count < len(others) else 1
        samples = [others[rng.permutation(len(others))[:count]] for _ in range(draws)]
        left = {
            builder: min(left_by(fit, each, samples, test) for each in settings(builder, count))
            for builder, fit in fits.items()
        }
        winners = [builder for builder in left if TIE * left[builder] < left["RCABuilder"]]
        cells = {builder: f"{value:.4f}" for builder, value in left.items()}
        print(name, count, cells, file=sys.stderr)
        yield {"Set": name, "Stars": count} | cells | {"Loses to": ", ".join(winners)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+")
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    peers = installed_peers()
    fits = {"RCABuilder": FITS["RCABuilder"], "Constant": fit_constant}
    fits |= {name: FITS[name] for name in ("PSFEx", "EPSFBuilder") if name in peers}
    table = []
    with warnings.catch_warnings(action="ignore"):
        for name, _, paths in (text.partition("=") for text in args.sets):
            table += rows(name, load(paths.split(",")), fits)
    versions = [f"PSFEx {peers['PSFEx']}"] if "PSFEx" in peers else []
    report("real_stars", table, args.write, versions)


if __name__ == "__main__":
    main()
