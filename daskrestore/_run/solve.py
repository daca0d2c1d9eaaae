"""Take one plane, or a part of one, from its posed problem to its image and its figures."""

from collections.abc import Callable
from dataclasses import replace

from .._io.image import jsonable
from .._solvers.loop import iterate
from .._solvers.state import Stop
from .._solvers.stopping import RunState, StepCount, Verdict
from .._tiles import Field
from .job import PieceProblem
from .summary import Summary


def solve(
    problem: PieceProblem, run: RunState, plane: int, after_step: Callable[[], Verdict | None]
) -> tuple[Field, Summary]:
    """Iterate from wherever `run` stands. `after_step` may give a verdict, if the rules have given none."""
    rules = [StepCount(0, Stop.FINISHED)] if problem.is_empty else problem.rules
    for _ in iterate(run, rules, plane):
        verdict = after_step()
        run.verdict = run.verdict or verdict
    assert run.verdict is not None
    run.result = run.solution()
    chosen = {**problem.chosen, **problem.solver.findings(run.state)}
    run.state = run.memory = None  # frees their tiles
    if problem.misfit:
        run.history[-1] = replace(run.history[-1], residual_norm=problem.misfit(run.result))
    chosen |= problem.polish(run) if problem.polish else {}
    return problem.to_image(run.result), Summary(*run.verdict, jsonable(chosen), run.history)
