"""What decides a study's results. Nothing here depends on where or how it runs."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._base.errors import RCAError, whole_number
from .._base.limits import MAX_STARS

MODELS = ("default", "optics", "published", "psfex-paper", "psfex-tuned")
# Pair i is in set i % SETS, and a set has one shear, as in the paper. Here pairs 2k and 2k + 1 are
# twins: one galaxy, PSF and noise under opposite shears. All that is additive then cancels from m.
SETS = 204
QUARTET = 4  # galaxies in two twin pairs
MIN_GALAXIES = 3 * QUARTET  # the fewest for a jackknife of the leakage
MAX_GALAXIES = 10**9  # 500 times the paper's number
FEWEST_STARS = 12  # twice the terms of PSFEx's quadratic
FEWEST_POSITIONS = 4  # the fewest for a jackknife of the PSF errors
MAX_POSITIONS = 10_000  # every worker holds every PSF: 7 kB each
REFERENCE_SNR = 35  # of the paper's maps and size bins


class Stream(IntEnum):
    """Independent random streams, so that changing one setting leaves the other draws alone."""

    OPTICS = 1
    STARS = 2
    TESTS = 3
    STAR_NOISE = 4
    SHEAR = 5
    GALAXY = 6


@dataclass(frozen=True)
class Settings:
    """The size, seed, noise levels and models of a study."""

    galaxies: int = 4080
    fit_galaxies: int | None = None  # the first of them, which get the forward fit and control too
    seed: int = 1
    snrs: tuple[float, ...] = (10.0, 20.0, 35.0, 50.0)
    models: tuple[str, ...] = MODELS
    stars: int = 300
    positions: int = 297
    size_factor: float = 0.6  # how GREAT3 made COSMOS galaxies stand for fainter ones

    def __post_init__(self) -> None:
        whole_number("stars", self.stars, FEWEST_STARS, MAX_STARS)
        whole_number("positions", self.positions, FEWEST_POSITIONS, MAX_POSITIONS)
        whole_number("seed", self.seed, 0, 2**32 - 1)
        for name, count, most in [
            ("galaxies", self.galaxies, MAX_GALAXIES),
            ("fit_galaxies", self.fitted, self.galaxies),
        ]:
            if count % QUARTET or not (count == 0 or MIN_GALAXIES <= count <= most):
                raise RCAError(
                    f"`{name}` is {count}. Galaxies come in fours: give 0, or a multiple of 4 that "
                    f"is at least {MIN_GALAXIES} and at most {most}."
                )
        if not 0.01 <= self.size_factor <= 100:
            raise RCAError(f"`size_factor` is {self.size_factor}. Give a number from 0.01 to 100.")
        if not self.snrs or not all(0 < snr < np.inf for snr in self.snrs):
            raise RCAError(f"`snrs` is {list(self.snrs)}. Give positive, finite numbers.")
        if not self.models or set(self.models) - set(MODELS):
            raise RCAError(f"`models` is {list(self.models)}. Choose from {', '.join(MODELS)}.")
        # The same study has the same settings, however they were typed.
        object.__setattr__(self, "fit_galaxies", self.fitted)
        object.__setattr__(self, "snrs", tuple(sorted({float(snr) for snr in self.snrs})))
        object.__setattr__(self, "models", tuple(name for name in MODELS if name in self.models))

    @property
    def fitted(self) -> int:
        """How many galaxies get the forward fit: a tenth, unless ``fit_galaxies`` says."""
        if self.fit_galaxies is not None:
            return self.fit_galaxies
        return min(self.galaxies, max(MIN_GALAXIES, self.galaxies // 10 // QUARTET * QUARTET))

    @property
    def reference_snr(self) -> float:
        """The SNR nearest to the one that the paper shows in detail."""
        return min(self.snrs, key=lambda snr: abs(snr - REFERENCE_SNR))

    def rng(self, stream: Stream, index: int = 0) -> np.random.Generator:
        """Return the generator of one item, whichever worker asks and in whatever order."""
        return np.random.default_rng([self.seed, stream, index])
