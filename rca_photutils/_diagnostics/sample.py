"""The stars that a model is judged on, with their labels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from photutils.psf import EPSFStars

from .._base.errors import RCAError
from .._field.labels import Label, StarLabels
from .._numerics.arrays import Array
from .._psf.model import RCAPSF
from .._psf.selection import star_labels
from .._psf.stars import as_stars, to_cutouts, to_stamps
from .._solvers.stamps import Stamps


@dataclass(frozen=True)
class Sample:
    """Stars, each in a frame: one chip of one exposure."""

    stars: EPSFStars
    stamps: Stamps
    labels: StarLabels
    frames: list[dict[str, Label]]  # each frame's chip and exposure, where they were given
    frame: Array  # each star's index into ``frames``

    @classmethod
    def of(cls, stars: Any, color: Any = None, chip: Any = None, exposure: Any = None) -> Sample:
        """Check the stars and labels. A lone chip or exposure stands for every star."""
        stars = as_stars(stars)
        count = len(stars.all_stars)
        chip, exposure = ([v] * count if np.isscalar(v) else v for v in (chip, exposure))
        labels = star_labels(count, color, chip, exposure)
        pairs, frame = np.unique(np.c_[labels.exposure, labels.chip], axis=0, return_inverse=True)
        names = {"exposure": labels.names.exposures, "chip": labels.names.chips}
        frames = [
            {kind: names[kind][i] for kind, i in zip(names, pair, strict=True) if names[kind]}
            for pair in pairs
        ]
        return cls(stars, to_stamps(to_cutouts(stars)), labels, frames, frame.ravel())

    @property
    def xy(self) -> Array:
        """The catalogue's positions ``[star, (x, y)]``."""
        return self.stamps.origins + self.stamps.centres

    def frame_name(self, frame: int) -> str:
        """Name a frame in words; empty if the stars have no labels."""
        return ", ".join(f"{kind} {label}" for kind, label in self.frames[frame].items())

    def select(self, psf: RCAPSF, frame: int) -> RCAPSF:
        """Return the model for one frame. Labels that the model lacks do not matter to it."""
        wanted: dict[str, Any] = {}
        for kind, choices in (("chip", psf.chips), ("exposure", psf.exposures)):
            if len(choices) > 1 and kind not in self.frames[frame]:
                raise RCAError(
                    f"The model holds {len(choices)} {kind}s. Say which one each star is from, "
                    f"with `{kind}`. They are: {', '.join(map(repr, choices))}."
                )
            wanted[kind] = self.frames[frame].get(kind) if len(choices) > 1 else None
        return psf.select(**wanted)

    def by_frame(self, rows: Array) -> Iterator[tuple[int, Array]]:
        """Split star indices by frame."""
        for frame in np.unique(self.frame[rows]):
            yield int(frame), rows[self.frame[rows] == frame]

    def builder_input(self, rows: Array, like: RCAPSF | None) -> tuple[EPSFStars, dict[str, Any]]:
        """Return some stars and their labels: all of them, or those that a model was built on."""
        labels: dict[str, Any] = {}
        if self.labels.names.colors and (like is None or like.color_range):
            labels["color"] = self.labels.color[rows]
        for kind in self.frames[0]:
            if like is None or getattr(like, f"{kind}s"):
                labels[kind] = [self.frames[frame][kind] for frame in self.frame[rows]]
        stars = self.stars.all_stars
        return EPSFStars([stars[row] for row in rows]), labels
