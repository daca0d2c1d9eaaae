"""The one way to run a piece: read it, estimate what is not stored, build its problem, iterate, and finish."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from .._estimate.choices import Stored
from .._io.image import jsonable
from .._solvers.loop import iterate
from .._solvers.state import Stop
from .._solvers.stopping import RunState, StepCount, Verdict
from .._tiles import Field
from .._tiles.piece import Piece
from .job import Job, PieceProblem
from .summary import Summary


class Supervisor(ABC):
    """What happens around a piece as it is solved. This is all that differs between the places where pieces run."""

    def building(self) -> AbstractContextManager[None]:
        """The context in which the piece is read and estimated."""
        return nullcontext()

    def start(self, problem: PieceProblem, run: RunState) -> None:  # noqa: B027
        """It may give the run a state to go on from."""

    @abstractmethod
    def after_step(self, problem: PieceProblem, run: RunState) -> Verdict | None:
        """A verdict ends the piece as it stands, unless the rules have given one."""


def restore(
    job: Job, piece: Piece, method: str, stored: Stored, supervisor: Supervisor
) -> tuple[Field, Summary | None]:
    """A piece's image and its figures. One of opacity is copied, and has none."""
    if (copied := job.copied(piece)) is not None:
        return copied, None
    with supervisor.building():
        problem = job.build_problem(piece, method, stored)
    run = RunState(problem.solver, None, units=problem.units)
    supervisor.start(problem, run)
    for _ in iterate(run, [StepCount(0, Stop.FINISHED)] if problem.is_empty else problem.rules, piece.number):
        verdict = supervisor.after_step(problem, run)
        run.verdict = run.verdict or verdict
    assert run.verdict is not None
    run.result = run.solution()
    chosen = {**problem.chosen, **problem.solver.findings(run.state)}
    run.state = run.memory = None  # frees their tiles
    if problem.misfit:
        run.history[-1] = replace(run.history[-1], residual_norm=problem.misfit(run.result))
    chosen |= problem.polish(run) if problem.polish else {}
    return problem.to_image(run.result), Summary(*run.verdict, jsonable(chosen), run.history)
