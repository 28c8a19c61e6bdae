"""The one star list, fitted and deepened on many frames at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy.spatial import KDTree

from .._numerics.arrays import Array
from .._photometry import steps
from .._photometry.errors import NEIGHBOURS
from .._photometry.normal_equations import NormalEquations, marginal_blocks, solve
from .._photometry.rounds import KEEP_MARGIN
from .._photometry.search import crowding, least_significance, new_stars
from .._photometry.star_list import SATURATED, StarList
from .evidence import Evidence, Search, brightness, weigh_frame
from .frames import Frame
from .reference import in_list
from .store import Store

MOST_SEARCHES = 4
SETTLED = 0.02  # the share by which a search may still add to the stars
CHANCE_STARS = 10  # and the number, since a few peaks of the noise come and go
CHANCE_PEAKS = 1.5e-3  # in each noise-equivalent area: noise gives about these at 3.7 sigma
DISTINCT_FWHMS = 1.0  # another frame's star is new if it is this far from all that are listed
MOST_STEPS = 3
MOVED_FWHMS = 0.05  # a step this long is followed by another: it changes a flux by 0.3%
MOVED_SIGMA = 20.0  # unless the star is so faint that noise may have moved it
SATURATED_FWHMS = 6.0  # each frame takes a saturated star apart in its own way


@dataclass(frozen=True)
class Solution:
    """The settled list."""

    stars: StarList
    significance: Array  # of each star's presence, in all the frames together
    xy_error: Array  # NaN for a position that was not fitted
    blending: Array  # the factor by which the errors of positions widen that of the mean flux
    pairs: Array  # [pair, 2], stars whose fitted squares overlap


def with_bright_stars(stars: StarList, frames: Sequence[Frame]) -> StarList:
    """Add the sure stars of these frames that the list lacks: transients, and those of new sky."""
    for frame in frames:
        own = in_list(frame, frame.look.stars)
        reach = DISTINCT_FWHMS * frame.look.guides.fwhm / frame.placement.transform.magnification
        is_new = KDTree(stars.xy).query(own.xy)[0] > reach
        saturated = KDTree(stars.xy[stars.row == SATURATED])
        is_new &= saturated.query(own.xy)[0] > SATURATED_FWHMS * reach
        stars = stars + own[is_new]
    return stars


@dataclass(frozen=True)
class SharedFit:
    """The frames, as the star list sees them."""

    store: Store
    origin: Array  # the lowest pixel of a grid that covers all the frames, on the first's pixels
    shape: tuple[int, ...]  # of that grid
    fwhm: float  # of a typical frame, in the list's pixels
    area: float
    threshold: float

    def deepen(self, stars: StarList, frames: Sequence[Frame]) -> StarList:
        """Search the frames together until few stars are added."""
        before = 0
        by_chance = CHANCE_STARS + CHANCE_PEAKS * np.prod(self.shape) / self.area
        for _ in range(MOST_SEARCHES):
            stars = self._step(stars, self.weigh(stars, frames))
            evidence = self.weigh(stars, frames, self.search(frames))
            stars = self._step(stars, evidence, prune=True)
            found = self._found(stars, evidence)
            if min(len(found), len(stars) - before) <= SETTLED * len(stars) + by_chance:
                return stars + found
            before = len(stars)
            stars = stars + found
        return stars

    def settle(
        self, stars: StarList, frames: Sequence[Frame], evidence: Evidence | None = None
    ) -> StarList:
        """Take the step and the peaks of the frames' ``evidence``, and more steps if need be."""
        for _ in range(MOST_STEPS):
            evidence = evidence or self.weigh(stars, frames)
            before = stars
            stars = self._step(stars, evidence, prune=True)
            found = self._found(stars, evidence)
            is_settled = self._count_sure(found, evidence) <= SETTLED * len(stars) + CHANCE_STARS
            is_settled &= not self._is_moving(before, stars, evidence).any()
            stars = stars + found
            if is_settled:
                break
            evidence = None
        return stars

    def _count_sure(self, found: StarList, evidence: Evidence) -> int:
        """Count the new peaks that reach the user's threshold."""
        if evidence.scores is None:
            return 0
        information = _shifted(found, -self.origin).values_in(evidence.scores.information)
        return int(np.sum(found.flux**2 * information > self.threshold**2))

    def _is_moving(self, before: StarList, after: StarList, evidence: Evidence) -> Array:
        """Return which listed stars have just moved, or have only now shown that they can."""
        count = before.is_listed.sum()  # they come first, and are never dropped
        before, after = before[np.arange(count)], after[np.arange(count)]
        is_sure = after.flux * np.sqrt(evidence.weight[:count]) > MOVED_SIGMA
        has_moved = np.hypot(*(after.xy - before.xy).T) > MOVED_FWHMS * self.fwhm
        return is_sure & ~after.is_fixed & (has_moved | (after.flux > 2 * before.flux))

    def solution(self, stars: StarList, evidence: Evidence) -> Solution:
        """Measure the errors of the settled list."""
        equations, held = self._damped(stars, evidence)
        blocks = marginal_blocks(equations, NEIGHBOURS)
        variances = np.abs(np.einsum("sii->si", np.linalg.inv(blocks)))
        all_held = steps.damped(evidence.equations, stars.flux, held | True, self.fwhm)
        flux = np.where(held, np.nan, np.abs(stars.flux) + 1e-30)
        return Solution(
            stars=stars,
            significance=stars.flux * np.sqrt(blocks[:, 0, 0].clip(0)),
            xy_error=np.sqrt(variances[:, 1:]) / flux[:, None],
            blending=np.sqrt(
                (variances[:, 0] * marginal_blocks(all_held, NEIGHBOURS)[:, 0, 0]).clip(1)
            ),
            pairs=equations.pairs,
        )

    def search(self, frames: Sequence[Frame]) -> Search:
        """Return how to search these frames together."""
        # Some of a PSF's error is the same in every frame, and so does not average down.
        return Search(self.origin, self.shape, caution=2 * len(frames) ** 0.25)

    def weigh(
        self, stars: StarList, frames: Sequence[Frame], search: Search | None = None
    ) -> Evidence:
        """Return the sum of the frames' evidence."""
        return reduce(add, (one for _, one in self.store.map(weigh_frame, frames, stars, search)))

    def _damped(self, stars: StarList, evidence: Evidence) -> tuple[NormalEquations, Array]:
        held = steps.is_held(evidence.equations, stars)
        return steps.damped(evidence.equations, stars.flux, held, self.fwhm), held

    def _step(self, stars: StarList, evidence: Evidence, prune: bool = False) -> StarList:
        """Take one Gauss-Newton step, and perhaps drop the stars that are not supported."""
        equations, held = self._damped(stars, evidence)
        step = solve(equations)
        excess = evidence.excess / evidence.weight.clip(1e-30)
        flux = stars.flux + excess + step[:, 0] * brightness(stars.flux, excess)
        stars = steps.moved(_shifted(stars, -self.origin), step, held, self.fwhm, self.shape)
        if not prune:
            return _shifted(replace(stars, flux=flux), self.origin)
        support = steps.support(equations, stars)
        least = stars.values_in(self._thresholds(stars)) - KEEP_MARGIN
        stars = steps.pruned(replace(stars, flux=flux), support, least, self.fwhm)
        return _shifted(stars, self.origin)

    def _found(self, stars: StarList, evidence: Evidence) -> StarList:
        """Return the new peaks, if there was a search."""
        if evidence.scores is None:
            return StarList.at(np.zeros((0, 2)))
        scores = replace(evidence.scores, information=evidence.scores.information.clip(1e-30))
        known = _shifted(stars, -self.origin)
        return _shifted(new_stars(scores, self._thresholds(known), self.fwhm, known), self.origin)

    def _thresholds(self, stars: StarList) -> Array:
        crowded = crowding(stars, self.shape, self.fwhm, self.area)
        return np.minimum(least_significance(crowded), self.threshold)


def _shifted(stars: StarList, offset: Array) -> StarList:
    return replace(stars, xy=stars.xy + offset, listed_xy=stars.listed_xy + offset)
