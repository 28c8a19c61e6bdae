"""Options that several commands share, and what they mean."""

import argparse
from typing import TYPE_CHECKING, Any

from .._base.errors import RCAError

if TYPE_CHECKING:
    from .._pipeline.collect import StarSet
    from .._pipeline.inputs import Inputs
    from .._psf.model import RCAPSF

PATTERN_HELP = "In a file name, {} stands for each image's path without its suffix."


def add_input_options(parser: argparse.ArgumentParser, *, finding: bool = True) -> None:
    """Add the images, and the options for reading them and for choosing their stars."""
    what = "FITS image, mosaic or folder of them" + (
        ", LDAC catalogue with VIGNET, or stamp cube" * finding
    )
    parser.add_argument("images", nargs="+", metavar="IMAGE", help=what)
    add = parser.add_argument_group("images (guessed by default)", PATTERN_HELP).add_argument
    add("--ext", action="append", help="the image's extension, as 1, SCI or SCI,2; repeat it for "
        "several chips, or give 'all'")  # fmt: skip
    for name, meaning in (
        ("error", "standard deviation"),
        ("variance", "variance"),
        ("weight", "inverse variance"),
        ("mask", "flags of bad pixels"),
    ):
        add(f"--{name}", metavar="EXT|FILE", help=f"where the {meaning} is, or 'none'")
    add("--bad-bits", type=_bits, metavar="N", help="the mask bits that make a pixel bad")
    add("--plane", metavar="N", help="the plane of a colour cube: r, g, b or a number from 0")
    add("--saturation", type=float, metavar="LEVEL", help="where the detector stops being linear")

    add = parser.add_argument_group("catalogue").add_argument
    add("--catalog", metavar="FILE", help="use these sources instead of searching for them")
    add("--columns", type=_pair, metavar="X,Y", help="its position columns, pixel or sky")
    add("--origin", type=float, choices=(0, 0.5, 1), help="the first pixel's centre (default: "
        "what the format or the columns' names imply)")  # fmt: skip
    add("--color-column", metavar="NAME", help="its colours, or two columns to subtract: g-r")
    add("--encoding", help="its text encoding, if column names come out wrong")
    if finding:
        add = parser.add_argument_group("stars (chosen from the image by default)").add_argument
        add("--fwhm", type=float, metavar="PIXELS", help="the stars' rough width")
        add("--stamp-size", dest="size", type=int, metavar="PIXELS", help="the stamps' odd side")
        add("--max-stars", type=int, metavar="N", help="the most stars to use on each chip")
        add("--files-are", choices=("exposures", "chips"), default="exposures",
            help="what several images are (default: exposures)")  # fmt: skip


def _bits(text: str) -> int:
    try:
        return int(text, 0)
    except ValueError:
        raise argparse.ArgumentTypeError("give a sum of bits, such as 5 or 0x105") from None


def _pair(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def inputs_of(args: argparse.Namespace) -> "Inputs":
    """Return what the options of `add_input_options` ask for."""
    from .._pipeline.inputs import SETTINGS, Inputs

    settings = {name: getattr(args, name) for name in SETTINGS if name in args}
    return Inputs.of(args.images, args.catalog, **settings)


def load_stars(args: argparse.Namespace, psf: "RCAPSF | None") -> "StarSet":
    """Find the stars, and label them as the model does if there is one."""
    from .._pipeline.collect import collect_stars

    return collect_stars(inputs_of(args), psf, chip=args.chip, exposure=args.exposure)


def add_selection_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose within a model of several chips, exposures or colours."""
    add = parser.add_argument_group("choosing within a joint model").add_argument
    add("--chip", metavar="NAME", help="the chip, as its extension is named")
    add("--exposure", metavar="NAME", help="the exposure, as its file was named")
    add("--color", type=float, help="the colour (default: the median of the model's stars)")


def select_psf(psf: "RCAPSF", args: argparse.Namespace) -> "RCAPSF":
    """Return the single model that the options of `add_selection_options` ask for."""
    for kind, choices in (("chip", psf.chips), ("exposure", psf.exposures)):
        if len(choices) > 1 and getattr(args, kind) is None:
            raise RCAError(
                f"The model holds {len(choices)} {kind}s. Choose one with --{kind}: "
                f"{', '.join(map(str, choices))}."
            )
    return psf.select(color=args.color, chip=args.chip, exposure=args.exposure)


def check_outputs(args: argparse.Namespace, outputs: list[Any]) -> None:
    """Refuse, before any work, outputs that exist, repeat or would replace an input."""
    from .._pipeline import inputs

    read = [*inputs_of(args).files(), getattr(args, "psf", None)]
    inputs.check_outputs(outputs, read, args.overwrite)
