"""Remake the tables and figures of docs/study.rst: python docs/study/regenerate.py WORK_FOLDER

The runs are kept in the work folder, and resume from it. Give a new one after changing the code.
"""

import argparse
import csv
import math
from pathlib import Path

import causes
import numpy as np
from astropy.table import Table
from PIL import Image
from threadpoolctl import threadpool_limits

from rca_photutils._study.figures import select
from rca_photutils._study.run import run_study
from rca_photutils._study.settings import Settings

HERE = Path(__file__).parent
MAIN = Settings(20_400, 2040, models=("default", "published", "psfex-paper", "psfex-tuned"))
FIELDS = [Settings(4080, 0, seed, snrs=(50,), models=("default", "optics")) for seed in (1, 2, 3)]
FULL = Settings(2_040_000, 0, snrs=(35,), models=("default", "published", "psfex-paper"))
# Its tables at star SNR 35: relative error x 1000, delta m, and delta c x 1000, per component.
PAPER = {
    "full": [
        ["*paper: RCA*", "1.02", "0.76", "0.13", "0.12", "-3.23", "0.89", ""],
        ["*paper: PSFEx*", "2.26", "1.91", "0.16", "0.14", "-0.96", "0.13", ""],
    ],
    "fit": [
        ["*paper: RCA*", "0.64", "0.41", "", "", "", "", ""],
        ["*paper: PSFEx*", "0.79", "0.50", "", "", "", "", ""],
    ],
}


def write(name, header, rows):
    with (HERE / f"{name}.csv").open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows([header, *rows])


def figure(row, name, decimals=4, scale=1):
    """Format a value with the error of its last digits in brackets, rounded up."""
    error = math.ceil(scale * row[f"{name}_err"] * 10**decimals)
    return f"{scale * row[name]:.{decimals}f}({error})"


def psf_table(errors):
    rows = [
        [
            row["model"],
            f"{snr}",
            *(figure(row, name) for name in ("e1", "e2", "size", "pixel")),
            f"{row['mean_size']:+.3f}",
        ]
        for snr in (10, 50)
        for row in select(errors, snr=snr)
    ]
    write("psf", ["Model", "SNR", "e1", "e2", "Size", "Pixels", "Mean size"], rows)


def shear_table(name, biases, method, models):
    columns = [("relative_error", 3, 1e3), ("delta_m", 4, 1), ("delta_c", 2, 1e3)]
    header = [
        "Model",
        "Error 1",
        "Error 2",
        "Δm1",
        "Δm2",
        "Δc1",
        "Δc2",
        "Δ\N{GREEK SMALL LETTER ALPHA}1",
    ]
    rows = []
    for model in models:
        both = select(biases, method=method, model=model, snr=35)
        cells = [figure(row, *column) for column in columns for row in both]
        rows.append([model, *cells, figure(both[0], "delta_alpha", 3)])
    write(name, header, rows + PAPER.get(name, []))


def prediction_table(by_size):
    """Compare with the prediction, over every model, size bin and component."""
    rows = []
    predicted = select(by_size, method="prediction")
    for method in ("gaussian-fit", "gaussian-ksb", "fit", "ksb"):
        measured = select(by_size, method=method)
        cells = []
        for name in ("delta_m", "delta_c"):
            errors = np.hypot(measured[f"{name}_err"], predicted[f"{name}_err"])
            agree = np.abs(measured[name] - predicted[name]) < errors
            cells.append(f"{agree.sum()} of {len(agree)}")
        oversized = predicted["model"] == "psfex-paper"
        ratio = np.median((measured["delta_m"] / predicted["delta_m"])[oversized])
        rows.append([method, *cells, f"{ratio:.2f}"])
    write("prediction", ["Method", "Δm agrees", "Δc agrees", "Δm over prediction"], rows)


def fields_table(studies):
    rows = []
    for model in FIELDS[0].models:
        values = []
        for settings, tables in zip(FIELDS, studies, strict=True):
            (errors,) = select(tables["psf_errors"], model=model)
            biases = select(tables["shear_bias"], method="ksb", model=model)
            psf = [
                np.hypot(errors["e1"], errors["e2"]) / np.sqrt(2),
                errors["size"],
                errors["pixel"],
            ]
            values.append([*psf, *biases["delta_m"], *biases["delta_c"]])
            cells = [figure(row, "delta_m") for row in biases]
            cells += [figure(row, "delta_c", 2, 1e3) for row in biases]
            rows.append([model, settings.seed, *(f"{each:.4f}" for each in psf), *cells])
        rms = np.sqrt(np.mean(np.square(values), 0))
        cells = [f"{each:.4f}" for each in rms[:5]] + [f"{1e3 * each:.2f}" for each in rms[5:]]
        rows.append([model, "RMS", *cells])
    write("fields", ["Model", "Seed", "e", "Size", "Pixels", "Δm1", "Δm2", "Δc1", "Δc2"], rows)


def causes_table(path):
    if not path.exists():
        causes.measure_all().write(path)
    rows = [
        [
            row["fault"],
            f"{abs(row['size']):.0%}",
            figure(row, "ksb_delta_m", 3),
            figure(row, "fit_delta_m", 3),
            f"{1000.0 * row['ksb_relative_error']:.2f}",
            f"{row['failures']:.1f}",
        ]
        for row in Table.read(path)
    ]
    write("causes", ["Fault", "Size error", "KSB Δm1", "Fit Δm1", "KSB error 1", "Failures"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--full", action="store_true", help="also run KSB on 2,040,000 galaxies")
    args = parser.parse_args()
    fields = [run_study(args.folder / f"field{s.seed}", s, workers=args.workers) for s in FIELDS]
    fields_table(fields)
    tables = run_study(args.folder / "main", MAIN, workers=args.workers)
    psf_table(tables["psf_errors"])
    for method in ("ksb", "fit"):
        shear_table(method, tables["shear_bias"], method, MAIN.models)
    prediction_table(tables["bias_by_size"])
    for name in ("psf_errors", "psf_whiskers", "bias_by_size"):
        with Image.open(args.folder / "main" / f"{name}.png") as picture:
            picture.convert("RGB").quantize(64).save(HERE / f"{name}.png", optimize=True)
    with threadpool_limits(1):
        causes_table(args.folder / "causes.ecsv")
    if args.full:
        tables = run_study(args.folder / "full", FULL, workers=args.workers)
        shear_table("full", tables["shear_bias"], "ksb", FULL.models)


if __name__ == "__main__":
    main()
