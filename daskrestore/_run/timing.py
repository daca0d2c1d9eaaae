"""Estimate how long a run will take, by timing its method on a patch from the middle of the image."""

import copy
import math
import statistics
import time
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._base.boxes import Shape
from .._base.cancellation import polling
from .._base.errors import InputError, collecting
from .._base.progress import in_words
from .._io.source import cropped, plane_indices
from .._solvers.loop import iterate
from .._solvers.stopping import RunState, steps_allowed
from .._tiles import Layout, ThreadExecutor, even_tile
from .._tiles.blas import one_blas_thread
from .._tiles.piece import Piece
from .job import Job
from .planner import FEWEST_PIXELS, Plan
from .region import Region

_PATCH_PIXELS = 1 << 18
_STEPPING_SECONDS = 1.5
_FEWEST_STEPS = 3  # the first may compile
_MOST_SECONDS = 30  # for the automatic choices, and for compiling


@dataclass(frozen=True)
class Timing:
    """If all the threads are as quick as this one, and nothing waits for a disk or a network."""

    seconds_per_iteration: float  # of all planes
    iterations: int | None  # None if nothing limits them
    may_end_sooner: bool

    @property
    def seconds(self) -> float | None:
        return None if self.iterations is None else self.iterations * self.seconds_per_iteration

    def __str__(self) -> str:
        each = f"{in_words(self.seconds_per_iteration)} an iteration"
        if self.seconds is None or self.may_end_sooner:
            return f"about {each}" + (f"; at most {in_words(self.seconds)} in all" if self.seconds else "")
        return f"about {in_words(self.seconds)}: {self.iterations} iterations, at {each}"


class _TooSlow(Exception):
    pass


def timing(job: Job, plan: Plan) -> Timing | None:
    """None if the patch cannot be had or solved, or is itself slow."""
    job, shape = job.job if isinstance(job, Region) else job, even_tile(plan.shape, _PATCH_PIXELS)
    if "image" in job.inputs:
        job = _patch_of(job, shape)
    elif shape != plan.shape:  # measurements and matrices have no patch
        return None
    deadline = time.monotonic() + _MOST_SECONDS

    def give_up_if_late() -> None:
        if time.monotonic() > deadline:
            raise _TooSlow

    index = plane_indices(job.image.shape, job.axes)[0]
    plane = Piece(0, index, ThreadExecutor(1), Layout.regular(shape), np.dtype(plan.dtype))
    try:
        with collecting(), one_blas_thread(), polling(give_up_if_late):
            problem = job.build_problem(plane, plan.method, {})
            run = RunState(problem.solver, None)
            for _ in iterate(run, problem.rules):
                stepped = run.history[-1].seconds - run.history[1].seconds
                if run.iteration >= _FEWEST_STEPS and stepped > _STEPPING_SECONDS:
                    break
    except (_TooSlow, InputError):
        return None
    if not run.iteration:
        return None
    step = statistics.median(after.seconds - before.seconds for before, after in pairwise(run.history))
    pixels = math.prod(plan.shape)
    busy = min(
        plan.workers * plan.threads, plan.planes if plan.side_by_side else max(pixels / FEWEST_PIXELS, 1)
    )
    each = step * plan.planes * pixels * (1 + plan.streaming * plan.halo_overhead) / math.prod(shape) / busy
    return Timing(each, run.iteration, False) if run.verdict else Timing(each, *steps_allowed(problem.rules))


def _patch_of(job: Job, shape: Shape) -> Job:
    """A copy of a job in which every input is cut down to the middle of each plane."""
    sides = dict(enumerate(job.image.shape)) | dict(zip(job.axes, shape, strict=True))
    middle = tuple(slice((n - sides[a]) // 2, (n + sides[a]) // 2) for a, n in enumerate(job.image.shape))
    replaced = {id(image.given): image.given for image in job.inputs.values()}
    for name, part in job.parts(middle).items():
        source = job.inputs[name].source
        replaced[id(source)] = cropped(source, part)
    return copy.deepcopy(job, replaced)
