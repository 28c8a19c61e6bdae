"""Placing each frame on the first, by the bright stars that they share."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from astropy.wcs import NoConvergence
from astropy.wcs.utils import pixel_to_pixel
from scipy.spatial import KDTree
from scipy.special import gammainc

from .._base.limits import MIN_STARS
from .._numerics.arrays import Array
from .._numerics.sampling import is_on
from .._photometry.star_list import StarList
from .frames import Frame
from .patterns import pairs_by_offset, pairs_by_triangles
from .transform import IDENTITY, fit_rigid, fit_transform

LEAST_MATCHED = 0.3  # of the guides in the overlap: half of each frame's may be hot pixels
CHANCE = 1e-5  # the odds allowed that as many stars would match in unrelated fields
GUESS_FWHMS = 1.5  # how near a first guess must bring a star to its match,
MATCH_FWHMS = 0.5  # and how near the final transform must
CLOSE_FWHMS = 0.12  # the largest median miss, beyond the errors; chance matches give 0.35
TRIES = 4  # frames that are tried as the anchor, or as a partner, before a frame is given up


def align_all(frames: Sequence[Frame]) -> list[Frame]:
    """Return the frames that can be aligned, placed on the first of them."""
    best: dict[int, Frame] = {}
    for anchor in range(min(TRIES, len(frames))):
        if anchor not in best and 2 * len(best) <= len(frames):  # the first may be a stray
            best = max(best, _align_on(frames, anchor), key=len)
    return [best[number] for number in sorted(best)]


def _align_on(frames: Sequence[Frame], anchor: int) -> dict[int, Frame]:
    """Place each frame on the anchor or, if it has drifted off that, on one that is placed."""
    placed = {anchor: replace(frames[anchor], transform=IDENTITY, scale=1.0)}
    for number in [*range(anchor + 1, len(frames))] * 2:  # a later frame may bridge a gap
        if number in placed:
            continue
        nearest = sorted(placed, key=lambda other: abs(other - number))[:TRIES]
        for partner in dict.fromkeys([anchor, *nearest]):
            if frame := _align(frames[number], placed[partner]):
                placed[number] = frame
                break
    return placed


def _align(frame: Frame, partner: Frame) -> Frame | None:
    """Refine each guess in turn, and return the first that the guides bear out."""
    seen, known = frame.guides, partner.in_list(partner.guides)
    for pairs in _guesses(frame, partner):
        if len(pairs) < MIN_STARS:
            continue
        ours, theirs = pairs.T
        matched = known.xy[theirs], seen.xy[ours], np.ones(len(pairs))
        both = [fit_rigid(*matched, flipped) for flipped in (False, True)]
        transform = min(both, key=lambda one: np.abs(one.to_frame(matched[0]) - matched[1]).mean())
        transform = fit_transform(*matched, transform)
        for reach in (GUESS_FWHMS, MATCH_FWHMS):
            ours, theirs = _matches(seen.xy, transform.to_frame(known.xy), reach * frame.fwhm)
            if len(ours) < MIN_STARS:
                break
            errors = np.hypot(frame.guide_error[ours], partner.guide_error[theirs])
            transform = fit_transform(known.xy[theirs], seen.xy[ours], errors, transform)
        else:
            placed = replace(
                frame, transform=transform, scale=flux_ratio(seen[ours], known[theirs])
            )
            if _is_borne_out(placed, partner):
                return placed
    is_poor = max(len(seen), len(known)) <= MIN_STARS + 1  # too few may be shared
    return _align_brightest(frame, partner) if is_poor else None


def flux_ratio(seen: StarList, known: StarList) -> float:
    """Return the median ratio of the brighter half of these stars, which are brightest first."""
    return float(np.median((seen.flux / known.flux)[: max(MIN_STARS, len(seen) // 2)]))


def _align_brightest(frame: Frame, partner: Frame) -> Frame | None:
    """Place a poor field by its one or two brightest stars."""
    count = min(len(frame.guides), 2)
    if count != min(len(partner.guides), 2):  # there is no telling which star is lost
        return None
    known = partner.in_list(partner.guides)[np.arange(count)]
    # Either star may be the brighter here. A drift is likelier than a turn.
    for turns in (False, True):
        for seen in (frame.guides[np.arange(count)], frame.guides[np.arange(count)[::-1]]):
            transform = fit_transform(known.xy, seen.xy, np.ones(count), partner.transform)
            if turns:
                zoom = transform.magnification / partner.transform.magnification
                miss = abs(zoom - 1) * np.linalg.norm(seen.xy[0] - seen.xy[-1])
            else:
                miss = np.ptp(seen.xy - partner.guides.xy[:count], axis=0).max()
            if miss < MATCH_FWHMS * frame.fwhm:
                return replace(frame, transform=transform, scale=flux_ratio(seen, known))
    return None


def _guesses(frame: Frame, partner: Frame) -> Iterator[Array]:
    """Yield pairs of guides that may be the same star: by WCS, by a shift, and by triangles."""
    tolerance = GUESS_FWHMS * max(partner.fwhm, frame.fwhm)
    by_wcs = _by_wcs(frame, partner)
    ours = np.flatnonzero(is_on(by_wcs, partner.shape))
    theirs = np.flatnonzero(is_on(_by_wcs(partner, frame), frame.shape))
    pairs = pairs_by_offset(by_wcs[ours], partner.guides.xy[theirs], tolerance)
    yield np.c_[ours[pairs[:, 0]], theirs[pairs[:, 1]]]
    yield pairs_by_offset(frame.guides.xy, partner.guides.xy, tolerance)
    yield pairs_by_triangles(frame.guides.xy, partner.guides.xy, tolerance)


def _by_wcs(frame: Frame, other: Frame) -> Array:
    """Return where the headers put a frame's guides on another frame, or NaN if they cannot."""
    with warnings.catch_warnings(action="ignore"):  # about points beyond the image
        try:
            xy = pixel_to_pixel(frame.image.wcs, other.image.wcs, *frame.guides.xy.T)
        except (AttributeError, ValueError, TypeError, NoConvergence):
            xy = np.nan * frame.guides.xy.T
    return np.transpose(xy)


def _matches(ours: Array, theirs: Array, reach: float) -> tuple[Array, Array]:
    """Return the rows of the stars that are each other's nearest, and within reach."""
    distance, nearest = KDTree(theirs).query(ours)
    is_mutual = KDTree(ours).query(theirs[nearest])[1] == np.arange(len(ours))
    rows = np.flatnonzero(is_mutual & (distance < reach))
    return rows, nearest[rows]


def _is_borne_out(frame: Frame, partner: Frame) -> bool:
    """Whether many of the guides in the overlap match closely, and more than chance allows."""
    if frame.transform.magnification < 1e-3:
        return False
    theirs = frame.from_list(partner.in_list(partner.guides)).xy
    reach = MATCH_FWHMS * frame.fwhm
    rows, others = _matches(frame.guides.xy, theirs, reach)
    # Evenly spaced stars fall near one another in many ways, but on one another in only one.
    misses = np.hypot(*(frame.guides.xy[rows] - theirs[others]).T) - 2 * frame.guide_error[rows]
    if len(rows) < MIN_STARS or np.median(misses) > CLOSE_FWHMS * frame.fwhm:
        return False
    if len(rows) == len(frame.guides) == len(partner.guides):  # all of a very poor field
        return True
    is_shared = is_on(partner.from_list(frame.in_list(frame.guides)).xy, partner.shape)
    fewer = min(is_shared.sum(), is_on(theirs, frame.shape).sum())
    density = len(frame.guides) / np.prod(frame.shape)
    expected = is_on(theirs, frame.shape).sum() * density * np.pi * reach**2
    return bool(gammainc(len(rows) - 2, expected) < CHANCE and len(rows) >= LEAST_MATCHED * fewer)
