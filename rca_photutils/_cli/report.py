"""``rca-psf report``: a page that says whether to trust a model."""

from argparse import Namespace
from pathlib import Path

from .._base.atomic import check_outputs
from .._base.errors import RCAError
from .._io.inputs import each_chip
from .._pipeline.build import build_model
from .._pipeline.collect import collect_stars
from .._psf.model import RCAPSF
from .._stars.model_labels import on_subarray
from .build import builder_of, inputs_of, report_on
from .messages import say


def run(args: Namespace) -> None:
    """Write the page and print its verdict."""
    inputs = inputs_of(args)
    check_outputs([args.output], [*inputs.files(), args.psf], args.overwrite)
    psf = RCAPSF.read(args.psf) if args.psf else None
    if psf is None and (args.chip, args.exposure, args.color) != (None, None, None):
        raise RCAError("--chip, --exposure and --color choose within a model. Give it with --psf.")
    if psf is not None and args.color is not None:
        psf = psf.select(color=args.color)
    found = collect_stars(inputs, psf, chip=args.chip, exposure=args.exposure)
    say("\n".join(found.notes), args)
    title = ", ".join(Path(image).name for image in args.images)
    if psf is None:
        report_on(build_model(builder_of(args), found, inputs), found, args.output, title, args)
    else:
        if len(found.footprints) == 1:  # it may be a cutout
            frame = {kind: found.labels[kind][0] for kind in found.labels.keys() - {"color"}}
            for chip in each_chip(inputs):
                psf = psf if chip.in_mosaic else on_subarray(psf.select(**frame), chip)
        report_on(psf, found, args.output, f"{Path(args.psf).name} on {title}", args)
