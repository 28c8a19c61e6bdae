"""Every command and its options. A command's docstring is the text of its ``--help``."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from typing import Any


def build(parser: ArgumentParser) -> None:
    """Build a PSF model from images.

    Several images, or the chips of a mosaic, give one joint model. For a model of each image, use
    'batch'.
    """
    add = parser.add_argument
    add("-o", "--output", metavar="PSF.fits", help="the model (default: ./IMAGE.psf.fits)")
    add("--report", metavar="PAGE.html", help="also write a web page that judges the model")
    add("--stars", metavar="TABLE", help="also write the stars' fits and shapes: .ecsv, .fits, ...")
    add(
        "--reserve", type=float, metavar="SHARE", help="keep this share of the stars out of the fit"
    )
    _add_images(parser)
    _add_model(parser)
    _add_quiet(parser)


def batch(parser: ArgumentParser) -> None:
    """Build one model for each of many images, in parallel.

    NAME.fits gives FOLDER/NAME.psf.fits. A model is skipped if its files and options have not
    changed. A bad image does not stop the rest, but makes the exit status 1.
    """
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="for the models")
    _add_images(parser)
    _add_model(parser)
    _add_workers(parser)


def photometry(parser: ArgumentParser) -> None:
    """Measure every star's position and flux.

    The stars of an image are found and fitted together, however crowded they are. This is enough
    for a start: rca-psf photometry image.fits -o stars.ecsv. Most jobs need only the first group
    of options.
    """
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="TABLE", help=".ecsv, .csv, .fits, .vot or .txt")
    add("--psf", metavar="PSF.fits", help="use this model, ours or PSFEx's (default: build one)")
    add("--reference", metavar="FILE", help="calibrate on the magnitudes in this catalogue")
    add("--joint", action="store_true", help="the images show one field: use one list of stars")
    add("--epochs", metavar="TABLE", help="with --joint, also write the light curves")
    add("--report", metavar="PAGE.html", help="also write a web page about the result")

    add = parser.add_argument_group("more outputs").add_argument
    add("--residual", metavar="IMAGE.fits", help="the image minus its sky and stars")
    add("--save-psf", metavar="PSF.fits", help="the model that was used")
    add("--artificial-stars", type=int, metavar="N", help="measure the completeness with N stars, "
        "and list them beside TABLE, with .artificial before its suffix")  # fmt: skip

    add = parser.add_argument_group("calibration").add_argument
    add("--zero-point", type=float, metavar="MAG", help="of a flux of one (default: the header's)")
    add("--reference-column", action="append", metavar="[FILTER=]NAME", help="the reference's "
        "magnitudes; repeat it for each filter (default: mag, or the filters' names)")  # fmt: skip
    add("--reference-color", metavar="NAME", help="for the colour term: a column, g-r or none")

    add = parser.add_argument_group("fitting").add_argument
    add("--threshold", type=float, default=5.0, metavar="SIGMA", help="for detection (default: 5)")
    add("--fit-size", type=int, metavar="PIXELS", help="the odd side of the square that is fitted")
    add("--gain", type=float, help="electrons per unit (default: from the header or the stars)")
    add("--fixed", action="store_true", help="keep the catalogue's positions")
    add("--template", action="append", metavar="FILE", help="with --joint, an image that shows the "
        "host galaxies without the catalogue's sources; repeat it for several")  # fmt: skip
    _add_images(parser)
    _add_model(parser)
    _add_selection(parser)
    _add_workers(parser)
    _add_quiet(parser)


def info(parser: ArgumentParser) -> None:
    """Summarize a PSF model.

    This prints its FWHM, its field, its chips and exposures, and how it was made.
    """
    parser.add_argument("psf", metavar="PSF.fits", help="the model, ours or another program's")


def report(parser: ArgumentParser) -> None:
    """Judge a model on the stars of images, in a web page.

    The page begins with a verdict. The exit status is 0 whatever the verdict.
    """
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="PAGE.html", help="the page to write")
    add("--psf", metavar="FILE", help="the model, ours or PSFEx's (default: build one)")
    _add_images(parser)
    _add_selection(parser)


def rho(parser: ArgumentParser) -> None:
    """Compute the rho statistics of weak lensing.

    The stars of all the tables are paired. Only the reserved ones count, if there are any.
    """
    add = parser.add_argument
    add("tables", nargs="+", metavar="TABLE", help="from build --stars, or Piff's HSM catalogue")
    add("-o", "--output", metavar="TABLE", help="write the result instead of printing it")
    add("--min-sep", type=float, metavar="ARCMIN", help="the least separation (default: 0.5)")
    add("--max-sep", type=float, metavar="ARCMIN", help="the largest separation (default: 300)")
    add("--bin-size", type=float, metavar="WIDTH", help="in ln(separation) (default: 0.1)")
    add("--overwrite", action="store_true", help="replace an existing output")


def export(parser: ArgumentParser) -> None:
    """Write a model for SourceExtractor, GalSim or GriddedPSFModel, or as an image.

    Another format can only approximate the model. The command prints how much is lost.
    """
    add = parser.add_argument
    add("psf", metavar="PSF", help="the model: ours, PSFEx's or a grid")
    add("-o", "--output", required=True, metavar="FILE", help="the file to write")
    add("--format", choices=("psfex", "gridded", "image"),
        help="default: psfex if FILE ends in .psf, and otherwise gridded (STDPSF)")  # fmt: skip
    add("--degree", type=int, help="of the PSFEx polynomial (default: chosen from the model)")
    add("--flux", type=float, help="the star's flux (default: that of a faint star)")
    add("--overwrite", action="store_true", help="replace FILE if it exists")

    add = parser.add_argument_group("with --format image").add_argument
    add("--at", type=_position, metavar="X,Y", help="zero-based position (default: mid-field)")
    add("--size", type=int, metavar="N", help="odd side in pixels (default: the whole model)")
    add("--oversampling", type=int, metavar="N", help="samples per pixel (default: 1)")
    add("--wings", action="store_true", default=None, help="include the wings")
    add("--no-pixel", action="store_true", default=None, help="take out the pixel's response, for "
        "programs that convolve finely and then bin")  # fmt: skip
    _add_selection(parser)


def demo(parser: ArgumentParser) -> None:
    """Try it on a simulated field.

    This simulates undersampled stars whose PSF varies, and saves a picture of the true PSF, our
    model, EPSFBuilder's, and their errors.
    """
    add = parser.add_argument
    add("-o", "--output", metavar="PICTURE", default="rca-psf-demo.png",
        help="PNG, PDF or SVG (default: rca-psf-demo.png)")  # fmt: skip
    add("--night", metavar="FOLDER", help="instead, write a night with a transit to this folder")
    add("--overwrite", action="store_true", help="replace an existing picture")


def study(parser: ArgumentParser) -> None:
    """Rerun the paper's weak-lensing study.

    This fits PSF models to a simulated Euclid-like field, and measures the shear bias that each
    adds. Repeat the command to resume a run that was stopped.
    """
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="DIR", help="folder for the tables and figures")
    add("--galaxies", type=int, metavar="N", help="measured by KSB (default: 4080; paper: 2040000)")
    add("--fit-galaxies", type=int, metavar="N", help="how many of them also get the forward fit "
        "and Gaussian control (default: a tenth)")  # fmt: skip
    add("--stars", type=int, metavar="N", help="stars to fit (default: 300)")
    add("--positions", type=int, metavar="N", help="test positions (default: 297)")
    add("--seed", type=int, help="draws the optics, stars, galaxies and noise (default: 1)")
    add("--snr", dest="snrs", type=float, nargs="+", metavar="SNR", help="default: 10 20 35 50")
    add("--models", nargs="+", metavar="MODEL",
        help="default, optics, published, psfex-paper, psfex-tuned (default: all)")  # fmt: skip
    add("--catalog", metavar="FILE", help="a COSMOS fit catalogue to draw the galaxies from")
    add("--size-factor", type=float, metavar="F", help="scales every galaxy (default: 0.6, as "
        "GREAT3 did to the F814W < 23.5 sample)")  # fmt: skip
    _add_workers(parser)
    _add_quiet(parser)


COMMANDS = (build, batch, photometry, info, report, rho, export, demo, study)


def _add_images(parser: ArgumentParser) -> None:
    """Add the images, and the options for reading them and for choosing their stars."""
    parser.usage = "%(prog)s IMAGE [IMAGE ...] -o OUTPUT [options]"
    add: Any = parser.add_argument
    add("images", nargs="+", metavar="IMAGE", help="a FITS image or mosaic, or a folder of them; "
        "to build a PSF, also an LDAC catalogue with VIGNET or a cube of stamps")  # fmt: skip
    add("--catalog", metavar="FILE", help="use these sources instead of searching for them")
    add("--overwrite", action="store_true", help="replace existing outputs")

    pattern = "In a file name, {} stands for each image's path without its suffix."
    add = parser.add_argument_group("reading the images (guessed by default)", pattern).add_argument
    add("--ext", action="append", help="the image's extension, as 1, SCI or SCI,2; repeat it for "
        "several chips, or give 'all'")  # fmt: skip
    add("--error", metavar="EXT|FILE", help="the map of standard deviation, or 'none'")
    add("--variance", metavar="EXT|FILE", help="the map of variance, or 'none'")
    add("--weight", metavar="EXT|FILE", help="the map of inverse variance, or 'none'")
    add("--mask", metavar="EXT|FILE", help="the flags of bad pixels, or 'none'")
    add("--bad-bits", type=_bits, metavar="N", help="the mask bits that make a pixel bad")
    add("--plane", metavar="N", help="the plane of a colour cube: r, g, b or a number from 0")
    add("--saturation", type=float, metavar="LEVEL", help="where the detector stops being linear")

    add = parser.add_argument_group("reading the catalogue (guessed by default)").add_argument
    add("--columns", type=_names, metavar="X,Y", help="its position columns, pixel or sky")
    add("--origin", type=float, choices=(0, 0.5, 1), help="the coordinate of its first pixel")
    add("--color-column", metavar="NAME", help="its colours, or two columns to subtract: g-r")
    add("--encoding", help="its text encoding, if column names come out wrong")

    add = parser.add_argument_group("PSF stars (chosen from the image by default)").add_argument
    add("--fwhm", type=float, metavar="PIXELS", help="the stars' rough width")
    add("--stamp-size", dest="size", type=int, metavar="PIXELS", help="the stamps' odd side")
    add("--max-stars", type=int, metavar="N", help="the most stars to use on each chip")
    add("--files-are", choices=("exposures", "chips"), default="exposures",
        help="what several images are (default: exposures)")  # fmt: skip


def _add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("PSF model (chosen from the stars by default)").add_argument
    add("--oversampling", type=int, metavar="N", help="samples per pixel")
    add("--n-components", type=int, metavar="N", help="components; 1 gives a constant PSF")
    add("--maxiters", type=int, metavar="N", help="the largest number of iterations")
    add("--brightness", action=BooleanOptionalAction, help="let the PSF depend on a star's flux")
    add("--optics", action="store_true", help="also fit a wavefront; it is about ten times slower, "
        "and has so far helped only on simulated space telescopes")  # fmt: skip


def _add_selection(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("choosing within a joint model").add_argument
    add("--chip", metavar="NAME", help="the chip, as its extension is named")
    add("--exposure", metavar="NAME", help="the exposure, as its file was named")
    add("--color", type=float, help="the colour (default: the median of the model's stars)")


def _add_workers(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("parallel work").add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="use this running Dask scheduler")


def _add_quiet(parser: ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _bits(text: str) -> int:
    try:
        return int(text, 0)
    except ValueError:
        raise ArgumentTypeError("give a sum of bits, such as 5 or 0x105") from None


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _position(text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a position. Give X,Y, as in 500,20") from None
    return x, y
