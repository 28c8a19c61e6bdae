"""One page that says whether to trust a model."""

from __future__ import annotations  # astropy takes RCAPSF | None for a compound model

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from photutils.psf import EPSFStars
from threadpoolctl import threadpool_limits

from .._base.atomic import PathLike, atomic_path, check_output
from .._base.errors import RCAError
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF
from .._psf.result import RCAResult
from .._psf.summary import build_warnings
from .held_out import compare_held_out
from .sample import Sample
from .verdict import Verdict, judge


def write_report(
    path: PathLike,
    stars: EPSFStars,
    psf: RCAPSF | RCAResult | None = None,
    *,
    color: Any = None,
    chip: Any = None,
    exposure: Any = None,
    title: str = "PSF report",
    overwrite: bool = False,
) -> Verdict:
    """Judge a model on held-out stars, and write one self-contained HTML page.

    If the model was fitted to most of these stars, it is refitted four times without a quarter of
    them, which takes about three times as long as building it.

    Parameters
    ----------
    path : str or os.PathLike
        The page, which is written whole or not at all.
    stars : photutils.psf.EPSFStars
        Sky-subtracted stamps of one size.
    psf : RCAPSF or RCAResult, optional
        The model, or the result of building it from these stars. By default, one is built.
    color, chip, exposure : array_like, optional
        One value per star, as for `RCABuilder`. A lone chip or exposure stands for all.
    title : str, optional
        The page's heading.
    overwrite : bool, optional
        Whether an existing file may be replaced.

    Returns
    -------
    verdict
        ``passed`` is True, False, or None if the stars cannot tell. ``errors`` holds the RMS
        ``"flux"``, ``"size"``, ``"ellipticity"`` and ``"profile"`` errors, and ``bounds`` the most
        that they could be. ``held_out`` says whether they come from stars known to be held out.
        It prints as the page's first lines.

    Examples
    --------
    >>> import os, tempfile
    >>> from rca_photutils import find_stars, simulate_image, write_report
    >>> stars = find_stars(simulate_image(100, shape=(400, 400), rng=1)[0], size=13)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     verdict = write_report(os.path.join(folder, "psf.html"), stars)
    >>> verdict.passed, verdict.bounds["flux"] < 0.01
    (True, True)
    """
    check_output(path, overwrite)
    return write_page(path, Sample.of(stars, color, chip, exposure), psf, title, overwrite)


def write_page(
    path: PathLike,
    sample: Sample,
    psf: RCAPSF | RCAResult | None,
    title: str,
    overwrite: bool,
    sources: Table | None = None,
    reword: Callable[[str], str] = str,
) -> Verdict:
    """Do as `write_report`, also plotting the ``sources`` that the stars were chosen from.

    ``reword`` puts the verdict's advice in the caller's terms.
    """
    from .psf_page import psf_page  # Matplotlib is slow to import

    if psf is None:
        psf = sample.build(RCABuilder(progress_bar=False), np.arange(len(sample.frame)))
    result, model = (psf, psf.psf) if isinstance(psf, RCAResult) else (None, psf)
    if not isinstance(model, RCAPSF):
        raise RCAError(f"`psf` is a {type(psf).__name__}. Give an RCAPSF, as from RCAPSF.read.")
    for frame in range(len(sample.frames)):
        sample.select(model, frame)  # refuses an unknown label before any refit
    with threadpool_limits(1, "blas"):
        comparisons = compare_held_out(sample, model, result)
        verdict, deciding = judge(comparisons, sources)
        details = *verdict.details, *build_warnings(model.meta)
        verdict = replace(verdict, details=tuple(map(reword, details)))
        page = psf_page(title, verdict, comparisons, deciding, sources)
    with atomic_path(path, overwrite) as scratch:
        scratch.write_bytes(page)
    return verdict
