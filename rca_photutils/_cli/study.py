"""``rca-psf study``: the paper's PSF comparison and shape-measurement study."""

import os
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from .._base.errors import RCAError, require
from .._study.settings import Settings

WORKERS_PER_CORE = 4  # a guard against a typing error: more workers only use up memory
SHOWN = {
    "psf_errors": ("RMS errors of the PSF models", ("model", "snr", "e1", "e2", "size", "pixel")),
    "shear_bias": (
        "Bias added to the first shear component",
        ("method", "model", "snr", "delta_m", "delta_m_err", "delta_c", "delta_c_err"),
    ),
}


def run(args: Namespace) -> None:
    """Run or resume the study, and print its main figures."""
    most = WORKERS_PER_CORE * (os.cpu_count() or 1)
    if args.workers is not None and not 1 <= args.workers <= most:
        raise RCAError(f"--workers is {args.workers}. On this machine, give 1 to {most}.")
    given = {setting.name: getattr(args, setting.name) for setting in fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    require("galsim", "study")
    from .._study.run import run_study

    folder = Path(args.output).expanduser()
    catalog = None if args.catalog is None else Path(args.catalog).expanduser()
    tables = run_study(folder, settings, catalog, args.workers, args.scheduler, not args.quiet)
    if not args.quiet:
        _summarize(tables, settings.galaxies)
        print(f"\nTables and figures are in {folder}")


def _summarize(tables: dict[str, Any], galaxies: int) -> None:
    for name, (title, columns) in SHOWN.items():
        if name not in tables:
            continue
        table = tables[name]
        if "component" in table.colnames:
            table = table[(table["component"] == 1) & (table["model"] != "known")]
        shown = table[columns]
        for column in columns[columns.index("snr") + 1 :]:
            shown[column].format = ".5f"
        print(f"\n{title}")
        shown.pprint_all()
    if "ksb_failures" in tables:
        removed = tables["ksb_failures"]["galaxies"][-1]
        print(f"KSB's failures removed {removed} of {galaxies} galaxies, with their partners.")
