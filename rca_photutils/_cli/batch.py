"""``rca-psf batch``: one model for each image, in parallel on Dask."""

import argparse
from typing import Any

from .._base.errors import RCAError
from . import build, options
from .loading import quick_imports
from .messages import complain, say


def add_parser(subparsers: Any) -> None:
    """Add the command."""
    parser = subparsers.add_parser(
        "batch",
        help="build one model for each of many images, in parallel",
        description="Build FOLDER/NAME.psf.fits for each image NAME.fits. A model is skipped if "
        "its files and options are unchanged. A bad image does not stop the rest, but makes the "
        "exit status 1.",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="for the models")
    parser.add_argument("--overwrite", action="store_true", help="build finished models again")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="processes (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this running Dask scheduler")
    options.add_input_options(parser)
    build.add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    with quick_imports():
        from .._pipeline.batch import build_each, model_paths

    builder = build.builder_of(args)
    inputs = options.inputs_of(args)
    paths = model_paths(inputs.images, args.output)
    outcomes = build_each(
        inputs, builder, paths, args.overwrite, workers=args.workers, scheduler=args.scheduler
    )
    built = 0
    failed = []
    for count, outcome in enumerate(outcomes, 1):
        if (error := outcome.error) is not None:
            cause = error if isinstance(error, RCAError) else repr(error)
            say(f"[{count}/{len(paths)}] FAILED {outcome.name}: {cause}", args)
            failed.append(outcome.name)
        elif outcome.value is not None:
            say(f"[{count}/{len(paths)}] built {outcome.name}: {outcome.value}", args)
            built += 1
        for caution in outcome.warnings:
            complain("warning", f"{outcome.name}: {caution}", args)
    done = len(paths) - built - len(failed)
    say(f"{built} built, {done} already done, {len(failed)} failed", args)
    if failed:
        complain("error", f"no model for {', '.join(sorted(failed))}", args)
    return 1 if failed else 0
