"""``rca-psf info``: what a PSF file holds."""

from argparse import Namespace

from .._psf.summary import as_text, summarize
from .._psf_io.reading import read_psf
from .messages import say


def run(args: Namespace) -> None:
    """Print the summary. It needs no `RCAPSF`, whose imports would double the time."""
    say(as_text(summarize(*read_psf(args.psf))), args)
