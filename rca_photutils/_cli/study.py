"""``rca-psf study``: the paper's PSF comparison and shape-measurement study."""

import os
from argparse import Namespace
from dataclasses import fields

from .._base.atomic import as_path
from .._base.errors import require, whole_number
from .._study.settings import Settings
from .messages import say

WORKERS_PER_CORE = 4  # a guard against a typing error: more workers only use up memory
SHOWN = {
    "psf_errors": ("RMS errors of the PSF models", ("model", "snr", "e1", "e2", "size", "pixel")),
    "shear_bias": (
        "Bias added to the first shear component",
        ("method", "model", "snr", "delta_m", "delta_m_err", "delta_c", "delta_c_err"),
    ),
    "ksb_failures": ("Galaxies on which KSB failed", ("model", "snr", "galaxies")),
}


def run(args: Namespace) -> None:
    """Run or resume the study, and print its main figures."""
    if args.workers is not None:  # each one holds every PSF
        whole_number("workers", args.workers, 1, WORKERS_PER_CORE * (os.cpu_count() or 1))
    given = {setting.name: getattr(args, setting.name) for setting in fields(Settings)}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    require("galsim", "study")
    from .._study.run import run_study

    folder = as_path(args.output)
    tables = run_study(folder, settings, args.catalog, args.workers, args.scheduler, not args.quiet)
    for name, (title, columns) in SHOWN.items():
        if name not in tables:
            continue
        table = tables[name]
        if "component" in table.colnames:
            table = table[(table["component"] == 1) & (table["model"] != "known")]
        for column in table.itercols():
            column.format = ".5f" if column.dtype.kind == "f" and column.name != "snr" else None
        say("\n".join([title, *table[columns].pformat(max_lines=-1, max_width=-1), ""]), args)
    say(f"Tables and figures are in {folder}", args)
