"""The whole study: simulate, fit the PSFs, measure the galaxies, and tabulate."""

import hashlib
from dataclasses import asdict, replace
from importlib.metadata import version
from itertools import product
from pathlib import Path

from astropy.table import Table

from .._base.atomic import atomic_path
from .._base.errors import RCAError, warn
from .._base.workers import start_workers
from .._numerics.arrays import Array
from . import psfex
from .bias import BiasSums
from .figures import draw_figures
from .folder import StudyFolder
from .galaxies import measure_pairs
from .models import KNOWN, PSFEX_OPTIONS, PSFBank, fit_model, sample_model
from .optics import StarField, simulate_field
from .population import read_catalog
from .psf_errors import error_table, residual_table
from .settings import Settings

CHUNK_PAIRS = 50  # what a stopped worker loses: seconds at most. Even, to keep twins together


def run_study(
    path: Path,
    settings: Settings,
    catalog_path: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress_bar: bool = True,
) -> dict[str, Table]:
    """Run or resume a study in the folder ``path``, and return the tables that it wrote there."""
    catalog = None if catalog_path is None else read_catalog(catalog_path)
    left_out = [name for name in settings.models if name in PSFEX_OPTIONS and not psfex.available()]
    if len(left_out) == len(settings.models):
        raise RCAError("psfex is not on the PATH. Install it, or add another model to `models`.")
    if left_out:
        warn(f"psfex is not on the PATH, so the study leaves out {' and '.join(left_out)}.")
    settings = replace(settings, models=tuple(set(settings.models) - set(left_out)))
    identity = asdict(settings) | {
        "catalog": None if catalog is None else hashlib.sha256(catalog.tobytes()).hexdigest(),
        "version": version("rca-photutils"),
    }
    folder = StudyFolder(path, identity, progress_bar)
    models = {f"psfs-{m}-{snr}": (m, snr) for m, snr in product(settings.models, settings.snrs)}
    pairs = range(settings.galaxies // 2)
    chunks = {
        f"galaxies-{start // CHUNK_PAIRS:06d}": (pairs[start : start + CHUNK_PAIRS],)
        for start in pairs[::CHUNK_PAIRS]
    }
    with start_workers(workers, scheduler) as pool:
        folder.complete("Stars", pool, _field_arrays, {"field": (settings,)})
        field = StarField(**folder.load("field"))
        folder.complete("PSF models", pool, _model_images, models, field, settings)
        images = {label: folder.load(name)["images"] for name, label in models.items()}
        bank = PSFBank.of(field.truth, {KNOWN: field.known, **images})
        folder.complete("Galaxies", pool, measure_pairs, chunks, bank, catalog, settings)

    residuals = residual_table(bank, field.test_xy)
    tables = {"psf_errors": error_table(residuals), "psf_residuals": residuals}
    if settings.galaxies:
        sums = BiasSums(bank, settings.reference_snr)
        for name in chunks:
            sums.add(folder.load(name))
        tables["shear_bias"] = sums.bias_table()
        tables["bias_by_size"] = sums.size_table()
        tables["ksb_failures"] = sums.failure_table()
    tables = {name: table for name, table in tables.items() if len(table)}
    for name, table in tables.items():
        table.meta.update(identity, left_out=left_out)
        with atomic_path(path / f"{name}.ecsv", overwrite=True) as scratch:
            table.write(scratch)
    draw_figures(tables, settings.reference_snr, path)
    return tables


def _field_arrays(settings: Settings) -> dict[str, Array]:
    return asdict(simulate_field(settings))


def _model_images(field: StarField, settings: Settings, model: str, snr: float) -> dict[str, Array]:
    try:
        return {"images": sample_model(fit_model(field, settings, model, snr), field).astype("f4")}
    except RCAError as error:
        raise RCAError(f"The model {model} failed at SNR {snr:g}: {error}") from error
