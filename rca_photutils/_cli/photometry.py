"""``rca-psf photometry``: positions, fluxes and errors of an image's sources."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.atomic import check_outputs
from .._base.errors import RCAError, whole_number
from .._base.limits import MAX_STARS
from .._calibration.calibration import Calibration
from .._photometry.image_fit import FitOptions
from .._pipeline.measure import Request, measure_inputs
from .._results.residuals import write_residuals
from .._results.writing import table_format, write_all, write_table
from .build import builder_of, inputs_of
from .messages import say

SEED = 0  # any fixed seed lets a command give the same artificial stars again
ROUGH_TOTAL = 0.05  # beyond this, the wings matter more than a usual zero point's error


def run(args: Namespace) -> None:
    """Check the outputs, measure the images, and write every output or none."""
    table_format(args.output)
    if args.epochs is not None:
        table_format(args.epochs)
        if not args.joint:
            raise RCAError("Light curves need one star list for all images. Add --joint.")
    stars = stars_path = None
    if args.artificial_stars is not None:
        whole_number("artificial_stars", args.artificial_stars, 1, MAX_STARS)
        table = Path(args.output)
        stars_path = str(table.with_suffix(".artificial" + table.suffix))
    outputs = [args.output, args.epochs, stars_path, args.residual, args.save_psf, args.report]
    inputs = inputs_of(args).with_templates(args.template)
    check_outputs(outputs, [*inputs.files(), args.psf, args.reference], args.overwrite)

    result = measure_inputs(inputs, args.psf, _request(args))
    for chip, zero_point in zip(result._chips, result._zero_points, strict=True):
        say(f"{chip.note}\n  {zero_point}".rstrip(), args)
    error = np.max(result.table.meta["total_er"])
    if error > ROUGH_TOTAL and "mag" in result.table.colnames and not args.reference:
        say(f"  The PSF's wings are uncertain by {error:.0%}, which shifts every magnitude.", args)
    for line in result.table.meta.get("zp_other", []):
        say(f"  {line}", args)
    if stars_path:
        stars = result.artificial_stars(args.artificial_stars, SEED)
        limits = result.table.meta["half_mag"] = stars.meta["half_mag"]
        scale = "magnitude" if "zp" in stars.meta else "instrumental magnitude"
        say("\n  ".join([f"Half of the stars are found at {scale}", *limits]), args)

    writers: dict[str | None, Any] = {
        args.output: partial(write_table, result.table),
        args.epochs: partial(write_table, result.epochs),
        stars_path: partial(write_table, stars),
        args.residual: partial(write_residuals, result),
        args.save_psf: result.psf.write,
    }
    if args.report:
        from .._diagnostics.photometry_page import photometry_page

        writers[args.report] = lambda path: path.write_bytes(photometry_page(result))
    write_all(writers, args.overwrite)
    say(f"Wrote {', '.join(filter(None, outputs))}", args)


def _request(args: Namespace) -> Request:
    return Request(
        FitOptions(args.threshold, args.fit_size, args.gain, args.fixed),
        {"chip": args.chip, "exposure": args.exposure, "color": args.color},
        builder_of(args),
        Calibration.of(
            args.zero_point, args.reference, args.reference_column, args.reference_color
        ),
        joint=args.joint,
        workers=args.workers,
        scheduler=args.scheduler,
        keep_images=bool(args.residual or args.report or args.artificial_stars),
        progress_bar=sys.stderr.isatty() and not args.quiet,
    )
