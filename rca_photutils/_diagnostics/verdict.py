"""From measured errors to a verdict in plain words."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from .._psf.model import field_of
from .._psf.summary import is_constant
from .coherence import Estimate
from .comparison import LIMITS, PASS_BOUNDS, Comparison
from .coverage import lost_region

BOUND_SIGMAS = 2.0  # a one-sided bound of about 98%
MIN_JUDGED = 20  # with fewer stars, an error's uncertainty is itself too uncertain
WORTH_CURING = 0.5  # advice is given for an error above this share of its limit
SHOWN_FAULTS = 3  # fit in a headline
MORE_STARS = "More or brighter stars would tighten these bounds."
CURES = {
    "flux": "Look for saturated stars and faint galaxies, or build with `brightness=True`.",
    "colour": "Build the model with the stars' colours.",
}
MAX_LEFT_OUT = 1 / 3  # beyond this share, the stars that remain may flatter the model


@dataclass(frozen=True)
class Check:
    """One error against its limit."""

    name: str
    kind: str  # a key of LIMITS
    error: Estimate
    cure: str = ""  # where the error's kind points to one
    frame: int | None = None  # None for all of them
    expected: float = 0.0  # the error that the model itself states

    @property
    def severity(self) -> float:
        """The error over its limit."""
        return self.error.rms() / LIMITS[self.kind]

    @property
    def rms(self) -> float:
        """The best estimate of the error, or NaN if the stars give none."""
        return max(self.error.rms(), self.expected) if np.isfinite(self.bound) else np.nan

    @property
    def bound(self) -> float:
        """The most that the error could be.

        Neighbours share no error on scales below their spacing, but the model's own covers those.
        """
        square = max(self.error.square, self.expected**2)
        return replace(self.error, square=square).rms(BOUND_SIGMAS)

    @property
    def passed(self) -> bool | None:
        """True or False, or None if the noise leaves it open."""
        if self.error.detected and self.severity > 1:
            return False
        is_small = self.rms <= LIMITS[self.kind] and self.bound <= PASS_BOUNDS[self.kind]
        return True if is_small else None

    def show(self, value: float) -> str:
        """Format an error of this kind."""
        if not np.isfinite(value):
            return "unknown"
        value = value and max(value, 0.001)  # an error is never shown as none
        return f"{value:.3f}" if self.kind == "ellipticity" else f"{value:.1%}"


@dataclass(frozen=True)
class Verdict:
    """How far a model may be trusted. It prints as a few sentences."""

    passed: bool | None
    held_out: bool
    errors: dict[str, float]
    bounds: dict[str, float]
    headline: str
    details: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join((self.headline, *self.details))


def checks_of(comparison: Comparison) -> list[Check]:
    """Check the whole field, the trends of size with flux and colour, and then each frame.

    One bad chip would be lost in a mosaic's mean.
    """
    sample = comparison.sample
    if not len(comparison.rows):
        return []
    checks = [
        Check(f"{kind} error", kind, error, expected=comparison.stated.get(kind, 0.0))
        for kind, error in comparison.errors().items()
    ]
    for name, values in {"flux": comparison.fits.flux, "colour": sample.labels.color}.items():
        if name == "flux" or sample.labels.names.colors:
            trend = comparison.size_trend(values)
            checks.append(Check(f"size error that follows {name}", "size", trend, CURES[name]))
    frames = np.unique(sample.frame[comparison.rows]).tolist()
    return checks + [
        Check(f"{kind} error{sample.where(frame)}", kind, error, frame=frame)
        for frame in (frames if len(frames) > 1 else [])
        for kind, error in comparison.errors(frame).items()
    ]


def failures(comparison: Comparison) -> list[Check]:
    """Return the checks that fail: the overall ones, or else those of single frames."""
    failed = [check for check in checks_of(comparison) if check.passed is False]
    return [check for check in failed if check.frame is None] or failed


def judge(
    comparisons: list[Comparison], sources: Table | None = None
) -> tuple[Verdict, Comparison]:
    """Return the verdict, and the comparison that decides it: any that fails, or else the first.

    ``sources`` are those that the stars were chosen from.
    """
    deciding = next(filter(failures, comparisons), comparisons[0])
    checks = checks_of(deciding)[: len(LIMITS)]
    passed, headline, advice = _conclude(comparisons, deciding, checks, sources)
    errors = {check.kind: check.rms for check in checks}
    bounds = {check.kind: check.bound for check in checks}
    how = "held out of the fit" if deciding.held_out else "which it may have seen"
    details = (f"Judged on {len(deciding.rows)} of {len(deciding.reasons)} stars, {how}.", advice)
    return Verdict(passed, deciding.held_out, errors, bounds, headline, details), deciding


def _conclude(
    comparisons: list[Comparison],
    comparison: Comparison,
    checks: list[Check],
    sources: Table | None,
) -> tuple[bool | None, str, str]:
    """Return the outcome, the headline, and the one thing to do next."""
    if failed := sorted(failures(comparison), key=lambda check: -check.severity):
        faults = "; ".join(
            f"the {c.name} is {c.show(c.error.rms())} (limit {c.show(LIMITS[c.kind])})"
            for c in failed[:SHOWN_FAULTS]
        )
        return False, f"Do not trust this model: {faults}.", _cure(comparisons, failed[0])
    count = len(comparison.rows)
    left_out = (comparison.reasons != "").sum()
    if left_out > MAX_LEFT_OUT * (count + left_out):
        headline = "Too many stars were left out to judge this model."
        return None, headline, "See why at the end of the report, and give a cleaner `catalog`."
    if count < MIN_JUDGED:
        headline = f"It takes {MIN_JUDGED} stars to judge a model. These show no certain fault."
        return None, headline, "Add stars, or build from several exposures."
    *most, last = (f"{c.show(c.bound)} in {c.kind}" for c in checks if c.kind != "profile")
    bounds = f"{', '.join(most)} and {last}"
    detected = [c for c in checks_of(comparison) if c.frame is None and c.error.detected]
    if loose := " and ".join(check.kind for check in checks if not check.passed):
        headline = f"No fault is certain. The errors are under {bounds}."
        return None, headline, f"The error in {loose} may be over its limit. {MORE_STARS}"
    if region := lost_region(comparison, sources):
        advice = "If they are stars, list them in a `catalog`. Otherwise, use the model elsewhere."
        return None, f"The model is untested {region}: all sources there were left out.", advice
    headline = f"This model {'is good' if comparison.held_out else 'fits these stars'} to {bounds}."
    if not detected:
        return True, headline, f"No error stands out of the stars' noise. {MORE_STARS}"
    worst = max(detected, key=lambda check: check.severity)
    largest = f"Nearest its limit is the {worst.name}, at {worst.show(worst.error.rms())}."
    cure = _cure(comparisons, worst) if worst.severity > WORTH_CURING else "Nothing needs changing."
    return True, headline, f"{largest} {cure}"


def _cure(comparisons: list[Comparison], check: Check) -> str:
    """Choose the advice by which stars show the error: held-out ones, the model's own, or both."""
    if check.cure:
        return check.cure
    shown = [each.errors(check.frame)[check.kind].detected for each in comparisons]
    if shown in ([True], [False, True]):  # no refit was made, or the refits are better
        return "Check that the model belongs to this image, or build one from these stars."
    if shown == [True, False]:
        return "The model fits its own stars better than others: give it more stars or exposures."
    constant = is_constant(field_of(comparisons[0].sample.select(comparisons[0].psf, 0)))
    if constant and check.kind == "ellipticity":  # which blends do not shift on average
        return "The model is constant: let it vary, with a higher `n_components` or more stars."
    return "Its own stars show this too. Give a `catalog` that is free of blends and galaxies."
