"""The package's errors and its warning, and the checks that raise them.

A message names a setting by its Python argument in backticks, as `mask` or `mask='none'`. The
command line shows its own flag there.
"""

import warnings
from contextlib import AbstractContextManager
from importlib import import_module
from numbers import Integral, Real
from sys import float_info
from types import ModuleType
from typing import Any


class RCAError(ValueError):
    """Input that cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> from rca_photutils import RCABuilder, RCAError
    >>> try:
    ...     RCABuilder(oversampling=0)
    ... except RCAError as error:
    ...     print(error)
    `oversampling` is 0. ...
    """


class RCAWarning(UserWarning):
    """A result that needs care. The message says why.

    Examples
    --------
    To stop at the first one:

    >>> import warnings
    >>> from rca_photutils import RCAWarning, build_psf, simulate_image
    >>> image, _ = simulate_image(6, shape=(100, 100), rng=1)
    >>> with warnings.catch_warnings(action="error", category=RCAWarning):
    ...     build_psf(image, progress_bar=False)  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    RCAWarning: Only 6 stars were usable
    """


class NoStarsError(RCAError):
    """A chip gave no stars, which need not stop the work on others."""


def warn(message: str) -> None:
    """Give an `RCAWarning`."""
    warnings.warn(message, RCAWarning, stacklevel=2)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return the argument ``name`` as an int, if it is a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise RCAError(f"`{name}` is {value!r}. Give a whole number from {low} to {high}.")
    return int(value)


def listing(values: Any, most: int = 12) -> str:
    """Join the first few values for a message, and count the rest."""
    more = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(map(str, values[:most])) + more


def quietly() -> AbstractContextManager[Any]:
    """Hide the package's warnings within a block, as when they have been given already."""
    return warnings.catch_warnings(action="ignore", category=RCAWarning)


def positive_number(name: str, value: Any, most: float = float_info.max, kind: Any = Real) -> None:
    """Refuse the argument ``name`` unless it is above zero and at most ``most``, or is None."""
    if value is not None and not (isinstance(value, kind) and 0 < float(value) <= most):
        limit = f" and up to {most}" if most < float_info.max else ""
        raise RCAError(f"`{name}` is {value!r}. Give a number above 0{limit}.")


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which is not installed. In your clone of "
            f'rca_photutils, run: pip install ".[{extra}]"'
        ) from error
