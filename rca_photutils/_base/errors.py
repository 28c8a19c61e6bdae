"""The package's one error and one warning."""


class RCAError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


class RCAWarning(UserWarning):
    """A result that needs care. The message says why."""
