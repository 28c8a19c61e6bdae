"""Array types and helpers that are used throughout."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
REAL = np.float32  # of the large arrays, for speed
TINY = 1e-30  # keeps a divisor above zero, in single precision too
BATCH = 4096  # positions at a time, which bounds the temporary arrays to about 10 MB
PSF_BATCH = 256  # the same for oversampled PSFs
CACHE_SAMPLES = 50_000  # image samples at a time, so that the products stay in the cache


def batches(count: int, size: int = BATCH) -> list[slice]:
    """Cut ``count`` rows into runs of ``size``, and of at least one."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


class Rows:
    """The base of a dataclass whose fields are arrays, each with a row for every star."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(np.asarray(values)[rows] for values in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return self.joined([self, other])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Put several one after the other."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
