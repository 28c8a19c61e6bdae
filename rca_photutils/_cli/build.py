"""``rca-psf build``: images in, one PSF model out."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from . import options
from .loading import quick_imports
from .messages import say
from .report import report_on

if TYPE_CHECKING:
    from .._psf.builder import RCABuilder


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "build",
        help="build a PSF model from images",
        description="Find the stars of the images and build one PSF model. Several images, or "
        "the chips of a mosaic, give a joint model; 'batch' gives one for each image.",
    )
    parser.add_argument("-o", "--output", metavar="PSF.fits",
                        help="the model (default: the first image's name with .psf.fits, in the "
                        "current folder)")  # fmt: skip
    parser.add_argument("--report", metavar="PAGE.html", help="also judge the model, on a web page")
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    options.add_input_options(parser)
    add_model_options(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add the builder's settings."""
    add = parser.add_argument_group("model (chosen from the stars by default)").add_argument
    add("--oversampling", type=int, metavar="N", help="samples per pixel")
    add("--n-components", type=int, metavar="N", help="components; 1 gives a constant PSF")
    add("--maxiters", type=int, metavar="N", help="the most iterations")
    add("--brightness", action=argparse.BooleanOptionalAction,
        help="whether the PSF depends on a star's flux")  # fmt: skip
    add("--optics", action="store_true", help="fit a wavefront too: better for space telescopes "
        "with few or faint stars, and about ten times slower")  # fmt: skip


def builder_of(args: argparse.Namespace, progress_bar: bool = False) -> "RCABuilder":
    """Return the builder that the options of `add_model_options` ask for."""
    from .._pipeline.inputs import settings_for
    from .._psf.builder import RCABuilder

    return RCABuilder(**settings_for(RCABuilder, vars(args)), progress_bar=progress_bar)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    with quick_imports():
        from .._pipeline.build import build_model, model_name
        from .._pipeline.collect import collect_stars

    output = args.output or model_name(options.inputs_of(args).images[0])
    options.check_outputs(args, [output, args.report])
    builder = builder_of(args, progress_bar=sys.stderr.isatty() and not args.quiet)
    found = collect_stars(options.inputs_of(args))
    say("\n".join(found.notes), args)
    result = build_model(builder, found)
    say(result, args)
    result.psf.write(output, overwrite=args.overwrite)
    say(f"Wrote {output}", args)
    if args.report:
        report_on(result, found, args.report, ", ".join(result.psf.meta["images"]), args)
    return 0
