"""One model of the wings from several images, and which of them differ from it."""

from collections.abc import Sequence

import numpy as np

from .._detection.cutouts import resized
from .._field.wings import Wings
from .._numerics.arrays import REAL
from .._numerics.profiles import radii

CANDIDATES = 5  # the best measured wings, with which all are compared
SIGNIFICANT = 3.0  # sigma
LEAST_ERROR = 0.002  # of the total flux: the repeatability of wings, measured on simulated images
OWN_PATTERN = 0.4  # of the norm: noise gives less, and turned spikes give 0.7 or more


def shared_wings(found: Sequence[Wings]) -> tuple[Wings, list[bool]]:
    """Average the wings that are like most of the others, and say which those are."""
    candidates = sorted(found, key=lambda wings: _error(wings) / wings.radius_px)[:CANDIDATES]
    votes = [[not _differs(wings, candidate) for wings in found] for candidate in candidates]
    is_like = max(votes, key=sum)
    best = candidates[votes.index(is_like)]
    alike = [wings for wings, like in zip(found, is_like, strict=True) if like]
    half = max(wings.radius_px for wings in alike)
    radius = radii((2 * half + 1,) * 2)
    # An image with fainter stars shows less far, and says nothing of what lies beyond.
    weights = np.array([(radius <= each.radius_px) / _error(each) ** 2 for each in alike])
    light = (weights * [resized(each.light, half) for each in alike]).sum(0)
    light /= weights.sum(0).clip(1)
    scatter = float(np.median([wings.scatter for wings in alike]))
    return Wings(light.astype(REAL), best.join_px, scatter, best.total_error), is_like


def _error(wings: Wings) -> float:
    return float(np.hypot(wings.total_error, LEAST_ERROR))


def _differs(wings: Wings, best: Wings) -> bool:
    """Whether the wings hold more or less light than the best ones, or features that those lack."""
    half = min(wings.radius_px, best.radius_px)
    radius = radii((2 * half + 1,) * 2)
    ours, theirs = (resized(each.light, half) * (radius <= half) for each in (wings, best))
    if abs(np.sum(ours - theirs)) > SIGNIFICANT * np.hypot(_error(wings), _error(best)):
        return True
    levelled = radius**2 * (radius > best.join_px)
    excess = np.linalg.norm(levelled * (ours - theirs).clip(0))
    return bool(excess > OWN_PATTERN * np.linalg.norm(levelled * ours))
