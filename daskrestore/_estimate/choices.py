"""What was estimated for a plane, as a value that a checkpoint can hold."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, Self, get_args

Stored = Mapping[str, Any]
"""Choices in the types of JSON."""


@dataclass(frozen=True)
class Choices:
    """Every piece of a plane, and every run that resumes it, is solved with the same ones.

    The values are those of JSON, other choices, or named tuples. Their names are part of the checkpoint
    format, so a renamed value keeps its old name through `stored_as`.
    """

    stored_as: ClassVar[Mapping[str, str]] = {}

    def to_json(self) -> dict[str, Any]:
        values = {self.stored_as.get(each.name, each.name): getattr(self, each.name) for each in fields(self)}
        return {
            name: value.to_json() if isinstance(value, Choices) else value for name, value in values.items()
        }

    @classmethod
    def from_json(cls, stored: Stored) -> Self:
        names = {each: cls.stored_as.get(each.name, each.name) for each in fields(cls)}
        return cls(
            **{each.name: _typed(each.type, stored[name]) for each, name in names.items() if name in stored}
        )

    @classmethod
    def are_in(cls, stored: Stored) -> bool:
        """Whether all that has no default is stored. An earlier release may have stored less."""
        required = (each.name for each in fields(cls) if each.default is MISSING)
        return all(cls.stored_as.get(name, name) in stored for name in required)


def _typed(hint: Any, value: Any) -> Any:
    kind, *_ = get_args(hint) or [hint]  # X, of X | None
    if value is not None and hasattr(kind, "from_json"):
        return kind.from_json(value)
    return kind(*value) if value is not None and hasattr(kind, "_fields") else value
