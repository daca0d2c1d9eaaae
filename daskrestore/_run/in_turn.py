"""A plane that is solved on all the workers at once, and so is followed and checkpointed from step to step."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from .._base.cancellation import polling
from .._base.progress import Advance, report
from .._solvers.state import Progress, Stop
from .._solvers.stopping import RunState, Verdict, steps_allowed
from .._tiles import Array, Executor, Field, gather
from .checkpoint import Checkpoint
from .job import PieceProblem
from .ledger import PlaneLedger
from .options import RunOptions
from .restore import Supervisor

_SPARE_ROUNDS = 40  # of sums, that an estimate may take once it is told to stop; a search takes hundreds

_log = logging.getLogger(__name__)


class Suspended(Exception):
    """The run is to end here, and can be resumed."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


@dataclass(frozen=True, kw_only=True)
class Step(Progress):
    """What a callback is given."""

    _image: Callable[[], Field] = field(repr=False)

    def image(self) -> Array:
        """The current plane as it now stands, gathered into one array. Call it within the callback."""
        return gather(self._image())


@dataclass(frozen=True)
class InTurn(Supervisor):
    """For the ledger's current plane."""

    ledger: PlaneLedger
    options: RunOptions
    executor: Executor
    checkpoint: Checkpoint | None  # to go on from
    told_to_suspend: Callable[[], Stop | None]  # never, if the run could not be resumed
    pause: Callable[[RunState | None], Verdict | None]  # checkpoints if it is time, and stops if told to

    @contextmanager
    def building(self) -> Iterator[None]:
        """A long estimate is abandoned if the run is told to stop.

        It has no checkpoints, so it outlasts a time limit that has proved too short for it before.
        """
        ledger, rounds, limit = self.ledger, itertools.count(), self.options.time_limit
        outlasts = limit is not None and ledger.cut_short_at is not None and limit <= ledger.cut_short_at
        if outlasts:
            _log.info("The estimate needs more than the time limit, so this run finishes it first")

        def abandon_if_told() -> None:
            stop = None if ledger.history else self.told_to_suspend()  # with a state, this only loads
            if stop and not (outlasts and stop is Stop.TIME_LIMIT) and next(rounds) >= _SPARE_ROUNDS:
                raise Suspended(stop)

        try:
            with polling(abandon_if_told):
                yield
        except Suspended as suspended:
            if suspended.stop is Stop.TIME_LIMIT:
                ledger.cut_short_at = limit
                self.pause(None)
            raise

    def start(self, problem: PieceProblem, run: RunState) -> None:
        self.ledger.choices[self.ledger.current] = problem.choices
        if self.checkpoint and self.ledger.history:
            run.history = list(self.ledger.history)
            run.state, run.memory = self.checkpoint.restore(self.executor)
            self.executor.products = run.history[-1].products

    def after_step(self, problem: PieceProblem, run: RunState) -> Verdict | None:
        report(self._advance(run.history[-1], *steps_allowed(problem.rules)))
        if (callback := self.options.callback) is not None:
            answer = callback(Step(**vars(run.history[-1]), _image=lambda: problem.to_image(run.solution())))
            if answer is True or answer is np.True_:
                return Verdict.of(Stop.CALLBACK)
        return run.verdict or self.pause(run)

    def while_sampling(self, problem: PieceProblem, run: RunState, samples: int) -> Verdict | None:
        planes, finished, done = self.ledger.total, self.ledger.done, run.state.done
        note = f"sample {done + 1} of {samples}"
        note = f"plane {finished + 1} of {planes}, {note}" if planes > 1 else note
        report(Advance("samples", finished * samples + done, planes * samples, note))
        return self.pause(run)

    def _advance(self, step: Progress, most: int | None, may_end_sooner: bool) -> Advance:
        """Until a plane is finished, only the limit on its steps says how much is left."""
        planes, finished = self.ledger.total, self.ledger.done
        of_most = "" if not most else f" of at most {most}" if may_end_sooner else f" of {most}"
        note = f"iteration {step.iteration}{of_most}, residual {step.residual_norm:.6g}"
        note = f"plane {step.plane + 1} of {planes}, {note}" if planes > 1 else note
        if finished and (may_end_sooner or not most):
            return Advance("planes", finished, planes, note)
        return Advance(
            "steps", finished * (most or 0) + step.iteration, most and planes * most, note, may_end_sooner
        )
