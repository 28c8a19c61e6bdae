"""Compiling the loops over pixels with numba."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they use vector instructions. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function when it is first called, and keep the result on disk.

    What is kept is renewed only when the function's own file changes, so compiled functions that
    call one another must share a file.
    """
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's can be written
        return numba.njit(**OPTIONS)(function)
