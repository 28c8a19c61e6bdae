"""``rca-psf export``: a model in another program's format."""

import argparse
import os
import warnings
from typing import Any

from .._base.atomic import check_output
from .._base.errors import RCAError, RCAWarning
from . import options
from .loading import quick_imports
from .messages import say


def add_parser(subparsers: Any) -> None:
    """Declare the command."""
    parser = subparsers.add_parser(
        "export",
        help="write a model for SourceExtractor, GalSim or GriddedPSFModel, or as an image",
        description="Approximate a model in another format, and say how much that loses.",
    )
    parser.add_argument("psf", metavar="PSF", help="the model: ours, PSFEx's or a grid")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the file to write")
    parser.add_argument(
        "--format",
        choices=("psfex", "gridded", "image"),
        help="default: psfex if FILE ends in .psf, and otherwise gridded (STDPSF)",
    )
    parser.add_argument(
        "--degree", type=int, help="of the PSFEx polynomial (default: chosen from the model)"
    )
    add = parser.add_argument_group("with --format image").add_argument
    add("--at", type=_position, metavar="X,Y", help="zero-based position (default: mid-field)")
    add("--size", type=int, metavar="N", help="odd side in pixels (default: all of the model)")
    add("--oversampling", type=int, metavar="N", help="samples per pixel (default: 1)")
    add("--wings", action="store_true", default=None, help="include the wings")
    options.add_selection_options(parser)
    parser.add_argument("--flux", type=float, help="the star's flux (default: a faint one)")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def _position(text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no position. Give X,Y, as in 500,20"
        ) from None
    return x, y


def run(args: argparse.Namespace) -> int:
    """Write the file and print the loss."""
    output = check_output(args.output, args.overwrite)
    if output.exists() and os.path.exists(args.psf) and output.samefile(args.psf):
        raise RCAError(f"{output} is the model itself. Choose another name.")
    with quick_imports():
        from .._psf.export import export_image, export_psf
        from .._psf.model import RCAPSF, field_of

    psf = options.select_psf(RCAPSF.read(args.psf), args).select(flux=args.flux)
    kind = args.format or ("psfex" if output.suffix.lower() == ".psf" else "gridded")
    for name in ("degree",) if kind == "image" else ("at", "size", "oversampling", "wings"):
        if getattr(args, name) is not None:
            wanted = "psfex" if name == "degree" else "image"
            raise RCAError(f"`{name}` needs --format {wanted}. Add that, or leave it out.")
    if args.wings:
        if field_of(psf).wings is None:
            message = f"{args.psf} has no wings, which need bright stars. Only its core is written."
            warnings.warn(message, RCAWarning, stacklevel=1)
        psf = psf.with_wings()
    if kind == "image":
        oversampling = 1 if args.oversampling is None else args.oversampling
        account = export_image(psf, output, args.at, args.size, oversampling, args.overwrite)
    else:
        loss = export_psf(psf, output, format=kind, degree=args.degree, overwrite=args.overwrite)
        account = str(loss)
    say(f"Wrote {output}: {account}", args)
    return 0
