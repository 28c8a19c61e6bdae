"""What is remembered of each frame, and which frames are fit to use."""

from collections.abc import Mapping, Sequence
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
class Frame:
    """One image of a joint fit."""

    index: int  # among the user's images
    name: str  # for messages
    label: Any  # for tables
    mjd: float | None
    filter: str | None
    image: Image  # without its pixels
    seconds: float | None  # of exposure
    psf: RCAPSF
    gain: float | None  # electrons per count, as the fit took it
    unit: float  # the counts in one unit of its fit
    total: float  # flux_total over flux
    model_error: float
    placement: Placement = UNMOVED
    scale: float = 1.0  # its counts for one count of the first frame in its filter

    def to_frame(self, xy: Array) -> Array:
        """Return where positions on the first frame lie on this one."""
        return self.placement.transform.to_frame(xy)


@dataclass(frozen=True)
class Sorted:
    """The frames that are placed, the first first, and why each other one is left out."""

    frames: list[Frame]
    reasons: dict[str, str]


def place_frames(frames: Sequence[Frame], looks: Mapping[int, FirstLook]) -> Sorted:
    """Align the frames on the first usable one, and leave out the stray and the clouded."""
    placements = align_all([looks[frame.index].guides for frame in frames])
    reasons = {
        frame.name: f"The stars of {frame.name} match those of no other image."
        for number, frame in enumerate(frames)
        if number not in placements
    }
    frames = [replace(frames[number], placement=one) for number, one in placements.items()]
    clear = []
    for frame in frames:
        peers = [other for other in frames if other.filter == frame.filter]
        share = _transparency(frame, peers)
        if share < CLOUDED:
            reasons[frame.name] = (
                f"{frame.name} is clouded: its stars have {share:.0%} of their light."
            )
        else:
            clear.append(frame)
    if clear[0] is not frames[0]:
        again = place_frames(clear, looks)
        return Sorted(again.frames, reasons | again.reasons)
    firsts = {frame.filter: frame for frame in reversed(clear)}
    scaled = [replace(one, scale=_counts(one) / _counts(firsts[one.filter])) for one in clear]
    return Sorted(scaled, reasons)


def _counts(frame: Frame) -> float:
    return frame.placement.scale * frame.unit


def _transparency(frame: Frame, peers: Sequence[Frame]) -> float:
    """Return a frame's starlight as a share of its clearer peers'.

    Pixels may be counts or rates, so a short exposure is given the benefit of the doubt.
    """
    shares = [_counts(frame) / np.quantile([_counts(peer) for peer in peers], 0.75)]
    if frame.seconds:
        rates = [_counts(peer) / peer.seconds for peer in peers if peer.seconds]
        shares.append(_counts(frame) / frame.seconds / np.quantile(rates, 0.75))
    return float(max(shares))


def covering_grid(frames: Sequence[Frame], looks: Mapping[int, FirstLook]) -> tuple[Array, Array]:
    """Return the lowest and highest pixel ``(x, y)`` of the first frame's grid that any reaches."""
    corners = []
    for frame in frames:
        ny, nx = looks[frame.index].guides.shape
        outline = np.array([[0, 0], [nx - 1, 0], [0, ny - 1], [nx - 1, ny - 1]], float)
        corners.append(frame.placement.transform.to_list(outline))
    return np.floor(np.min(corners, (0, 1))), np.ceil(np.max(corners, (0, 1)))
