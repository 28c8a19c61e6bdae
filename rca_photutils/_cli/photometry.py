"""``rca-psf photometry``: positions, fluxes and errors of an image's sources."""

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base.errors import RCAError
from . import build, options
from .messages import say

if TYPE_CHECKING:
    from .._pipeline.measure import Request

SEED = 0  # of the artificial stars, so that a command gives the same table again


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "photometry",
        help="measure every star's position and flux",
        description="Find and fit all the stars of each image together, however crowded it is. "
        "Each chip and exposure of a joint model is matched to its image by name.",
    )
    add = parser.add_argument
    add("--psf", metavar="PSF.fits", help="the model, ours or PSFEx's (default: build one)")
    add("-o", "--output", required=True, metavar="TABLE", help=".ecsv, .csv, .fits, .vot or .txt")
    add("--residual", metavar="IMAGE.fits", help="also write the image less its sky and sources")
    add("--save-psf", metavar="PSF.fits", help="also write the model that was used")
    add("--report", metavar="PAGE.html", help="also write a web page on the result")
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add = parser.add_argument_group("fitting").add_argument
    add("--threshold", type=float, default=5.0, metavar="SIGMA", help="for detection (default: 5)")
    add("--fit-size", type=int, metavar="PIXELS", help="the odd side of the fitted square")
    add("--gain", type=float, help="electrons per unit (default: the header's, or learnt)")
    add("--fixed", action="store_true", help="keep the catalogue's positions")
    add = parser.add_argument_group("calibration").add_argument
    add("--zero-point", type=float, metavar="MAG", help="of a flux of one (default: the header's)")
    add("--reference", metavar="FILE", help="fit the zero point to this catalogue's magnitudes")
    add("--reference-column", action="append", metavar="[FILTER=]NAME", help="the column of those, "
        "once for each filter (default: mag, or the filters' names)")  # fmt: skip
    add("--reference-color", metavar="NAME", help="for a colour term: a column, g-r or none")
    add("--artificial-stars", type=int, metavar="N", help="measure the completeness with N stars, "
        "and list them beside TABLE, with .artificial before its suffix")  # fmt: skip
    group = parser.add_argument_group("exposures of one field")
    group.add_argument("--joint", action="store_true", help="one star list for all the images")
    group.add_argument(
        "--epochs", metavar="TABLE", help="also write each star's flux in each image"
    )
    group.add_argument("--template", action="append", metavar="FILE", help="an image in which the "
        "catalogue's sources are absent, to take their host from; repeat it")  # fmt: skip
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="use this running Dask scheduler")
    options.add_input_options(parser)
    build.add_model_options(parser)
    options.add_selection_options(parser)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from .._pipeline.inputs import check_outputs
    from .._pipeline.measure import measure_inputs
    from .._results.residuals import write_residuals
    from .._results.writing import write_all, write_table

    _check_options(args)
    stars_path = _artificial_path(args)
    outputs = [args.output, args.epochs, stars_path, args.residual, args.save_psf, args.report]
    inputs = options.inputs_of(args).with_templates(args.template)
    check_outputs(outputs, [*inputs.files(), args.psf, args.reference], args.overwrite)
    result = measure_inputs(inputs, args.psf, _request(args))
    for chip, zero_point in zip(result._chips, result._zero_points, strict=True):
        say(chip.note + (f"\n  {zero_point}" if zero_point else ""), args)
    for line in result.table.meta.get("zp_other", []):
        say(f"  {line}", args)
    stars = None
    if stars_path:
        stars = result.artificial_stars(args.artificial_stars, SEED)
        result.table.meta["half_mag"] = stars.meta["half_mag"]
        say(
            "\n  ".join(["Half of the stars are found at magnitude", *stars.meta["half_mag"]]), args
        )
    writers: dict[str | None, Any] = {
        args.output: partial(write_table, result.table),
        args.epochs: partial(write_table, result.epochs),
        stars_path: partial(write_table, stars),
        args.residual: partial(write_residuals, result),
        args.save_psf: result.psf.write,
    }
    if args.report:
        from .._diagnostics.photometry_page import photometry_page

        writers[args.report] = lambda path: path.write_bytes(photometry_page(result, stars))
    write_all(writers, args.overwrite)
    say(f"Wrote {' and '.join(filter(None, outputs))}", args)
    return 0


def _check_options(args: argparse.Namespace) -> None:
    """Refuse at once what would otherwise fail after the fit."""
    from .._calibration.artificial import check_count
    from .._results.writing import table_format

    table_format(args.output)
    if args.epochs is not None:
        table_format(args.epochs)
        if not args.joint:
            raise RCAError("Light curves need one star list for all images. Add --joint.")
    if args.artificial_stars is not None:
        check_count(args.artificial_stars, "artificial_stars")


def _artificial_path(args: argparse.Namespace) -> str | None:
    table = Path(args.output)
    return str(table.with_suffix(".artificial" + table.suffix)) if args.artificial_stars else None


def _request(args: argparse.Namespace) -> "Request":
    from .._calibration.calibration import Calibration
    from .._pipeline.image_fit import FitOptions
    from .._pipeline.measure import Request

    return Request(
        FitOptions(args.threshold, args.fit_size, args.gain, args.fixed),
        {"chip": args.chip, "exposure": args.exposure, "color": args.color},
        build.builder_of(args),
        Calibration.of(
            args.zero_point, args.reference, args.reference_column, args.reference_color
        ),
        joint=args.joint,
        workers=args.workers,
        scheduler=args.scheduler,
        keep_images=bool(args.residual or args.report or args.artificial_stars),
        progress_bar=sys.stderr.isatty() and not args.quiet,
    )
