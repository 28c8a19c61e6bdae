"""``rca-psf info``: what a PSF file holds."""

from argparse import Namespace

from .._psf.model import RCAPSF, field_of
from .._psf.summary import as_text, summarize


def run(args: Namespace) -> None:
    """Print the summary."""
    psf = RCAPSF.read(args.psf)
    print(as_text(summarize(field_of(psf), psf.meta)))
