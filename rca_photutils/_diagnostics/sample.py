"""The stars that a model is judged on, with their labels."""

from __future__ import annotations  # astropy takes RCAPSF | None for a compound model

from collections.abc import Container
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._base.errors import RCAError
from .._field.labels import Label, StarLabels
from .._numerics.arrays import Array
from .._psf.builder import RCABuilder
from .._psf.footprint import footprints_in
from .._psf.model import RCAPSF, field_of
from .._psf.result import RCAResult
from .._psf.selection import star_labels
from .._psf.stars import Cutouts, as_stars, to_cutouts, to_stamps
from .._solvers.stamps import Stamps


@dataclass(frozen=True)
class Sample:
    """Stars, each in a frame: one chip of one exposure."""

    cutouts: Cutouts
    stamps: Stamps  # the same stars, scaled to about one
    labels: StarLabels
    frames: list[dict[str, Label]]  # each frame's chip and exposure, where they were given
    frame: Array  # each star's index into ``frames``

    @classmethod
    def of(cls, stars: Any, color: Any = None, chip: Any = None, exposure: Any = None) -> Self:
        """Check the stars and labels. A lone chip or exposure stands for every star."""
        cutouts = to_cutouts(as_stars(stars))
        count = len(cutouts)
        chip, exposure = ([v] * count if np.isscalar(v) else v for v in (chip, exposure))
        labels = star_labels(count, color, chip, exposure)
        pairs, frame = np.unique(np.c_[labels.exposure, labels.chip], axis=0, return_inverse=True)
        names = {"exposure": labels.names.exposures, "chip": labels.names.chips}
        frames = [
            {kind: names[kind][i] for kind, i in zip(names, pair, strict=True) if names[kind]}
            for pair in pairs
        ]
        return cls(cutouts, to_stamps(cutouts), labels, frames, frame.ravel())

    @property
    def xy(self) -> Array:
        """The catalogue's positions ``[star, (x, y)]``."""
        return self.stamps.origins + self.stamps.centres

    def where(self, frame: int, kinds: Container[str] = ("exposure", "chip")) -> str:
        """Return words such as " in chip 2", or nothing if the stars have no labels."""
        name = ", ".join(f"{kind} {n}" for kind, n in self.frames[frame].items() if kind in kinds)
        return name and f" in {name}"

    def select(self, psf: RCAPSF, frame: int) -> RCAPSF:
        """Return the model for one frame. Labels that the model lacks are ignored."""
        wanted: dict[str, Any] = {}
        for kind, choices in (("chip", psf.chips), ("exposure", psf.exposures)):
            if len(choices) > 1 and kind not in self.frames[frame]:
                raise RCAError(
                    f"The model holds {len(choices)} {kind}s. Say which one each star is from, "
                    f"with `{kind}`. They are: {', '.join(map(repr, choices))}."
                )
            wanted[kind] = self.frames[frame].get(kind) if len(choices) > 1 else None
        return psf.select(**wanted)

    def build(self, builder: RCABuilder, rows: Array, like: RCAPSF | None = None) -> RCAResult:
        """Fit some of the stars, with all their labels or with those that ``like`` has."""
        labels: dict[str, Any] = {}
        if self.labels.names.colors and (like is None or like.color_range):
            labels["color"] = self.labels.color[rows]
        for kind in self.frames[0]:
            if like is None or getattr(like, f"{kind}s"):
                labels[kind] = [self.frames[frame][kind] for frame in self.frame[rows]]
        footprints = [] if like is None else footprints_in(field_of(like))
        return builder._fit(self.cutouts[rows], **labels, footprints=footprints)
