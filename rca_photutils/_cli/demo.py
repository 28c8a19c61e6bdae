"""``rca-psf demo``: the whole job on a simulated field, beside photutils' EPSFBuilder."""

import shlex
from argparse import Namespace

from .._base.atomic import as_path, atomic_path, check_output
from .._base.errors import RCAError
from .messages import say

PICTURE_FORMATS = (".png", ".pdf", ".svg")
NIGHT_FRAMES = 30  # few enough to be measured while one waits
NIGHT_DEPTH = 0.02  # the transit of a hot Jupiter


def run(args: Namespace) -> None:
    """Print both builders' errors against the truth, and save the picture."""
    if args.night is not None:
        return say(_write_night(args.night), args)
    path = check_output(args.output, args.overwrite)
    if path.suffix.lower() not in PICTURE_FORMATS:
        raise RCAError(f"{path} has no picture suffix. End it in {', '.join(PICTURE_FORMATS)}.")
    from .._simulation.contest import contest  # slow to import

    say("Simulating undersampled stars, whose PSF varies over the field.", args)
    figure, errors = contest()
    for name, error in errors.items():
        say(f"{name}: its pixels differ from the true PSF's by {error:.1%}", args)
    with atomic_path(path, args.overwrite) as scratch:
        figure.savefig(scratch, dpi=120)
    say(f"Saved a picture of truth, model and residuals: {path}", args)


def _write_night(name: str) -> str:
    """Write the frames and the target's position, and return how to measure them."""
    from .._simulation.night import write_night

    folder = as_path(name)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise RCAError(f"{folder} already exists. Give --night a new or an empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    night = write_night(folder, NIGHT_FRAMES, depth=NIGHT_DEPTH)
    night.write_target(folder / "target.csv")
    images, target = (shlex.quote(str(path)) for path in (folder, folder / "target.csv"))
    return (
        f"Wrote {NIGHT_FRAMES} frames, in which the star of target.csv has a {NIGHT_DEPTH:.0%} "
        f"transit. Try:\n\n  rca-psf photometry {images} --joint --catalog {target} "
        "-o target.ecsv --epochs curve.ecsv --report night.html"
    )
