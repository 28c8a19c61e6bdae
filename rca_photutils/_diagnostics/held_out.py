"""Finding, or making, stars that a model was not fitted to."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import RCAError, RCAWarning
from .._math.arrays import Array
from .._plugins.builder import RCABuilder
from .._plugins.model import RCAPSF
from .._plugins.result import RCAResult
from .sample import Sample
from .star_fit import StarFits, window_px
from .trial import Trial, compare

FOLDS = 4  # refits keep three quarters of the stars, so their noise is only 15% higher
SAME_STAR_PX = 3.0  # two catalogues' positions of one star agree far better than this


@dataclass(frozen=True)
class Evidence:
    """The trials of a model, the most telling first."""

    trials: list[Trial]
    held_out: bool  # whether the first trial's stars are known to be new to its models
    account: str  # which stars were used, in words
    window: float


def gather_evidence(sample: Sample, psf: RCAPSF, result: RCAResult | None) -> Evidence:
    """Compare the model with stars that it never saw, as far as those can be had."""
    count = len(sample.frame)
    everyone, no_reasons = np.arange(count), np.full(count, "")
    middle = sample.select(psf, 0).image(*np.median(sample.xy, axis=0))
    window = window_px(middle, psf.oversampling, sample.stamps.data.shape[1:])

    def direct(name: str, rows: Array, dropped: Array) -> Trial:
        fits = StarFits.gather(compare(sample, psf, rows, window), count)
        return Trial(name, sample, fits, np.zeros(count, int), dropped)

    known = psf._field.stars
    if known is None:
        account = (
            "This model does not record its stars, so none is known to be held out. If it was "
            "fitted to these, its errors elsewhere are larger than they appear here."
        )
        return Evidence(
            [direct("The model, on all stars", everyone, no_reasons)], False, account, window
        )

    new = np.flatnonzero(KDTree(known).query(sample.xy)[0] > SAME_STAR_PX)
    if len(new) >= count / 2:
        account = (
            f"The model was not fitted to {len(new)} of the {count} stars, and only those count."
        )
        return Evidence(
            [direct("The model, on held-out stars", new, no_reasons)], True, account, window
        )

    builder = same_recipe(psf)
    account = f"The model was fitted to stars at {count - len(new)} of these {count} positions, "
    try:
        parts, fold = _cross_validate(sample, psf, builder, window)
        result = result or _refit(builder, sample, everyone, psf)
    except RCAError as error:
        account += f"and none is held out, because a refit without some of them failed: {error}"
        parts = []
    dropped = no_reasons if result is None else np.array(result.table["dropped"], str)
    trials = [direct("The model, on its own stars", everyone, dropped)]
    if parts:
        account += (
            f"so it was refitted {FOLDS} times with the same settings, and each star was compared "
            "with the refit that left it out. The model itself was also checked on all of them."
        )
        if len(known) > 1.5 * count:
            account += f" It had {len(known)} stars, so it is probably better than these refits."
        fits = StarFits.gather(parts, count)
        trials.insert(0, Trial("Refits, on held-out stars", sample, fits, fold, dropped))
    return Evidence(trials, bool(parts), account, window)


def same_recipe(psf: RCAPSF) -> RCABuilder:
    """Return a builder with the settings that made a model."""
    choices = psf.meta.get("choices", {})
    settings: dict[str, Any] = {
        setting.name: choices[setting.name]
        for setting in fields(RCABuilder)
        if setting.name in choices
    }
    make = RCABuilder.published if "graphs" in choices else RCABuilder
    return make(**settings, progress_bar=False)


def deal_folds(sample: Sample) -> Array:
    """Deal each frame's stars out by brightness, so that every fold is like the whole."""
    order = np.lexsort((sample.stamps.data.max((1, 2)), sample.frame))
    return np.argsort(order) % FOLDS


def _refit(builder: RCABuilder, sample: Sample, rows: Array, like: RCAPSF) -> RCAResult:
    stars, labels = sample.builder_input(rows, like)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RCAWarning)  # they are about a model that nobody keeps
        return builder(stars, **labels)


def _cross_validate(
    sample: Sample, psf: RCAPSF, builder: RCABuilder, window: float
) -> tuple[list[tuple[Array, StarFits]], Array]:
    fold, parts = deal_folds(sample), []
    for left_out in np.unique(fold):
        model = _refit(builder, sample, np.flatnonzero(fold != left_out), psf).psf
        for _, rows in sample.by_frame(np.flatnonzero(fold == left_out)):
            with suppress(RCAError):  # a frame's only star leaves the refit without that frame
                parts += compare(sample, model, rows, window)
    return parts, fold
