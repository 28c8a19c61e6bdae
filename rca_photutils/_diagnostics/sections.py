"""What the report says, section by section, as pieces of HTML."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table

from .._psf.model import RCAPSF, field_of, labels_of
from .._psf.summary import NEGLIGIBLE, component_shares, is_constant, summarize
from . import figures
from .comparison import LIMITS, PASS_BOUNDS, Comparison, compare
from .held_out import Evidence
from .page import banner, picture, table, tag
from .rho import rho_statistics
from .star_fit import StarFits
from .verdict import Verdict, frame_checks, overall_checks

SHOWN_FRAMES = 4
LISTED_STARS = 2000
WINGS = (
    " The last row adds the wings, which were learnt from the brightest stars, on logarithmic "
    "scales. They join the core at the dotted line."
)
OUTCOMES = {True: "within", False: "over", None: "undecided"}


def sections(
    psf: RCAPSF, evidence: Evidence, verdict: Verdict, comparison: Comparison, sources: Table | None
) -> Iterator[str]:
    """Yield the whole report. Its residuals are those of ``comparison``."""
    yield banner(verdict.passed, verdict.headline, verdict.details)
    yield table("The model", [], summarize(field_of(psf), psf.meta).items())
    yield from _errors(evidence, comparison)
    frames = _worst_frames(comparison)
    yield from _model(psf, comparison, frames)
    yield from _optics(psf.meta.get("optics"))
    if sources is not None:
        yield tag("h2", "Which sources were chosen")
        yield picture(
            figures.selection(sources),
            "Stars have one size at every flux, so the chosen ones should form a level line. "
            "Galaxies and blends lie above it, and cosmic rays below. Saturation bends it up.",
        )
    if len(comparison.rows):
        yield from _residuals(comparison, frames)
        yield from _rho(comparison)
        yield from _brightness(psf, comparison, evidence.window)
    yield from _left_out(comparison)


def _worst_frames(comparison: Comparison) -> list[int]:
    worst = {
        frame: max(check.severity for check in checks)
        for frame, checks in frame_checks(comparison).items()
    }
    ranked = sorted(worst, key=lambda frame: -worst[frame])
    return ranked[:SHOWN_FRAMES] or comparison.sample.frame[comparison.rows[:1]].tolist() or [0]


def _errors(evidence: Evidence, deciding: Comparison) -> Iterator[str]:
    yield tag("h2", "Errors")
    yield tag("p", evidence.account)
    yield tag(
        "p",
        "Each error is the RMS of what neighbouring stars' residuals have in common, which leaves "
        "out the stars' own noise. Flux is a fit's against an aperture's; size is T, the square of "
        "the core's width; ellipticity is one component of e; profile is the relative difference "
        "of the core's pixels. An estimate of zero means that noise hides the error: the upper "
        "bound, at two standard errors, says how large it could be.",
    )
    for comparison in evidence.comparisons:
        rows = []
        for check in overall_checks(comparison):
            values = check.error.rms(), LIMITS[check.kind], check.bound, PASS_BOUNDS[check.kind]
            rows.append([check.name, *map(check.show, values), OUTCOMES[check.passed]])
        header = ["Check", "Estimate", "Fails over", "Upper bound", "Passes under", "Outcome"]
        yield table(f"{comparison.name} ({len(comparison.rows)})", header, rows)
    if len(deciding.rows) and len(pairs := max(deciding.pairs.values(), key=len)):
        first, second = deciding.sample.xy[deciding.rows][pairs.T]
        spacing = np.median(np.linalg.norm(first - second, axis=1))
        yield tag("p", f"Neighbours are typically {spacing:.0f} pixels apart. Finer errors escape.")
    if by_frame := frame_checks(deciding):
        counts = np.bincount(deciding.sample.frame[deciding.rows])
        rows = [
            [deciding.sample.frame_name(frame), str(counts[frame])]
            + [f"{c.show(c.error.rms())} ({OUTCOMES[c.passed]})" for c in checks]
            for frame, checks in by_frame.items()
        ]
        yield table("Frame by frame", ["Frame", "Stars", *map(str.capitalize, LIMITS)], rows)


def _in_frame(comparison: Comparison, frame: int) -> str:
    name = comparison.sample.frame_name(frame)
    return f" in {name}" if name else ""


def _model(psf: RCAPSF, comparison: Comparison, frames: list[int]) -> Iterator[str]:
    yield tag("h2", "The PSF across the field")
    if len(comparison.sample.frames) > len(frames):
        yield tag("p", "Pictures show the frames with the largest errors.")
    models = [comparison.sample.select(psf, frame) for frame in frames]
    for frame, model in zip(frames, models, strict=True):
        where = "is constant" if is_constant(field_of(model)) else "at a grid of (x, y)"
        yield picture(
            figures.model(model),
            f"The model{_in_frame(comparison, frame)} {where}. It is shown on an asinh scale, with "
            "its FWHM and ellipticity. Below are its radial profile and encircled energy: a line "
            "for the middle of the field, and a band for its edges."
            + WINGS
            * bool(field_of(model).wings),
        )
    if (used := (component_shares(field_of(models[0])) > NEGLIGIBLE).sum()) > 1:
        yield tag("h2", "Components")
        yield picture(
            figures.components(models[0]),
            f"{used} of the {len(psf.components)} components are in use"
            f"{_in_frame(comparison, frames[0])}. Above each is the most that it adds to the PSF, "
            "relative to the strongest. Red is positive.",
        )


def _optics(optics: dict[str, Any] | None) -> Iterator[str]:
    if not optics:
        return
    yield tag("h2", "The optics")
    yield tag("p", optics["note"])
    if optics["used"]:
        yield picture(
            figures.aberrations(optics),
            "The Zernike terms that best imitate the stars. They are no wavefront measurement: "
            "where the aberrations are weak, blur, focus and astigmatism trade against each other.",
        )


def _residuals(comparison: Comparison, frames: list[int]) -> Iterator[str]:
    yield tag("h2", "Stars, models and residuals")
    yield picture(
        figures.stars(comparison),
        f"{comparison.name}, from the brightest to the faintest. Residuals span 10% of the peak, "
        "and masked pixels are grey.",
    )
    yield tag("h2", "Size and ellipticity residuals")
    for frame in frames:
        yield picture(
            figures.residual_maps(comparison, frame),
            f"Star minus model{_in_frame(comparison, frame)}. A good model leaves no pattern.",
        )
    yield picture(
        figures.trends(comparison),
        "Star minus model: each star in grey, and weighted means in blue. The band is the limit.",
    )


def _rho(comparison: Comparison) -> Iterator[str]:
    yield tag("h2", "Rho statistics")
    statistics = rho_statistics(comparison)
    if not len(statistics.separation_px):
        yield tag("p", "There are too few pairs of stars.")
        return
    yield picture(
        figures.rho(statistics),
        "Correlations of the model's ellipticity e and the residuals, in detector coordinates "
        "(Rowe 2010; Jarvis et al. 2016). Bars are the scatter about zero that a perfect model "
        "would leave. In rho 2 and rho 5 the same stars weigh in every bin, so they move together.",
    )


def _brightness(psf: RCAPSF, comparison: Comparison, window: float) -> Iterator[str]:
    if not labels_of(psf).fluxes:
        return
    sample = comparison.sample
    fits = compare(sample, psf.select(flux=0), comparison.rows, window)
    against_faint = StarFits.gather(fits, len(sample.frame))
    yield tag("h2", "Brightness")
    yield picture(
        figures.brightness(comparison, against_faint),
        "The stars' size against the model of a faint source, with weighted means in blue. The "
        "line is the dependence on flux that the model holds, and that the tests above allow for.",
    )


def _left_out(comparison: Comparison) -> Iterator[str]:
    yield tag("h2", "Dropped stars")
    sample = comparison.sample
    rows = np.flatnonzero(comparison.reasons != "")
    if not len(rows):
        yield tag("p", "None.")
        return
    yield tag("p", 'The build dropped these stars; those "set aside" are left out by this report.')
    yield table("Reasons", ["Reason", "Stars"], Counter(comparison.reasons[rows]).most_common())
    stars = sample.stars.all_stars
    xy = sample.xy
    listed = [
        [
            row + 1 if stars[row].id_label is None else stars[row].id_label,
            "{:.1f}, {:.1f}".format(*xy[row]) + _in_frame(comparison, sample.frame[row]),
            comparison.reasons[row],
        ]
        for row in rows[:LISTED_STARS]
    ]
    caption = "Stars" if len(listed) == len(rows) else f"The first {len(listed)} stars"
    yield table(caption, ["ID", "Position (x, y)", "Reason"], listed)
