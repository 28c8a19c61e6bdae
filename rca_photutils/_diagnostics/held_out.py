"""Testing a model on stars that it was not fitted to: new ones, or those that refits leave out."""

from dataclasses import fields, replace

import numpy as np
from astropy.table import vstack
from scipy.spatial import KDTree

from .._base.errors import RCAError, quietly
from .._field.psf_field import grid_positions
from .._numerics.arrays import Array
from .._numerics.profiles import window_px
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF, field_of
from .._psf.result import RCAResult
from .comparison import Comparison, compare
from .sample import Sample

FOLDS = 4  # refits keep three quarters of the stars, so their noise is only 15% higher
LEAST_SHARE = 2 / 3  # of a model's stars; refits of fewer would be worse than it is
STATED_FRAMES = 4  # whose own errors stand for all, since each needs 32 realizations
COLUMNS = ["g1_err", "g2_err", "T", "T_err"]
SAME_STAR_PX = 3.0  # two catalogues' positions of one star agree far better than this


def compare_held_out(sample: Sample, psf: RCAPSF, result: RCAResult | None) -> list[Comparison]:
    """Compare the model with stars that it never saw, if there can be any. Those come first."""
    count = len(sample.frame)
    seen = field_of(psf).stars
    everyone = np.arange(count)
    middle = sample.select(psf, 0).image(*np.median(sample.xy, axis=0))
    window = window_px(middle, psf.oversampling, min(sample.stamps.data.shape[1:]))

    def direct(account: str, rows: Array = everyone, held_out: bool = False) -> Comparison:
        account += "" if held_out else " On its own stars, a model looks better than it is."
        fits = compare(sample, [(psf, rows)], window)
        dropped, stated = _dropped(sample, result), _stated_errors(sample, psf)
        return Comparison(sample, psf, held_out, account, fits, 0 * everyone, dropped, stated)

    if seen is None:
        return [direct("The model does not record its stars, so none is known to be held out.")]
    new = np.flatnonzero(KDTree(seen).query(sample.xy)[0] > SAME_STAR_PX)
    if len(new) >= count / 2:
        return [direct(f"Only the {len(new)} stars that the model never saw count.", new, True)]
    if count < LEAST_SHARE * len(seen):
        return [direct(f"No star is held out: a refit needs all {len(seen)} of the model's.")]
    # Stars are dealt out by brightness within each frame, so that every fold is like the whole.
    fold = np.argsort(np.lexsort((sample.stamps.data.max((1, 2)), sample.frame))) % FOLDS
    try:
        with quietly():  # nobody keeps a refit
            models = [_refit_without(sample, psf, fold == each) for each in np.unique(fold)]
            result = result or sample.build(same_recipe(psf), everyone, psf)
    except RCAError as error:
        return [direct(f"No star is held out, because a refit failed: {error}")]
    itself = direct("The model itself was also checked.")
    account = f"The model was refitted {FOLDS} times. Each star tests the refit that left it out."
    fits = compare(sample, models, window)
    return [replace(itself, held_out=True, account=account, fits=fits, fold=fold), itself]


def _stated_errors(sample: Sample, psf: RCAPSF) -> dict[str, float]:
    """Return the RMS of the model's own errors over the field, in a few of the frames."""
    field = field_of(psf)
    if field.errors is None:
        return {}
    xy = grid_positions(field.bounds, 10, margin=-0.05).T  # the middles of equal cells
    frames = range(0, len(sample.frames), -(-len(sample.frames) // STATED_FRAMES))
    shapes = vstack([sample.select(psf, frame).shapes(*xy)[COLUMNS] for frame in frames])
    g1, g2, size, size_error = (np.array(shapes[name]) for name in COLUMNS)
    errors = {"ellipticity": 2 * np.append(g1, g2), "size": size_error / size}
    return {kind: float(np.sqrt(np.mean(np.nan_to_num(e) ** 2))) for kind, e in errors.items()}


def _refit_without(sample: Sample, psf: RCAPSF, left_out: Array) -> tuple[RCAPSF, Array]:
    """Return a refit, and the stars to test it on. A frame's only star cannot be tested."""
    refit = sample.build(same_recipe(psf), np.flatnonzero(~left_out), psf).psf
    testable = np.ones(len(left_out), bool)
    for kind in ("chip", "exposure"):
        if len(getattr(refit, f"{kind}s")) > 1:
            labels = getattr(sample.labels, kind)
            testable &= np.isin(labels, labels[~left_out])
    return refit, np.flatnonzero(left_out & testable)


def _dropped(sample: Sample, result: RCAResult | None) -> Array:
    """Return the build's reason for dropping each star, if it was a build of these stars."""
    if result is not None and len(result.table) == len(sample.frame):
        apart = np.c_[result.table["x"], result.table["y"]] - sample.xy
        if np.nanmedian(np.hypot(*apart.T)) < SAME_STAR_PX:
            return np.array(result.table["dropped"], str)
    return np.full(len(sample.frame), "")


def same_recipe(psf: RCAPSF) -> RCABuilder:
    """Return a builder with the settings that made a model."""
    choices = psf.meta.get("choices", {})
    settings = {
        each.name: choices[each.name] for each in fields(RCABuilder) if each.name in choices
    }
    if "brightness" in settings:  # the choice is the size of the effect
        settings["brightness"] = bool(settings["brightness"])
    if psf.meta.get("optics", {}).get("used"):  # each refit's optics need their own components
        settings["optics"] = True
        settings["n_components"] = psf.meta.get("settings", {}).get("n_components")
    make = RCABuilder.published if "graphs" in choices else RCABuilder
    return make(**settings, progress_bar=False)
