"""Placing each frame on the first, by the stars that they share."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.wcs import NoConvergence
from astropy.wcs.utils import pixel_to_pixel
from scipy.spatial import KDTree
from scipy.special import gammainc

from .._numerics.arrays import Array
from .patterns import pairs_by_offset, pairs_by_triangles
from .transform import Transform, fit_rigid, fit_transform

FEWEST_MATCHES = 3
LEAST_MATCHED = 0.3  # of the bright stars that lie on both frames
CHANCE = 1e-5  # that as many stars would match in unrelated fields
CHECKED_STARS = 100
GUESS_FWHMS = 1.5  # how near a first guess brings a star to its match
MATCH_FWHMS = 0.5
CLOSE_FWHMS = 0.12  # the median miss of true matches, beyond their errors
REFITS = 4
POOR_FIELD = 4  # guides: with no more, too few may be shared for a pattern
ANCHORS = 3  # frames that are tried as the first
PARTNERS = 4  # placed frames on which each of the others is tried, besides the first


@dataclass(frozen=True)
class Guides:
    """A frame's bright stars, brightest first, in its own pixels and the unit of its fit."""

    xy: Array
    error: Array  # of the position
    flux: Array
    shape: tuple[int, ...]
    fwhm: float
    wcs: Any


@dataclass(frozen=True)
class Placement:
    """How the star list appears in one frame."""

    transform: Transform
    scale: float  # the flux in the frame's fit of a star of unit flux in the list


UNMOVED = Placement(Transform.shift(), 1.0)


def align_all(frames: Sequence[Guides]) -> dict[int, Placement]:
    """Place the frames that can be, by their index, on the first of them."""
    best: dict[int, Placement] = {}
    for anchor in range(min(ANCHORS, len(frames))):
        if anchor not in best:  # else it would gather the same frames
            best = max(best, _align_on(frames, anchor), key=len)
        if 2 * len(best) > len(frames):
            break
    return dict(sorted(best.items()))


def _align_on(frames: Sequence[Guides], anchor: int) -> dict[int, Placement]:
    """Place each frame on the anchor or, if it has drifted off that, on one that is placed."""
    placed = {anchor: UNMOVED}
    known = _Known.of(frames[anchor], placed[anchor])
    tried = set()
    for index in [*range(anchor + 1, len(frames))] * 2:  # a later frame may bridge a gap
        if index in placed:
            continue
        nearest = sorted(placed, key=lambda other: abs(other - index))[:PARTNERS]
        for partner in dict.fromkeys([anchor, *nearest]):
            if (index, partner) in tried:
                continue
            tried.add((index, partner))
            if placement := _align(frames[index], frames[partner], placed[partner], known):
                placed[index] = placement
                known = known.with_new_ground(frames, placed, index)
                break
    return placed


@dataclass(frozen=True)
class _Known:
    """The guides of the placed frames, in the list's pixels and flux scale."""

    xy: Array
    error: Array
    flux: Array

    @classmethod
    def of(cls, frame: Guides, placement: Placement) -> "_Known":
        transform = placement.transform
        error = frame.error / transform.magnification
        return cls(transform.to_list(frame.xy), error, frame.flux / placement.scale)

    def with_new_ground(
        self, frames: Sequence[Guides], placed: dict[int, Placement], index: int
    ) -> "_Known":
        """Add those of a frame's guides that no other frame has given."""
        added = _Known.of(frames[index], placed[index])
        fwhm = frames[index].fwhm / placed[index].transform.magnification
        is_new = KDTree(self.xy).query(added.xy)[0] > 2 * fwhm
        return _Known(
            np.r_[self.xy, added.xy[is_new]],
            np.r_[self.error, added.error[is_new]],
            np.r_[self.flux, added.flux[is_new]],
        )


def _align(frame: Guides, partner: Guides, placed: Placement, known: _Known) -> Placement | None:
    """Take the first guess that the bright stars bear out."""
    partners = placed.transform.to_list(partner.xy)
    for pairs in _guesses(frame, partner):
        if len(pairs) < FEWEST_MATCHES:
            continue
        transform = _first_transform(partners[pairs[:, 1]], frame.xy[pairs[:, 0]])
        for reach in np.geomspace(GUESS_FWHMS, MATCH_FWHMS, REFITS):
            ours, theirs = _matches(frame.xy, transform.to_frame(known.xy), reach * frame.fwhm)
            if len(ours) < FEWEST_MATCHES:
                break
            errors = np.hypot(frame.error[ours], known.error[theirs] * transform.magnification)
            transform = fit_transform(known.xy[theirs], frame.xy[ours], errors, transform)
        else:
            if _is_borne_out(frame, partner, transform, placed.transform):
                brighter = np.argsort(errors)[: max(FEWEST_MATCHES, len(errors) // 2)]
                ratios = frame.flux[ours] / known.flux[theirs]
                return Placement(transform, float(np.median(ratios[brighter])))
    is_poor = max(len(frame.xy), len(partner.xy)) <= POOR_FIELD
    return (
        _align_brightest(frame, partners, partner.flux / placed.scale, placed) if is_poor else None
    )


def _align_brightest(frame: Guides, xy: Array, flux: Array, placed: Placement) -> Placement | None:
    """Place a field of one or two stars on a partner's, which lie at ``xy`` in the list."""
    count = min(len(frame.xy), len(xy), 2)
    if count < min(max(len(frame.xy), len(xy)), 2):  # there is no telling which one is lost
        return None
    xy, flux, errors = xy[:count], flux[:count], np.ones(count)
    # Either may be the brighter here. A drift is likelier than a turn.
    orders = [np.arange(count), np.arange(count)[::-1]]
    for turns in (False, True):
        for order in orders:
            seen = frame.xy[order]
            transform = fit_transform(xy, seen, errors, placed.transform)
            if turns:
                zoom = transform.magnification / placed.transform.magnification
                miss = abs(zoom - 1) * np.linalg.norm(seen[0] - seen[-1])
            else:
                miss = np.ptp(seen - placed.transform.to_frame(xy), axis=0).max()
            if miss < MATCH_FWHMS * frame.fwhm:
                return Placement(transform, float(np.median(frame.flux[order] / flux)))
    return None


def _guesses(frame: Guides, partner: Guides) -> Iterator[Array]:
    """Yield pairs of rows that may be the same star, from the cheapest clue to the dearest."""
    tolerance = GUESS_FWHMS * max(partner.fwhm, frame.fwhm)
    if (by_wcs := _by_wcs(frame, partner)) is not None:
        ours = np.flatnonzero(is_on(by_wcs, partner.shape))
        back = _by_wcs(partner, frame)
        theirs = np.flatnonzero(is_on(partner.xy if back is None else back, frame.shape))
        pairs = pairs_by_offset(by_wcs[ours], partner.xy[theirs], tolerance)
        yield np.c_[ours[pairs[:, 0]], theirs[pairs[:, 1]]]
    yield pairs_by_offset(frame.xy, partner.xy, tolerance)
    yield pairs_by_triangles(frame.xy, partner.xy, tolerance)


def _by_wcs(frame: Guides, other: Guides) -> Array | None:
    """Return where the headers put a frame's guides on another frame."""
    if frame.wcs is None or other.wcs is None:
        return None
    with warnings.catch_warnings(action="ignore"):  # about points beyond the image
        try:
            return np.transpose(pixel_to_pixel(frame.wcs, other.wcs, *frame.xy.T))
        except (ValueError, TypeError, NoConvergence):
            return None


def _first_transform(listed: Array, seen: Array) -> Transform:
    """Fit the pairs both with and without a flip, and keep the better."""
    errors = np.ones(len(seen))
    fits = [fit_rigid(listed, seen, errors, flipped) for flipped in (False, True)]
    best = min(fits, key=lambda fit: np.abs(fit.to_frame(listed) - seen).mean())
    return fit_transform(listed, seen, errors, best)


def _matches(ours: Array, theirs: Array, reach: float) -> tuple[Array, Array]:
    """Return the rows of the stars that are each other's nearest, and within reach."""
    distance, nearest = KDTree(theirs).query(ours)
    is_mutual = KDTree(ours).query(theirs[nearest])[1] == np.arange(len(ours))
    rows = np.flatnonzero(is_mutual & (distance < reach))
    return rows, nearest[rows]


def _is_borne_out(frame: Guides, partner: Guides, own: Transform, partners: Transform) -> bool:
    """Whether many of the bright stars in the overlap match, and more than chance allows."""
    if own.magnification < 1e-3:
        return False
    theirs = own.to_frame(partners.to_list(partner.xy))
    theirs = theirs[is_on(theirs, frame.shape)][:CHECKED_STARS]
    is_shared = is_on(partners.to_frame(own.to_list(frame.xy)), partner.shape)
    ours = frame.xy[is_shared][:CHECKED_STARS]
    if min(len(ours), len(theirs)) < FEWEST_MATCHES:
        return False
    reach = MATCH_FWHMS * frame.fwhm
    rows, others = _matches(ours, theirs, reach)
    count = len(rows)
    # Evenly spaced stars fall near one another in many ways, but on one another in only one.
    misses = np.hypot(*(ours[rows] - theirs[others]).T)
    allowed = CLOSE_FWHMS * frame.fwhm + 2 * np.median(frame.error[is_shared][:CHECKED_STARS])
    if not count or np.median(misses) > allowed:
        return False
    if count == len(frame.xy) == len(partner.xy):  # all of a very poor field
        return True
    area = np.prod(frame.shape) * is_shared.mean()
    expected = len(ours) * len(theirs) * np.pi * reach**2 / area
    is_unlikely = count > 2 and gammainc(count - 2, expected) < CHANCE  # any two can be matched
    return bool(is_unlikely and count >= LEAST_MATCHED * min(len(ours), len(theirs)))


def is_on(xy: Array, shape: tuple[int, ...], margin: Array | float = 0.0) -> Array:
    """Return which positions lie on an image, or within ``margin`` pixels of it."""
    beyond = np.maximum(-0.5 - xy, xy - np.subtract(shape[::-1], 0.5))
    return beyond.max(1) <= margin
