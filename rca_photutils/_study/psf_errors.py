"""The PSF models' own errors at the test positions (section 5.3)."""

import numpy as np
from astropy.table import Column, Table, vstack

from .._numerics.arrays import Array
from .bias import jackknife
from .models import PSFBank

ERRORS = {
    "e1": "Error of the distortion e1, from adaptive moments",
    "e2": "Error of the distortion e2, from adaptive moments",
    "size": "Relative error of R^2, from adaptive moments",
    "pixel": "Norm of the residual over that of the known PSF, at the best flux",
}


def residual_table(bank: PSFBank, test_xy: Array) -> Table:
    """Return a row for each model, SNR and position."""
    known = bank.images[0].astype(float)
    true = bank.moments[0]
    tables = []
    for index, (model, snr) in enumerate(bank.labels[1:], 1):
        images = bank.images[index]
        moments = bank.moments[index]
        flux = ((images * known).sum((1, 2)) / (known**2).sum((1, 2)))[:, None, None]
        errors = [
            *(moments - true)[:, :2].T,
            moments[:, 2] / true[:, 2] - 1,
            np.linalg.norm(images / flux - known, axis=(1, 2)) / np.linalg.norm(known, axis=(1, 2)),
        ]
        table = Table({"model": [model] * len(true), "snr": [snr] * len(true)})
        table.add_columns([*test_xy.T, *true[:, :2].T], names=["x", "y", "true_e1", "true_e2"])
        for (name, description), values in zip(ERRORS.items(), errors, strict=True):
            table[name] = Column(values, description=description)
        tables.append(table)
    return vstack(tables)


def error_table(residuals: Table) -> Table:
    """Return a row for each model and SNR: RMS errors, jackknifed over the positions."""
    rows = []
    for group in residuals.group_by(["model", "snr"]).groups:
        row = {"model": group["model"][0], "snr": group["snr"][0]}
        for name in ERRORS:
            sums = np.array(group[name]) ** 2, np.ones(len(group))
            row[name], row[f"{name}_err"] = jackknife(lambda total, n: np.sqrt(total / n), *sums)
        rows.append(row | {"mean_size": np.mean(group["size"])})
    return Table(rows)
