"""``rca-psf build``: images in, one PSF model out."""

import sys
from argparse import Namespace
from functools import partial
from typing import Any

from .._base.atomic import check_outputs
from .._io.inputs import SETTINGS, Inputs, settings_for
from .._pipeline.build import build_model, model_name
from .._pipeline.collect import collect_stars
from .._psf.builder import RCABuilder
from .._stars.star_set import StarSet
from .messages import say, with_flags


def run(args: Namespace) -> None:
    """Build the model, write it, and judge it if asked to."""
    inputs = inputs_of(args)
    output = args.output or model_name(inputs.images[0])
    check_outputs([output, args.report, args.stars], inputs.files(), args.overwrite)
    if args.stars:
        from .._results.writing import table_format, write_all, write_table  # slow to import

        table_format(args.stars)
    builder = builder_of(args, progress_bar=sys.stderr.isatty() and not args.quiet)
    found = collect_stars(inputs)
    say("\n".join(found.notes), args)
    result = build_model(builder, found, inputs)
    say(result, args)
    result.psf.write(output, overwrite=args.overwrite)
    say(f"Wrote {output}", args)
    if args.stars:
        write_all({args.stars: partial(write_table, result.table)}, args.overwrite)
        say(f"Wrote {args.stars}", args)
    if args.report:
        report_on(result, found, args.report, ", ".join(result.psf.meta["images"]), args)


def inputs_of(args: Namespace) -> Inputs:
    """Return the images and the catalogue, with the options for reading them."""
    return Inputs.of(args.images, args.catalog, **{name: getattr(args, name) for name in SETTINGS})


def builder_of(args: Namespace, progress_bar: bool = False) -> RCABuilder:
    """Return the builder that the options ask for."""
    return RCABuilder(**settings_for(RCABuilder, vars(args)), progress_bar=progress_bar)


def report_on(psf: Any, found: StarSet, path: str, title: str, args: Namespace) -> None:
    """Judge a model, or a build's result, on the stars that were found. Print the verdict."""
    from .._diagnostics.report import write_page  # slow to import
    from .._diagnostics.sample import Sample

    sample = Sample.of(found.stars, **found.labels)
    reword = partial(with_flags, args=args)
    verdict = write_page(path, sample, psf, title, args.overwrite, found.sources, reword)
    say("\n".join([verdict.headline, *verdict.details, f"Wrote {path}"]), args)
