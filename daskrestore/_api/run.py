"""Run a job: plan it, bring up an executor, resume, solve plane by plane, and commit."""

import math
import os
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from .._engine import Field, Layout, Stop, evaluate, gather, visit
from .._engine import store as store_field
from .._engine.checkpoint import Checkpoints
from .._engine.driver import Progress
from .._engine.local import scratch_root
from .._engine.placement import Placement, current_client
from .._engine.planner import Plan, choose_method, plan
from .._engine.resources import granted_memory
from .._engine.transfer import digest
from .._errors import InputError, StorageError, warn
from .._io import store, workspace
from .._io.boxes import Box
from .._io.image import jsonable, package
from .._io.limits import in_bytes
from .._io.output import Output
from .._io.source import DaskSource, Source
from .._io.source import plane as plane_of
from .._version import __version__
from .job import Index, Job, Suspended, plane_indices
from .result import Result
from .running import Running
from .session import Session, differences, summarise
from .signals import deferred_signals

_GATHERED_PIXELS = 1 << 26


def run(job: Job, running: Running) -> Result:
    deadline = time.monotonic() + (math.inf if running.time_limit is None else running.time_limit)

    def told_to_stop() -> Stop | None:
        if running.cancel is not None and running.cancel.is_set():
            return Stop.INTERRUPTED
        return Stop.TIME_LIMIT if time.monotonic() >= deadline else None

    output = None
    if running.out is not None:
        output = Output(
            running.out,
            overwrite=running.overwrite,
            resume=running.resume,
            inputs=[*job.inputs.values(), *job.files],
            zarr_format=running.zarr_format,
        )
        output.check(job.image, next(iter(job.demands.values())).dtype)
    with ExitStack() as stack:
        if output and running.cancel is None:
            running = replace(running, cancel=stack.enter_context(deferred_signals(deliver=True)))
        place = stack.enter_context(
            Placement(
                running.client,
                running.scheduler,
                running.workers,
                running.threads,
                running.memory,
                told_to_stop,
            )
        )
        pinned = _pinned(job, output) if output and running.resume else {}
        resources = place.survey(wait=not running.dry_run)
        method = (
            pinned["method"] if pinned.get("method") in job.demands else choose_method(job.demands, resources)
        )
        demand = job.demands[method]
        resources = place.fitted(resources, demand)
        tile = running.tile_for(demand.shape) or _fitting(pinned.get("tile"), demand.shape)
        planned = plan(method, demand, resources, tile, len(plane_indices(job.image.shape, job.axes)))
        stays = _stays_on_cluster(job, place, planned)
        _check_room(job, planned, output, stays)
        if running.dry_run:
            return Result(None, Stop.DRY_RUN, planned, chosen={**job.settings, "method": method})
        session = Session(job, running, planned, place, told_to_stop)
        if output:
            stack.enter_context(output)
            if notes := _checkpoints(output).notes():  # at once, since reading the pixels takes a while
                session.refuse_if_foreign(
                    {k: v for k, v in notes["fingerprint"].items() if " pixels" not in k}
                )
        place.start(resources, demand)
        lazy = any(isinstance(image.source, DaskSource) for image in job.inputs.values())
        if lazy and place.client and place.client is not current_client():
            stack.enter_context(place.client.as_current())  # samples of the input are computed there too
        try:
            return _to_storage(session, output) if output else _to_memory(session, stays)
        except Suspended as suspended:
            return replace(_result(job, planned, None, _provenance(session)), stop=suspended.stop)


def _checkpoints(output: Output) -> Checkpoints:
    return Checkpoints(store.join(output.workspace, workspace.CHECKPOINTS))


def _pinned(job: Job, output: Output) -> dict[str, Any]:
    """The method and the tiles of the run that is being resumed. They decide the result's last bits."""
    fingerprint = (_checkpoints(output).notes() or output.provenance() or {}).get("fingerprint", {})
    return dict(fingerprint) if tuple(fingerprint.get("shape", ())) == job.image.shape else {}


def _fitting(tile: list[int] | None, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    return tuple(tile) if tile and len(tile) == len(shape) else None


def _stays_on_cluster(job: Job, place: Placement, planned: Plan) -> bool:
    """Whether the result is to be a Dask array of tiles that are never gathered."""
    lazy = isinstance(job.image.source, DaskSource) or job.image.path is not None
    # Such an array computes only through its own client, which is a nuisance unless that is the current one.
    handy = place.client is current_client() or math.prod(planned.shape) > _GATHERED_PIXELS
    return place.borrowed and lazy and handy and planned.shape == job.image.shape


def _check_room(job: Job, planned: Plan, output: Output | None, stays: bool) -> None:
    size = math.prod(job.image.shape) * np.dtype(planned.dtype).itemsize
    if output is None:
        if not stays and size > granted_memory() // 2:
            raise InputError(
                f"The result takes {in_bytes(size)}, and this process has {in_bytes(granted_memory())} of "
                "memory. Give out, so that it is written tile by tile."
            )
        return
    if (free := store.free_space(output.workspace)) is None or (output.resume and output.finished):
        return
    free += sum(store.files(output.workspace).values())
    spill = (
        planned.spill
        if planned.executor == "local cluster" and _on_one_disk(output.path, scratch_root())
        else 0
    )
    if (needed := output.disk_needed(job.image, planned.dtype) + 2 * planned.checkpoint + spill) > free:
        raise InputError(
            f"The result{', what spills' if spill else ''} and two checkpoints need {in_bytes(needed)} beside "
            f"{output.path}, but only {in_bytes(free)} is free there. Choose another output, or a method with "
            "less state."
        )


def _on_one_disk(*paths: str) -> bool:
    return len({os.stat(store.nearest_existing(path)).st_dev for path in paths}) == 1


def _to_memory(session: Session, stays: bool) -> Result:
    job, place = session.job, session.place
    # Lost workers need checkpoints, which need a folder that all workers share.
    if place.client and session.surviving(lambda: place.sees(place.scratch())):
        session.checkpoints = Checkpoints(store.join(place.scratch(), workspace.CHECKPOINTS))
    array = None if stays else np.empty(job.image.shape, session.plan.dtype)

    def deliver(field: Field, index: Index) -> None:
        nonlocal array
        if array is None or stays:
            array = field.executor.export(field)  # type: ignore[attr-defined]
        else:
            gather(field, array[tuple(slice(None) if i is None else i for i in index)])

    session.solve_all(deliver)
    return _result(job, session.plan, job.image.like(array), _provenance(session))


def _to_storage(session: Session, output: Output) -> Result:
    job, planned = session.job, session.plan
    if not session.surviving(lambda: session.place.sees(output.workspace)):
        raise InputError(
            f"The workers cannot see {output.workspace}. Put the output on a file system that they share, "
            "or at a URL such as s3://bucket/result.zarr."
        )
    session.fingerprint |= session.surviving(
        lambda: {
            f"{name} pixels": evaluate(digest(session.place.executor(), image.source))[0]
            for name, image in job.inputs.items()
        }
    )
    if session.running.resume and (provenance := output.provenance()):
        changed = differences(provenance.get("fingerprint", {}), session.fingerprint)
        if not changed:
            output.tidy()
            return _result(job, planned, _lazy_result(job, output.open(job.image)), provenance)
        if not session.running.overwrite:
            raise InputError(
                f"{output.path} is finished, but was made otherwise: {changed}. Pass --overwrite to replace it."
            )
    session.checkpoints = _checkpoints(output)
    session.durable = True
    session.resume()
    sides = iter(planned.tile)
    chunks = tuple(next(sides) if axis in job.axes else 1 for axis in range(job.image.ndim))
    sink = output.stage(job.image, planned.dtype, chunks)
    session.surviving(partial(_check_staged, session, output.staged()))
    session.solve_all(lambda field, index: store_field(field, sink, index))
    provenance = _provenance(session)
    if Stop[provenance["stop"]].failed:
        store.remove(session.checkpoints.folder)
        return _result(job, planned, None, provenance)
    return _result(job, planned, _lazy_result(job, output.commit(provenance)), provenance)


def _check_staged(session: Session, staged: Source) -> None:
    """Have a resumed run do again the planes whose pixels are no longer whole."""
    executor, layout = session.place.executor(), Layout.regular(session.plan.shape, session.plan.tile)
    checks = [visit(executor, partial(_fault, plane_of(staged, index)), layout) for index in session.done]
    for number, faults in enumerate(evaluate(*checks)):
        if fault := next(filter(None, faults), None):
            warn(
                f"Plane {number + 1} of the unfinished result is damaged, so the run goes on from there. {fault}"
            )
            session.redo_from(number)
            return


def _fault(source: Source, box: Box) -> str | None:
    try:
        source.read(box)
    except (InputError, StorageError) as error:
        return str(error)
    return None


def _lazy_result(job: Job, stored: Any) -> Any:
    from .._io.labelled import as_data_array, lazy

    if job.image.given is None:
        return as_data_array(stored)
    array = lazy(stored.source).reshape(job.image.shape)
    return job.image.like(array) if package(job.image.given) == "xarray" else array


def _provenance(session: Session) -> dict[str, Any]:
    job = session.job
    provenance: dict[str, Any] = jsonable(
        {
            "command": job.command,
            "version": __version__,
            "method": session.plan.method,
            **job.notes,
            "settings": job.settings,
            "fingerprint": session.fingerprint,
            "plan": asdict(session.plan),
            **summarise(session.summaries),
        }
    )
    return provenance


def _result(job: Job, planned: Plan, image: Any, provenance: dict[str, Any]) -> Result:
    def real(value: Any) -> Any:
        return math.nan if value is None else value  # JSON has no NaN

    chosen = {**provenance["settings"], **provenance["chosen"], "method": planned.method}
    picture = job.picture
    return Result(
        image=image,
        stop=Stop[provenance["stop"]],
        plan=planned,
        iterations=provenance["iterations"],
        products=provenance["products"],
        residual_norm=real(provenance["residual_norm"]),
        history=tuple(Progress(**{k: real(v) for k, v in entry.items()}) for entry in provenance["history"]),
        chosen={name: tuple(value) if isinstance(value, list) else value for name, value in chosen.items()},
        seconds=provenance["seconds"],
        _picture=picture and partial(lambda provenance, image: picture(image, provenance), provenance),
    )
