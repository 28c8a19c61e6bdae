"""The one star list, fitted and deepened on many frames at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from .._detection.peaks import Scores
from .._numerics.arrays import Array
from .._photometry import steps
from .._photometry.normal_equations import solve
from .._photometry.rounds import KEEP_MARGIN, SETTLED
from .._photometry.search import crowding, least_significance, new_stars
from .._photometry.star_list import StarList
from .evidence import Evidence, Search, brightness, weigh_frame
from .frames import Frame
from .store import Store

MOST_ROUNDS = 4  # bounds the time in a crowd; an open field needs two
CHANCE_PEAKS = 1.5e-3  # in each noise-equivalent area: noise gives about these at 3.7 sigma
MOVED_FWHMS = 0.05  # a step this long is followed by another: it changes a flux by 0.3%


@dataclass(frozen=True)
class SharedFit:
    """What every step of the star list needs."""

    store: Store
    origin: Array  # these two are those of `Search`
    shape: tuple[int, ...]
    fwhm: float  # of a typical frame, in the list's pixels
    area: float  # noise-equivalent
    threshold: float

    def search(self, frames: Sequence[Frame]) -> Search:
        """Return how to search these frames together."""
        # Some of a PSF's error is the same in every frame, and so does not average down.
        return Search(self.origin, self.shape, caution=2 * len(frames) ** 0.25)

    def weigh(
        self, stars: StarList, frames: Sequence[Frame], search: Search | None = None
    ) -> Evidence:
        """Return the sum of the frames' evidence."""
        return reduce(add, (one for _, one in self.store.map(weigh_frame, frames, stars, search)))

    def deepen(self, stars: StarList, frames: Sequence[Frame]) -> StarList:
        """Search the frames together until few stars are added."""
        before = 0
        for _ in range(MOST_ROUNDS):
            stars, _ = self._step(stars, self.weigh(stars, frames), prune=False)
            stars, found = self._step(stars, self.weigh(stars, frames, self.search(frames)))
            gain = min(len(found), len(stars) - before)  # some stars come and go
            before = len(stars)
            stars += found
            if self._is_few(gain, stars):
                break
        return stars

    def settle(self, stars: StarList, frames: Sequence[Frame], evidence: Evidence) -> StarList:
        """Take the step and the peaks of all the frames' ``evidence``, and more steps if needed."""
        listed = np.flatnonzero(stars.is_listed)  # they come first, and are never dropped
        for count in range(MOST_ROUNDS - 1):
            if count:
                evidence = self.weigh(stars, frames)
            before = stars[listed]
            stars, found = self._step(stars, evidence)
            after = stars[listed]
            # A listed star that was not in the list has no flux at first, and so has not moved yet.
            is_moving = np.hypot(*(after.xy - before.xy).T) > MOVED_FWHMS * self.fwhm
            is_moving |= (after.flux > 2 * before.flux) & ~after.is_fixed
            is_moving &= (
                after.flux * np.sqrt(evidence.weight[listed]) > 1 / MOVED_FWHMS
            )  # not noise
            stars += found
            if self._is_few(self._count_sure(found, evidence), stars) and not is_moving.any():
                break
        return stars

    def _count_sure(self, found: StarList, evidence: Evidence) -> int:
        """Count the new peaks that reach the user's threshold."""
        if evidence.scores is None:
            return 0
        information = _shifted(found, -self.origin).values_in(evidence.scores[1])
        return int(np.sum(found.flux**2 * information > self.threshold**2))

    def _is_few(self, added: int, stars: StarList) -> bool:
        by_chance = CHANCE_PEAKS * np.prod(self.shape) / self.area
        return bool(added <= SETTLED * len(stars) + by_chance + 3 * np.sqrt(by_chance))

    def _step(
        self, stars: StarList, evidence: Evidence, prune: bool = True
    ) -> tuple[StarList, StarList]:
        """Take one Gauss-Newton step, and drop the unsupported stars. Also return the new peaks."""
        stars = _shifted(stars, -self.origin)
        held = steps.is_held(evidence.equations, stars)
        equations = steps.damped(evidence.equations, stars.flux, held, self.fwhm)
        step = solve(equations)
        excess = evidence.excess / evidence.weight.clip(1e-30)
        flux = stars.flux + excess + step[:, 0] * brightness(stars.flux, excess)
        moved = steps.moved(stars, step, held, self.fwhm, self.shape)
        stars = replace(moved, flux=flux)
        found = stars[np.arange(0)]
        if prune:
            crowded = crowding(stars, self.shape, self.fwhm, self.area)
            least = np.minimum(least_significance(crowded), self.threshold)
            support = steps.support(equations, moved)
            stars = steps.pruned(stars, support, stars.values_in(least) - KEEP_MARGIN, self.fwhm)
            if evidence.scores is not None:
                scores = Scores(evidence.scores[0], evidence.scores[1].clip(1e-30))
                found = new_stars(scores, least, self.fwhm, stars)
        return _shifted(stars, self.origin), _shifted(found, self.origin)


def _shifted(stars: StarList, offset: Array) -> StarList:
    return replace(stars, xy=stars.xy + offset, listed_xy=stars.listed_xy + offset)
