"""What a run gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._models.appraisal import FLAG_BITS
from .._solvers.state import Progress, Stop
from .planner import Plan
from .timing import Timing


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The restored image, why the run ended, and what it chose.

    Attributes
    ----------
    image
        Of the input's kind, and lazy when `out` is given. It is None after a dry run, and after a run
        that was stopped with its state in a checkpoint. `solution` is another name for it.
    stop : Stop
        Why the run ended. With several planes, the least happy of their reasons.
    stop_rule : str
        The name of the rule that gave that reason, such as "tolerance" or "early stopping: fits noise".
    iterations, products : int
        The most steps that any plane took; the applications of the operator and of its adjoint.
    residual_norm : float
        The norm of model minus data, over the good pixels.
    history : tuple of Progress
        One record for each iteration of each plane.
    chosen : mapping
        The settings that were in force and the values that "auto" chose, such as `method`, `strength`
        and `sigma`. Each is also an attribute. Where planes differ, the value is a tuple.
    extras : mapping
        The arrays that `extras` and `samples` asked for, by name, and of the same kind as `image`.
    flag_bits : mapping
        The value of each bit of `extras["flags"]`, by its name.
    plan : Plan
        The tiles, the executor and the memory.
    """

    image: Any
    stop: Stop
    plan: Plan
    iterations: int = 0
    products: int = 0
    residual_norm: float = float("nan")
    history: tuple[Progress, ...] = ()
    chosen: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    stop_rule: str | None = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    _picture: Callable[[Any, Mapping[str, Any]], bytes | None] | None = None
    _timing: Callable[[], Timing | None] | None = None

    @property
    def solution(self) -> Any:
        return self.image

    @property
    def flag_bits(self) -> Mapping[str, int]:
        return dict(FLAG_BITS)

    def estimate_time(self) -> Timing | None:
        """After a dry run: how long the run would take, from a few seconds' trial on a patch of the image.

        The answer has `seconds_per_iteration`, `iterations` and `seconds`. The last two are limits if
        `may_end_sooner` is true. It is None where no trial can be made.
        """
        return self._timing() if self._timing else None

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("chosen", ()):
            return self.chosen[name]
        raise AttributeError(f"This Result has no attribute {name!r}.")

    def __repr__(self) -> str:
        return (
            f"Result(method={self.plan.method!r}, stop={self.stop}, iterations={self.iterations}, "
            f"products={self.products}, residual_norm={self.residual_norm:.6g})"
        )

    def _repr_png_(self) -> bytes | None:
        return self._picture(self.image, self.extras) if self._picture and self.image is not None else None
