"""From placed frames and one frame's own fit to every star's flux in every frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import RCAError
from .._base.limits import MAX_STARS
from .._photometry.fit import Fit
from .._photometry.listing import check_positions, listed_first, without_repeats
from .._photometry.star_list import StarList
from .alignment import UNMOVED
from .evidence import Evidence
from .forced import forced_fit, measure_frame
from .frame_fit import fit_frame
from .frames import Frame, by_filter, covering_grid
from .measurements import Measurements
from .reference import Reference
from .shared_list import SharedFit, Solution, with_bright_stars
from .store import Store

KEY_FRAMES = 4  # deepen the list round by round; the others need a single pass


@dataclass(frozen=True)
class Night:
    """The fitted frames, and the list's stars in them, on the first frame's pixels."""

    frames: list[Frame]
    solution: Solution
    measured: Measurements
    fwhm: float  # of a typical frame
    first: Fit
    has_templates: bool = False  # so that the listed stars are free of their hosts


def fit_night(
    store: Store,
    frames: Sequence[Frame],
    reference: Reference,
    stars: StarList,
    listed: StarList | None,
    threshold: float,
) -> Night:
    """Improve the reference's ``stars`` on a few frames, then on all, and measure them in each."""
    keys = _key_frames(frames)
    others = [frame for frame in frames if all(frame is not key for key in keys)]
    keys, stars = _fit_keys(store, keys, with_bright_stars(stars, keys), reference)
    fwhm = _typical_fwhm(keys)
    area = store.load(keys[0]).renderer.area
    shared = SharedFit(store, *covering_grid(frames), fwhm, area, threshold)
    stars = with_bright_stars(shared.deepen(stars, keys), others)
    if len(stars) > MAX_STARS:
        raise RCAError(f"Found over {MAX_STARS:,} sources in the images. Raise `threshold`.")
    if listed is not None:
        check_positions(listed, stars, fwhm, keys[0].image.name)
        stars = listed_first(stars, without_repeats(listed, fwhm), fwhm)

    search = shared.search(frames)
    total = shared.weigh(stars, keys, search)
    for number, (frame, evidence) in store.map(fit_frame, others.copy(), stars, reference, search):
        others[number] = frame
        total += evidence
    frames = sorted(keys + others, key=lambda frame: frame.index)
    stars = shared.settle(stars, frames, total)

    measured, total = _measure(store, frames, stars)
    first = forced_fit(store.load(frames[0]), frames[0], stars)[1]
    return Night(frames, shared.solution(stars, total), measured, _typical_fwhm(frames), first)


def _key_frames(frames: Sequence[Frame]) -> list[Frame]:
    """Return the first frame, the deepest in each filter, and then the next deepest."""
    ranks = np.zeros(len(frames))
    for numbers in by_filter(frames).values():
        ranks[numbers] = np.argsort(np.argsort([-frames[number].depth for number in numbers]))
    ranks[0] = -1
    order = np.lexsort(np.array([[-frame.depth for frame in frames], ranks]))
    return [frames[number] for number in order[:KEY_FRAMES]]


def _fit_keys(
    store: Store, keys: Sequence[Frame], stars: StarList, reference: Reference
) -> tuple[list[Frame], StarList]:
    """Fit the key frames, and put the list exactly on the first one's pixels and flux scale."""
    ((_, (first, _)),) = store.map(fit_frame, keys[:1], stars, reference, None)
    xy = first.to_frame(stars.xy)
    stars = replace(stars, xy=xy, listed_xy=xy, flux=stars.flux * first.placement.scale)
    rest = dict(store.map(fit_frame, keys[1:], stars, reference, None))
    return [replace(first, placement=UNMOVED), *(rest[n][0] for n in sorted(rest))], stars


def _measure(
    store: Store, frames: Sequence[Frame], stars: StarList
) -> tuple[Measurements, Evidence]:
    """Solve for every flux in every frame, and sum the evidence that gives the list's errors."""
    measured = Measurements.empty(len(frames), len(stars))
    total = None
    for number, (evidence, table) in store.map(measure_frame, frames, stars):
        measured.put(number, table)
        total = evidence if total is None else total + evidence
    assert total is not None
    return measured, total


def _typical_fwhm(frames: Sequence[Frame]) -> float:
    """Return the median FWHM, in the first frame's pixels."""
    return float(np.median([frame.fwhm_in_list for frame in frames]))
