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
from .._photometry.rounds import is_settled
from .._photometry.search import Grid
from .._photometry.star_list import NO_STARS, StarList
from .evidence import Evidence, Search, brightness, weigh_frame
from .frames import Frame
from .store import Store

MOST_ROUNDS = 4  # bounds the time in a crowd; an open field needs two
MOVED_FWHMS = 0.05  # a step this long is followed by another: it changes a flux by 0.3%


@dataclass(frozen=True)
class SharedFit:
    """What every step of the star list needs."""

    store: Store
    origin: Array  # the lowest pixel of the grid, on the first frame
    grid: Grid  # which covers all the frames

    def search(self, frames: Sequence[Frame]) -> Search:
        """Return how to search these frames together."""
        # Some of a PSF's error is the same in every frame, and so does not average down.
        return Search(self.origin, self.grid.shape, caution=2 * len(frames) ** 0.25)

    def weigh(
        self, stars: StarList, frames: Sequence[Frame], search: Search | None = None
    ) -> Evidence:
        """Return the sum of the frames' evidence."""
        return reduce(add, (one for _, one in self.store.map(weigh_frame, frames, stars, search)))

    def deepen(self, stars: StarList, frames: Sequence[Frame]) -> StarList:
        """Search the frames together until few stars are added."""
        before = 0
        for _ in range(MOST_ROUNDS):
            stars = self._step(stars, self.weigh(stars, frames), prune=False)[0]
            stars, found, _ = self._step(stars, self.weigh(stars, frames, self.search(frames)))
            gain = min(len(found), len(stars) - before)  # some stars come and go
            before = len(stars)
            stars += found
            if is_settled(gain, stars, self.grid):
                break
        return stars

    def settle(self, stars: StarList, frames: Sequence[Frame], evidence: Evidence) -> StarList:
        """Take the step and the peaks of all the frames' ``evidence``, and more steps if needed."""
        listed = np.flatnonzero(stars.is_listed)  # they come first, and are never dropped
        for count in range(MOST_ROUNDS - 1):
            if count:
                evidence = self.weigh(stars, frames)
            before = stars[listed]
            stars, found, sure = self._step(stars, evidence)
            after = stars[listed]
            # A listed star that was not in the list has no flux at first, and so has not moved yet.
            is_moving = np.hypot(*(after.xy - before.xy).T) > MOVED_FWHMS * self.grid.fwhm
            is_moving |= (after.flux > 2 * before.flux) & ~after.is_fixed
            is_moving &= (
                after.flux * np.sqrt(evidence.weight[listed]) > 1 / MOVED_FWHMS
            )  # not noise
            stars += found
            if is_settled(sure, stars, self.grid) and not is_moving.any():
                break
        return stars

    def _step(
        self, stars: StarList, evidence: Evidence, prune: bool = True
    ) -> tuple[StarList, StarList, int]:
        """Take one Gauss-Newton step, and drop the sources that are not worth their price.

        Also return the new peaks, and how many of them reach the user's threshold.
        """
        grid = self.grid
        stars, found, sure = stars.shifted(-self.origin), NO_STARS, 0
        held = steps.is_held(evidence.equations, stars)
        equations = steps.damped(evidence.equations, stars.flux, held, grid.fwhm)
        step = solve(equations)
        excess = evidence.excess / evidence.weight.clip(1e-30)
        flux = stars.flux + excess + step[:, 0] * brightness(stars.flux, excess)
        moved = steps.moved(stars, step, held, grid.fwhm, grid.shape)
        stars = replace(moved, flux=flux)
        if prune:
            stars = steps.pruned(stars, steps.significance(equations, moved), grid)
        if evidence.scores is not None:
            gradient, information = evidence.scores
            found = grid.new_among(*grid.peaks(Scores(gradient, information.clip(1e-30))), stars)
            sure = np.sum(found.flux**2 * found.values_in(information) > grid.threshold**2)
        return stars.shifted(self.origin), found.shifted(self.origin), int(sure)
