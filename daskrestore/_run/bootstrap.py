"""Samples: a piece is restored again and again, from its fitted model under fresh noise."""

import json
import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import Any

from .._base.errors import collecting
from .._solvers.loop import iterate
from .._solvers.state import Progress, Record, Stop
from .._solvers.stopping import RunState, StepCount, Verdict
from .._tiles import Field, full, sqrt
from .job import Deliver, PieceProblem
from .summary import Summary


@dataclass(frozen=True)
class Bootstrap(Record, tag="bootstrap"):
    """How far the samples have come. A checkpoint holds it in place of the solver's state.

    The scatter is kept by Welford's (1962) recurrence, so memory does not grow with the number of samples.
    """

    expected: Any  # what they are drawn from
    fitted: str  # the summary of the fit to the data itself, in JSON
    done: int = 0
    mean: Field | None = None  # in the solver's unit, since the user's may not bear squaring
    squares: Field | None = None  # summed, of the deviations from the mean
    # The run of the sample that is under way.
    state: Any = None
    memory: Any = None
    history: tuple[tuple[Any, ...], ...] = ()

    @classmethod
    def after(cls, fit: Summary, expected: Any) -> "Bootstrap":
        return cls(expected, json.dumps(fit.to_json()))

    def with_sample(self, sample: Field) -> "Bootstrap":
        if self.mean is None or self.squares is None:
            return replace(self, done=1, mean=sample, squares=full(sample, 0))
        deviation, done = sample - self.mean, self.done + 1
        squares = self.squares + deviation * deviation * (1 - 1 / done)
        return replace(self, done=done, mean=self.mean + deviation / done, squares=squares)


@dataclass
class Sampler:
    problem: PieceProblem
    so_far: Bootstrap
    heed: Callable[
        [Bootstrap], Verdict | None
    ]  # is called after each step and each sample, and may checkpoint
    deliver: Deliver

    def run(self, samples: int) -> Summary:
        """Deliver those that are left, and their scatter. The summary is the fit's, unless they are cut short."""
        summary = Summary.from_json(json.loads(self.so_far.fitted))
        # A fit that the callback has ended passes on its number of steps.
        limit = [StepCount(len(summary.history) - 1, Stop.CALLBACK)] if summary.stop is Stop.CALLBACK else []
        while self.so_far.done < samples and not _is_cut_short(summary.stop):
            verdict = self._restore_one(limit) or (
                self.heed(self.so_far) if self.so_far.done < samples else None
            )
            if verdict:
                summary = replace(summary, stop=verdict.stop, stop_rule=verdict.rule)
        if (squares := self.so_far.squares) is not None:
            variance = squares / (self.so_far.done - 1 or math.nan)
            self.deliver("error", sqrt(variance) * self.problem.units[0], None)
        return summary

    def _restore_one(self, limit: list[StepCount]) -> Verdict | None:
        """A verdict means that it was not finished."""
        assert self.problem.resampled is not None
        with collecting():  # the fit itself has given these warnings
            problem = self.problem.resampled(self.so_far.expected, self.so_far.done)
        history = self.so_far.history
        run = RunState(problem.solver, self.so_far.state, self.so_far.memory, units=problem.units)
        run.history = [Progress(*step) for step in history]
        self.so_far = replace(self.so_far, state=None, memory=None, history=())
        for _ in iterate(run, [*limit, *problem.rules_to_run]):
            history += tuple(map(astuple, run.history[len(history) :]))
            if not run.verdict:
                run.verdict = self.heed(
                    replace(self.so_far, state=run.state, memory=run.memory, history=history)
                )
        assert run.verdict is not None
        if _is_cut_short(run.verdict.stop):
            return run.verdict
        run.result = run.solution()
        run.state = run.memory = None  # frees their tiles
        sample = problem.to_image(run.result)
        self.deliver("samples", sample, self.so_far.done)
        self.so_far = self.so_far.with_sample(sample / self.problem.units[0])
        return None


def _is_cut_short(stop: Stop) -> bool:
    return stop.failed or stop.resumable
