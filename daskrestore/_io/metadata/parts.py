"""Select one part of a file that holds several: an HDU, a variable, a series or a level."""

from ..._base.errors import InputError
from ..._base.options import suggestion

Part = int | str | tuple[str, int] | None


class NoDefault(InputError):
    """A file is sound, but no part of it is the obvious image."""


def as_text(hdu: Part) -> str | None:
    """A part as it is written in brackets."""
    if isinstance(hdu, tuple):
        return ",".join(map(str, hdu))
    return None if hdu is None else str(hdu)


def choose(kind: str, part: str | None, names: list[str], default: str) -> str:
    """The name of the part that was asked for, or else the default, or else the only one."""
    if not names:
        raise NoDefault(f"It holds no {kind}.")
    if part is None:
        if default in names:
            return default
        if len(names) == 1:
            return names[0]
        raise NoDefault(f"It holds several: {', '.join(names)}. Add one to the path, as in [{names[0]}].")
    alike = [name for name in names if name.lower() == part.lower()]
    if part in names or len(alike) == 1:
        return part if part in names else alike[0]
    raise InputError(f"It has no {kind} {part!r}.{suggestion(part, names)} It holds: {', '.join(names)}.")


def no_part(part: str | None) -> None:
    if part is not None:
        raise InputError(f"It holds one image, so there is no part {part!r} to select.")
