"""Array types and helpers that are used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
REAL = np.float32  # of the large arrays, for speed
TINY = 1e-30  # keeps a divisor above zero, in single precision too
BATCH = 4096  # positions at a time, which bounds the temporary arrays to about 10 MB
CACHE_SAMPLES = 50_000  # image samples at a time, so that the products stay in the cache


def batches(count: int, size: int = BATCH) -> list[slice]:
    """Cut ``count`` rows into runs of ``size``, and of at least one."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, count, size)]
