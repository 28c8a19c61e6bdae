"""``rca-psf export``: a model in another program's format."""

from argparse import Namespace

from .._base.atomic import as_path, check_outputs
from .._base.errors import RCAError, warn
from .._psf.export import export_image, export_psf
from .._psf.model import RCAPSF, field_of
from .messages import say


def run(args: Namespace) -> None:
    """Write the file, and print how much the format loses."""
    check_outputs([args.output], [args.psf], args.overwrite)
    output = as_path(args.output)
    psf = RCAPSF.read(args.psf)
    for label, choices in (("chip", psf.chips), ("exposure", psf.exposures)):
        if len(choices) > 1 and getattr(args, label) is None:
            raise RCAError(
                f"The model holds {len(choices)} {label}s. Choose one with --{label}: "
                f"{', '.join(map(str, choices))}."
            )
    psf = psf.select(color=args.color, chip=args.chip, exposure=args.exposure, flux=args.flux)
    kind = args.format or ("psfex" if output.suffix.lower() == ".psf" else "gridded")
    of_images = ("at", "size", "oversampling", "wings", "no_pixel")
    for name in ("degree",) if kind == "image" else of_images:
        if getattr(args, name) is not None:
            wanted = "psfex" if name == "degree" else "image"
            raise RCAError(f"`{name}` needs --format {wanted}. Add that, or leave it out.")
    if args.wings:
        if field_of(psf).wings is None:
            warn(f"{args.psf} has no wings, which need bright stars. Only its core is written.")
        psf = psf.with_wings()
    if kind == "image":
        oversampling = 1 if args.oversampling is None else args.oversampling
        account = export_image(
            psf, output, args.at, args.size, oversampling, not args.no_pixel, args.overwrite
        )
    else:
        loss = export_psf(psf, output, format=kind, degree=args.degree, overwrite=args.overwrite)
        account = str(loss)
    say(f"Wrote {output}: {account}", args)
