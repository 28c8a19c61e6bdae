"""What is remembered of each frame, and which frames are fit to use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._io.image import Image
from .._numerics.arrays import Array
from .._psf.model import RCAPSF
from .alignment import UNMOVED, Placement, align_all
from .first_look import FirstLook

CLOUDED = 0.25  # of the transparency of the clearer frames


@dataclass(frozen=True)
class Conditions:
    """What a frame's fit has shown of it, in its image's unit."""

    psf: RCAPSF
    fwhm: float
    total: float  # flux_total over flux
    sky: float
    faint_err: float  # the error that the sky's noise gives a lone star's flux
    per_count: float  # the variance that one count of starlight adds, beyond an error map's
    model_error: float


@dataclass(frozen=True)
class Frame:
    """One image of a joint fit."""

    index: int  # among the user's images
    label: Any  # for tables
    image: Image  # without its pixels
    look: FirstLook
    given_psf: "RCAPSF | None" = None
    placement: Placement = UNMOVED
    fitted: Conditions | None = None

    @property
    def conditions(self) -> Conditions:
        """What its fit has shown."""
        assert self.fitted is not None
        return self.fitted

    @property
    def counts(self) -> float:
        """Roughly, its counts for a star of unit flux in the list."""
        return self.placement.scale * self.look.unit

    @property
    def depth(self) -> float:
        """In proportion to the squared signal-to-noise ratio of a faint star."""
        return float(self.placement.scale**2 / np.sqrt(np.linalg.det(self.look.covariance)))

    @property
    def fwhm_in_list(self) -> float:
        """Its FWHM, in the first frame's pixels."""
        return self.conditions.fwhm / self.placement.transform.magnification

    def to_frame(self, xy: Array) -> Array:
        """Return where positions on the first frame lie on this one."""
        return self.placement.transform.to_frame(xy)


def by_filter(frames: Sequence[Frame]) -> dict[str, list[int]]:
    """Return the frames' places in the sequence, under the suffix of each filter's columns."""
    groups: dict[str, list[int]] = {}
    for number, frame in enumerate(frames):
        name = frame.image.filter
        suffix = "" if name == frames[0].image.filter else f"_{name or 'unknown'}"
        groups.setdefault(suffix, []).append(number)
    return groups


def place_frames(frames: Sequence[Frame]) -> tuple[list[Frame], dict[str, str]]:
    """Align the frames on the first usable one. Also say why each stray or clouded one is out."""
    placements = align_all([frame.look.guides for frame in frames])
    reasons = {
        frame.image.name: f"The stars of {frame.image.name} match those of no other image."
        for number, frame in enumerate(frames)
        if number not in placements
    }
    frames = [replace(frames[number], placement=one) for number, one in placements.items()]
    for numbers in by_filter(frames).values():
        peers = [frames[number] for number in numbers]
        for frame, share in zip(peers, _transparencies(peers), strict=True):
            if share < CLOUDED:
                name = frame.image.name
                reasons[name] = f"{name} is clouded: its stars have {share:.0%} of their light."
    clear = [frame for frame in frames if frame.image.name not in reasons]
    if clear[0] is frames[0]:
        return clear, reasons
    clear, more = place_frames(clear)
    return clear, reasons | more


def _transparencies(frames: Sequence[Frame]) -> Array:
    """Return each frame's starlight as a share of the clearer frames'.

    Pixels may be counts or rates, so a short exposure is given the benefit of the doubt.
    """
    counts = np.array([frame.counts for frame in frames])
    rates = counts / [frame.image.seconds or np.nan for frame in frames]
    shares = counts / np.quantile(counts, 0.75)
    return shares if np.isnan(rates).all() else np.fmax(shares, rates / np.nanquantile(rates, 0.75))


def covering_grid(frames: Sequence[Frame]) -> tuple[Array, tuple[int, ...]]:
    """Return the lowest pixel ``(x, y)`` and the shape of the first frame's grid, grown to all."""
    corners = []
    for frame in frames:
        ny, nx = frame.look.guides.shape
        outline = np.array([[0, 0], [nx - 1, 0], [0, ny - 1], [nx - 1, ny - 1]], float)
        corners.append(frame.placement.transform.to_list(outline))
    low, high = np.floor(np.min(corners, (0, 1))), np.ceil(np.max(corners, (0, 1)))
    return low, tuple((high - low + 1).astype(int)[::-1].tolist())
