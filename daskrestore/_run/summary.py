"""The figures of one plane's run, and of a whole run."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._estimate.choices import Stored
from .._io.image import jsonable
from .._models.appraisal import COUNTS
from .._solvers.state import Progress, Stop


@dataclass(frozen=True)
class Summary:
    stop: Stop
    stop_rule: str | None  # None in what the first release stored
    chosen: dict[str, Any]  # JSON values; a list of them where planes differ
    history: list[Progress]  # of a plane, from its starting point; of a whole run, without those
    iterations: int = 0
    products: int = 0
    residual_norm: float = 0.0
    seconds: float = 0.0
    choices: Stored = field(default_factory=dict)  # of a plane, if the run needs them once that is finished

    @classmethod
    def of_planes(cls, planes: Sequence["Summary"]) -> "Summary":
        """The stop is the least happy of the planes' reasons."""
        if not planes:
            return cls(Stop.CONVERGED, None, {}, [])
        worst = max(planes, key=lambda plane: plane.stop.severity)
        ends = [plane.history[-1] for plane in planes]
        return cls(
            worst.stop,
            worst.stop_rule,
            joined_choices([plane.chosen for plane in planes]),
            [entry for plane in planes for entry in plane.history[1:]],
            iterations=max(end.iteration for end in ends),
            products=sum(end.products for end in ends),
            residual_norm=math.hypot(*(end.residual_norm for end in ends)),
            seconds=sum(end.seconds for end in ends),
        )

    @property
    def figures(self) -> dict[str, Any]:
        """All that a result reports."""
        return {name: value for name, value in vars(self).items() if name != "choices"}

    def to_json(self) -> dict[str, Any]:
        stored: dict[str, Any] = jsonable(
            self.figures | {"stop": self.stop.name, "history": [*map(vars, self.history)]}
        )
        return stored | ({"choices": self.choices} if self.choices else {})

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Summary":
        """From a checkpoint's notes, or from an output's provenance."""

        def numbers(values: Mapping[str, Any]) -> dict[str, Any]:
            """JSON has no NaN, and stores null for it."""
            return {name: math.nan if value is None else value for name, value in values.items()}

        totals = {
            name: stored[name]
            for name in ("iterations", "products", "residual_norm", "seconds")
            if name in stored
        }
        history = [Progress(**numbers(entry)) for entry in stored["history"]]
        verdict, choices = (Stop[stored["stop"]], stored.get("stop_rule")), stored.get("choices", {})
        return cls(*verdict, stored["chosen"], history, **numbers(totals), choices=choices)


def joined_choices(planes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The `chosen` of a run, from those of its planes."""
    names = dict.fromkeys(name for plane in planes for name in plane)
    chosen = {name: [plane.get(name) for plane in planes] for name in names}
    joined = {name: each if any(v != each[0] for v in each) else each[0] for name, each in chosen.items()}
    return joined | total_counts(planes)


def total_counts(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The sums of the `COUNTS` in the `chosen` of some tiles, planes or chips. Some are kept by exposure."""
    return {
        name: _added(found) for name in COUNTS if (found := [part[name] for part in parts if name in part])
    }


def _added(counts: Sequence[Any]) -> Any:
    if not isinstance(counts[0], Mapping):
        return sum(counts)
    totals = Counter[str]()
    for each in counts:
        totals.update(each)
    return dict(totals)
