"""What to raise when some of many images fail."""

from collections.abc import Mapping

from ..._errors import InputError, StorageError

_MOST_NAMED = 10  # failures in one message


def failure(errors: Mapping[str, BaseException], total: int, verb: str) -> BaseException:
    """One error that names the images that failed; but any error of another kind as it is."""
    first = next((e for e in errors.values() if not isinstance(e, InputError | StorageError)), None)
    if first or total == 1:
        return first or next(iter(errors.values()))
    lines = [f"  {name!r}: {error}" for name, error in sorted(errors.items())[:_MOST_NAMED]]
    lines += [f"  and {len(errors) - _MOST_NAMED} more"] * (len(errors) > _MOST_NAMED)
    kind = StorageError if any(isinstance(error, StorageError) for error in errors.values()) else InputError
    return kind(
        "\n".join(
            [f"{len(errors)} of {total} images could not be {verb}; the run went on with the rest.", *lines]
        )
    )
