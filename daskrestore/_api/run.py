"""Run a job: plan it, bring up an executor, resume, solve plane by plane, and commit."""

import math
import tempfile
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from .._engine import Field, Stop, evaluate, gather
from .._engine import store as store_field
from .._engine.checkpoint import Checkpoints
from .._engine.driver import Progress
from .._engine.placement import Placement
from .._engine.planner import Plan, choose_method, plan
from .._engine.resources import granted_memory
from .._engine.transfer import digest
from .._errors import InputError
from .._io import store
from .._io.image import jsonable, package
from .._io.limits import in_bytes
from .._io.output import Output
from .._io.read import read_image
from .._io.source import DaskSource
from .._operators.fft import fft_library
from .._version import __version__
from .job import Index, Job, Suspended, plane_indices
from .result import Result
from .running import Running
from .session import Session, differences, summarise
from .signals import deferred_signals


def run(job: Job, running: Running) -> Result:
    began = time.monotonic()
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
            Placement(running.client, running.scheduler, running.workers, running.threads, running.memory)
        )
        pinned = _pinned(output) if output and running.resume else {}
        resources = place.survey(wait=not running.dry_run)
        method = (
            pinned["method"] if pinned.get("method") in job.demands else choose_method(job.demands, resources)
        )
        demand = job.demands[method]
        resources = place.fitted(resources, demand)
        tile = running.tile_for(demand.shape) or _fitting(pinned.get("tile"), demand.shape)
        planned = plan(method, demand, resources, tile, len(plane_indices(job.image.shape, job.axes)))
        _check_room(job, planned, output, stays=_stays_on_cluster(job, place, planned))
        if running.dry_run:
            return Result(None, Stop.DRY_RUN, planned, chosen={**job.settings, "method": method})
        if output:
            stack.enter_context(output)
        place.start(resources, demand)
        session = Session(job, running, planned, place, began)
        return _to_storage(session, output) if output else _to_memory(session, stack)


def _pinned(output: Output) -> dict[str, Any]:
    """The method and the tiles of the run that is being resumed. They decide the result's last bits."""
    notes = Checkpoints(store.join(output.workspace, "checkpoints")).notes() or output.provenance() or {}
    return dict(notes.get("fingerprint", {}))


def _fitting(tile: list[int] | None, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    return tuple(tile) if tile and len(tile) == len(shape) else None


def _stays_on_cluster(job: Job, place: Placement, planned: Plan) -> bool:
    """Whether the result can be a Dask array of tiles that are never gathered."""
    lazy = isinstance(job.image.source, DaskSource) or job.image.path is not None
    return place.borrowed and lazy and planned.shape == job.image.shape


def _check_room(job: Job, planned: Plan, output: Output | None, stays: bool) -> None:
    size = math.prod(job.image.shape) * np.dtype(planned.dtype).itemsize
    if output is None:
        if not stays and size > granted_memory() // 2:
            raise InputError(
                f"The result takes {in_bytes(size)}, and this process has {in_bytes(granted_memory())} of "
                "memory. Give out, so that it is written tile by tile."
            )
        return
    needed = output.disk_needed(job.image, planned.dtype) + 2 * planned.checkpoint
    if (free := store.free_space(output.workspace)) is not None:
        free += sum(store.files(output.workspace).values())
        if needed > free:
            raise InputError(
                f"The result and two checkpoints need {in_bytes(needed)} beside {output.path}, but only "
                f"{in_bytes(free)} is free there. Choose another output, or a method with less state."
            )


def _to_memory(session: Session, stack: ExitStack) -> Result:
    job, place = session.job, session.place
    if place.client:  # lost workers need checkpoints, which need a folder that all workers share
        folder = stack.enter_context(tempfile.TemporaryDirectory(".checkpoints", "daskrestore-", None, True))
        session.checkpoints = Checkpoints(folder) if place.sees(folder) else None
    stays = _stays_on_cluster(job, place, session.plan)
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
    if not session.place.sees(output.workspace):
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
            return _result(job, planned, _lazy_result(job, read_image(output.path)), provenance)
        if not session.running.overwrite:
            raise InputError(
                f"{output.path} is finished, but was made otherwise: {changed}. Pass --overwrite to replace it."
            )
    session.checkpoints = Checkpoints(store.join(output.workspace, "checkpoints"))
    session.durable = True
    session.resume()
    sides = iter(planned.tile)
    chunks = tuple(next(sides) if axis in job.axes else 1 for axis in range(job.image.ndim))
    sink = output.stage(job.image, planned.dtype, chunks)
    try:
        session.solve_all(lambda field, index: store_field(field, sink, index))
    except Suspended as suspended:
        return replace(_result(job, planned, None, _provenance(session)), stop=suspended.stop)
    provenance = _provenance(session)
    if Stop[provenance["stop"]].failed:
        store.remove(session.checkpoints.folder)
        return _result(job, planned, None, provenance)
    return _result(job, planned, _lazy_result(job, output.commit(provenance)), provenance)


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
            "fft": fft_library(),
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

    chosen = {
        **provenance["settings"],
        **provenance["chosen"],
        "method": planned.method,
        "fft": provenance["fft"],
    }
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
