"""The package's errors and its warning.

A message names a setting by its Python argument in backticks, as `mask` or `mask='none'`. The
command line shows its own flag there.
"""

import warnings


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
