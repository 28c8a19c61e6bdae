"""From measured errors to a verdict in plain words."""

from dataclasses import dataclass

import numpy as np

from .coherence import Estimate
from .held_out import Evidence
from .trial import LIMITS, Trial

DETECTION_SIGMAS = 3.5  # a mosaic makes a hundred checks, and noise should fail none
BOUND_SIGMAS = 2.0
MIN_JUDGED = 20  # with fewer stars, an error's uncertainty is itself too uncertain
MAX_LEFT_OUT = 1 / 3  # beyond this share, the stars that remain may flatter the model


@dataclass(frozen=True)
class Check:
    """One error against its limit."""

    name: str
    kind: str  # a key of LIMITS
    error: Estimate
    cure: str
    required: bool = True  # whether a model must be shown to be within the limit, to pass

    @property
    def passed(self) -> bool | None:
        """True or False, or None if the noise leaves it open."""
        error, limit = self.error, LIMITS[self.kind]
        if error.rms() > limit and error.square > DETECTION_SIGMAS * error.uncertainty:
            return False
        return True if error.rms(BOUND_SIGMAS) <= limit else None

    def show(self, value: float) -> str:
        """Format an error of this kind."""
        if not np.isfinite(value):
            return "unknown"
        return f"{value:.4f}" if self.kind == "ellipticity" else f"{value:.1%}"


@dataclass(frozen=True)
class Verdict:
    """Whether a model may be trusted. It prints as a few sentences."""

    passed: bool | None
    held_out: bool
    errors: dict[str, float]
    headline: str
    details: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join((self.headline, *self.details))


def field_checks(trial: Trial, frame: int | None = None) -> list[Check]:
    """Check the errors that follow position, in one frame or in all."""
    where = "" if frame is None else f" in {trial.sample.frame_name(frame)}"
    cure = "Check that the model belongs to this image; let it vary more, or give it more stars."
    return [
        Check(f"{kind} error{where}", kind, error, cure, required=frame is None)
        for kind, error in trial.errors(frame).items()
    ]


def overall_checks(trial: Trial) -> list[Check]:
    """Check the whole field, and the trends of size with flux and colour."""
    if not len(trial.rows):
        return []
    trends = [
        ("flux", trial.fits.flux, "Look for saturated stars, or for galaxies among faint ones.")
    ]
    if trial.sample.labels.names.colors:
        trends.append(("colour", trial.sample.labels.color, "Build the model with colours."))
    return field_checks(trial) + [
        Check(f"size error that follows {name}", "size", trial.size_trend(values), cure, False)
        for name, values, cure in trends
    ]


def frame_checks(trial: Trial) -> dict[int, list[Check]]:
    """Check each frame alone, if there are several: one bad chip is lost in a mosaic's mean."""
    frames = np.unique(trial.sample.frame[trial.rows]).tolist()
    return {frame: field_checks(trial, frame) for frame in frames if len(frames) > 1}


def failures(trial: Trial) -> list[Check]:
    """Return the checks that fail: the overall ones, or else those of single frames."""
    overall = [check for check in overall_checks(trial) if check.passed is False]
    return overall or [c for row in frame_checks(trial).values() for c in row if c.passed is False]


def judge(evidence: Evidence) -> tuple[Verdict, Trial]:
    """Return the verdict, and the trial that decides it: any that fails, or else the first."""
    first = evidence.trials[0]
    trial = next((trial for trial in evidence.trials if failures(trial)), first)
    held_out, count = evidence.held_out and trial is first, len(trial.rows)
    stars = f"{count} held-out stars" if held_out else f"{count} stars, which it may have seen"
    checks, failed = [check for check in overall_checks(trial) if check.required], failures(trial)
    left_out = int((trial.reasons != "").sum())
    figures = ", ".join(f"{c.name} under {c.show(c.error.rms(BOUND_SIGMAS))}" for c in checks)

    passed: bool | None = None
    if failed:
        passed, headline = False, "Do not trust this model."
        worst = sorted(failed, key=lambda check: -check.error.rms() / LIMITS[check.kind])[:3]
        faults = "; ".join(
            f"the {c.name} is {c.show(c.error.rms())}, over the limit of {c.show(LIMITS[c.kind])}"
            for c in worst
        )
        details = [f"On {stars}: {faults}.", *dict.fromkeys(check.cure for check in worst)]
    elif left_out > MAX_LEFT_OUT * (count + left_out):
        headline = "These stars cannot settle whether the model is good."
        details = [f"{left_out} of {count + left_out} were left out. See why, and clean the list."]
    elif count < MIN_JUDGED:
        headline = "There are too few stars to judge this model."
        details = [f"No fault is certain on {stars}. It takes {MIN_JUDGED} to rule one out."]
    elif undecided := " and ".join(check.kind for check in checks if not check.passed):
        headline = "No fault is certain, but these stars cannot rule one out."
        details = [
            f"On {stars}: {figures}.",
            f"That leaves room to be over the limit in {undecided}.",
        ]
    else:
        passed = True
        headline = "This model is good." if held_out else "This model fits these stars."
        details = [f"On {stars}: {figures}. All are within their limits."]
    errors = {c.kind: c.error.rms() if np.isfinite(c.error.uncertainty) else np.nan for c in checks}
    return Verdict(passed, held_out, errors, headline, tuple(details)), trial
