"""What daskrestore raises and warns of. Every message gives the cause, the values and a remedy."""

import warnings


class InputError(ValueError):
    """The input or the options cannot be used. Raised before anything is written."""


class StorageError(OSError):
    """Stored data is damaged, or cannot be written. What was committed before is left whole."""


class RestoreWarning(UserWarning):
    """The run goes on, but its result may not be what the user meant."""


def warn(message: str) -> None:
    """Issue a `RestoreWarning`."""
    warnings.warn(message, RestoreWarning, stacklevel=2)
