"""The one way to run a piece: read it, estimate what is not stored, build its problem, iterate, and finish."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from .._estimate.choices import Stored
from .._io.image import jsonable
from .._operators.upsampling import repeated_pixels
from .._solvers.loop import iterate
from .._solvers.stopping import RunState, Verdict
from .._tiles import Field, astype, full
from .._tiles.piece import Piece
from .bootstrap import Bootstrap, Sampler
from .job import Deliver, Findings, Job, PieceProblem
from .products import Products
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

    def while_sampling(self, problem: PieceProblem, run: RunState, samples: int) -> Verdict | None:
        """Between the samples and their steps. The run is that of the fit, with a `Bootstrap` for its state."""
        return self.after_step(problem, run)


def restore(
    job: Job, piece: Piece, method: str, stored: Stored, supervisor: Supervisor, deliver: Deliver
) -> Summary | None:
    """Deliver a piece's arrays, and give its figures. One of opacity is copied, and has none."""
    products = job.products
    if (copied := job.copied(piece)) is not None:
        _deliver_copies(copied, products, deliver)
        return None
    with supervisor.building():
        problem = job.build_problem(piece, method, stored)
    run = RunState(problem.solver, None, units=problem.units)
    supervisor.start(problem, run)
    if not isinstance(run.state, Bootstrap):  # as it is if the run resumes among the samples
        for _ in iterate(run, problem.rules_to_run, piece.number):
            verdict = supervisor.after_step(problem, run)
            run.verdict = run.verdict or verdict
        summary = _finish(problem, run, products, deliver)
        if not products.samples:
            return summary

    def heed(so_far: Bootstrap) -> Verdict | None:
        return supervisor.while_sampling(problem, replace(run, state=so_far), products.samples)

    return Sampler(problem, run.hand_over(), heed, deliver).run(products.samples)


def _deliver_copies(copied: Field, products: Products, deliver: Deliver) -> None:
    """Nothing is fitted, so each sample is the same, the other extras are zero, and there are no rows."""
    if products.rows:
        deliver("rows", np.zeros(0), None)
    for name in products.tiled:
        field = copied if name in ("image", "samples") else full(astype(copied, "f4"), 0)
        for sample in products.samples_of(name):
            deliver(name, repeated_pixels(field, products.factor(name)), sample)


def _finish(problem: PieceProblem, run: RunState, products: Products, deliver: Deliver) -> Summary:
    """Deliver the image and its extras. If there are to be samples, their start becomes the run's state."""
    assert run.verdict is not None
    run.result = run.solution()
    chosen = {**problem.chosen, **problem.solver.findings(run.state)}
    run.state = run.memory = None  # frees their tiles
    found = problem.examine(run.result) if problem.examine else Findings()
    if found.residual_norm is not None:
        run.history[-1] = replace(run.history[-1], residual_norm=found.residual_norm)
    chosen |= {**found.counts, **(problem.polish(run) if problem.polish else {})}
    for name in list(found.extras):
        deliver(name, found.extras.pop(name), None)
    name, made = ("rows", found.rows) if products.rows else ("image", problem.to_image(run.result))
    run.result = None
    deliver(name, made, None)
    choices = problem.choices if products.psfs else {}
    summary = Summary(*run.verdict, jsonable(chosen), run.history, choices=choices)
    run.state = Bootstrap.after(summary, found.expected) if products.samples else None
    return summary
