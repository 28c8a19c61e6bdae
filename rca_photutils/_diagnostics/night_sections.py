"""What a joint fit's report opens with: the targets, all the stars' scatter, and the weather."""

from collections.abc import Iterator

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._results.result import Photometry
from . import night_figures as figures
from . import page

SHOWN_TARGETS = 12
SHOWN_VARIABLES = 6


def night_sections(result: Photometry) -> Iterator[str]:
    """Yield the sections, or nothing if the images were measured apart."""
    frames = result._chips[0].frames
    if result.epochs is None or frames is None:
        return
    is_listed = result._run.is_listed
    yield from _targets(result) if is_listed else _variables(result)
    for note in result._chips[0].note.splitlines()[2:]:  # of a poor field
        yield page.tag("p", note.strip())
    if len(frames) > 1:
        yield from _scatter(result, frames)
        yield page.tag("h2", "Seeing, sky and transparency")
        caption = (
            "Transparency is the comparison stars' light for each second of exposure, as a share "
            "of the clearest frame's in that filter. It includes the extinction."
        )
        yield page.picture(figures.conditions(frames), caption)
    if is_listed and len(result.table) > SHOWN_TARGETS:
        yield from _variables(result)


def _targets(result: Photometry) -> Iterator[str]:
    yield page.tag("h2", "Light curves")
    yield from _curves(result, result.table[:SHOWN_TARGETS])
    if len(result.table) > SHOWN_TARGETS:
        yield page.tag("p", f"Only the first {SHOWN_TARGETS} of {len(result.table)} are drawn.")


def _variables(result: Photometry) -> Iterator[str]:
    yield page.tag("h2", "The most variable stars")
    table = result.table[np.isfinite(result.table["variability"])]
    if len(table):
        yield from _curves(result, table[np.argsort(-table["variability"])[:SHOWN_VARIABLES]])
    else:
        yield page.tag("p", "No star was measured in enough images to tell.")


def _curves(result: Photometry, table: Table) -> Iterator[str]:
    caption = "Fluxes are on the scale of each filter's first image. Flagged points are hollow."
    yield page.picture(figures.light_curves(result.epochs, np.asarray(table["id"])), caption)
    columns = {
        "Source": table["id"],
        "x": [f"{x:.1f}" for x in table["x"]],
        "y": [f"{y:.1f}" for y in table["y"]],
        "Variability": [f"{value:.3g}" for value in table["variability"]],
        "Flags": table["flags"],
    }
    columns |= {name: table[name] for name in table.colnames if name.lower() == "name"}
    yield page.table("", columns, zip(*columns.values(), strict=True))


def _scatter(result: Photometry, frames: Table) -> Iterator[str]:
    stars = result._chips[0].bands[0].stars
    if not np.any(stars["scatter"] > 0):
        return
    yield page.tag("h2", "Scatter against magnitude")
    table = result.table
    targets = stars[:0]
    if result._run.is_listed:
        tree = KDTree(np.c_[stars["x"], stars["y"]])
        distance, nearest = tree.query(np.c_[table["x"], table["y"]][:SHOWN_TARGETS])
        targets = stars[nearest[distance < 1]]
    caption = (
        "Each point is a star of the field. Steady stars lie near the line, which is the noise of "
        "the sky and of the star's own photons in a typical frame. Variables lie above it."
    )
    if "filter" in frames.colnames:
        frames = frames[frames["filter"] == frames["filter"][0]]
        caption += " Only the first image's filter is drawn."
    yield page.picture(figures.scatter(stars, frames, targets, _zero_point(result)), caption)


def _zero_point(result: Photometry) -> float:
    """Return the magnitude of a flux of one, or NaN."""
    zero_point = result.table.meta.get("zp")
    is_known = isinstance(zero_point, float)
    return zero_point - 2.5 * np.log10(result._chips[0].total) if is_known else np.nan
