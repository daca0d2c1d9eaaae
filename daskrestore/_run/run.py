"""One run, in plain phases: decide and plan it; read, estimate, solve and write each plane; then commit."""

import logging
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from .._base.errors import InputError
from .._io import store
from .._io.image import jsonable
from .._io.limits import in_bytes
from .._io.source import DaskSource, plane_indices
from .._io.write.output import Output
from .._io.write.proof import Places
from .._solvers.state import Stop
from .._solvers.stopping import Verdict
from .._tiles.resources import Resources
from .._version import __version__
from . import destination, fingerprint
from .destination import ARRAYS, InMemory, ResultForm
from .in_turn import Suspended
from .job import Job
from .options import RunOptions
from .placement import Placement, current_client
from .planner import MOST_OVERHEAD, Plan, choose_method, on_sheets, plan, remark_on_tiles
from .region import Region
from .result import Result
from .session import Session
from .sheets import sheets_of
from .stream_planner import NEVER, Streaming, plan_stream
from .summary import Summary
from .timing import timing

_log = logging.getLogger(__name__)


def run(job: Job, options: RunOptions, streaming: Streaming = NEVER, form: ResultForm = ARRAYS) -> Result:
    streaming = streaming.for_run(options)
    place = Placement(options, _title(job, options))
    with place:
        dtype = next(iter(job.workloads().values())).dtype
        output = None if options.out is None else form.output(job, options, dtype)
        if output:
            place.heed_signals()
        started = _started(job, output) if output and options.resume else {}
        job = job.decided(started)
        planned, resources = _plan(job, options, streaming, place, started)
        stays = not planned.streaming and destination.stays_on_cluster(job, place, planned.shape)
        destination.check_room(job, planned, output, stays or streaming.lazy)
        if options.dry_run:
            chosen = {**jsonable(job.settings), "method": planned.method, "streaming": planned.streaming}
            return Result(None, Stop.DRY_RUN, planned, chosen=chosen, _timing=partial(timing, job, planned))
        route = (job.source, output.path if output else "memory")
        _log.info("Running %s from %s to %s:\n%s", job.command, *map(store.redacted, route), planned)

        session = Session(job, options, planned, place, resources)
        writes = []
        if output and not _is_only_compared(output):
            writes = [place.enter_context(output).workspace]
            # The settings are compared at once, since reading the pixels takes a while.
            if notes := destination.checkpoints_in(output.workspace).notes():
                session.refuse_if_foreign(fingerprint.without_pixels(notes["fingerprint"]))
        place.start(resources, planned.memory_needed)
        place.require(Places(job.worker_reads, writes))
        lazy = any(isinstance(image.source, DaskSource) for image in job.inputs.values())
        if lazy and place.client and place.client is not current_client():
            place.enter_context(place.client.as_current())  # samples of the input are computed there too
        if streaming.lazy:
            return _to_dask(session)
        try:
            return _to_storage(session, form, output) if output else _to_memory(session, form, stays)
        except Suspended as suspended:
            stop, rule = Verdict.of(suspended.stop)
            return _result(session, {}, replace(session.ledger.summary, stop=stop, stop_rule=rule))


def _title(job: Job, options: RunOptions) -> str:
    """The command, and the stem of the output's name or else of the input's."""
    path = os.fspath(options.out) if store.is_path(options.out) else job.image.path  # type: ignore[arg-type]
    stem = os.path.basename(store.redacted(store.absolute(path))).partition(".")[0] if path else ""
    return f"{job.command} {stem}".strip()


def _is_only_compared(output: Output) -> bool:
    """Whether a run will find its output finished, or be refused. It then takes no lock and writes nothing."""
    return output.resume and not output.overwrite and output.finished and not store.exists(output.workspace)


def _started(job: Job, output: Output) -> Mapping[str, Any]:
    """The fingerprint of the run that is being resumed, if it is of an image like this one."""
    stored = destination.checkpoints_in(output.workspace).notes() or output.provenance() or {}
    found: Mapping[str, Any] = stored.get("fingerprint", {})
    return found if tuple(found.get("shape", ())) == job.image.shape else {}


def _plan(
    job: Job,
    options: RunOptions,
    streaming: Streaming,
    place: Placement,
    started: Mapping[str, Any],
) -> tuple[Plan, Resources]:
    """A resumed run keeps the method and the tiles that it began with, since they decide the last bits."""
    resources, workloads = place.survey(wait=not options.dry_run), job.workloads()
    method = started["method"] if started.get("method") in workloads else choose_method(workloads, resources)
    workload, tile = workloads[method], tuple(started.get("tile") or ())
    sides = job.tile(options.tile, workload.shape) or (tile if len(tile) == len(workload.shape) else None)
    planes = len(plane_indices(job.image.shape, job.axes))
    if streaming.asked or (streaming.asked is None and started.get("streaming")):
        streaming.check(job, method, options)
        return plan_stream(Region.of(job), method, resources, sides, planes, streaming.tile_pixels), resources
    stays = options.out is None and destination.stays_on_cluster(job, place, workload.shape)
    if (
        not (started or stays)
        and workload.peak_bytes > resources.room
        and streaming.may(job, method, options)
    ):
        with suppress(InputError):  # as when the PSF is too wide for tiles; the state then spills
            planned = plan_stream(Region.of(job), method, resources, sides, planes, streaming.tile_pixels)
            if sides or planned.halo_overhead <= MOST_OVERHEAD:
                _log.info("The state would take %s, so the run is streamed", in_bytes(workload.peak_bytes))
                return planned, resources
    resources = place.fitted(resources, workload)
    planned = plan(method, workload, resources, sides, planes, in_turn=options.callback is not None)
    if options.callback is None and (sheets := sheets_of(job, method)):
        return on_sheets(planned, workload, sheets), resources
    if options.tile is not None:
        remark_on_tiles(planned, workload)
    return planned, resources


def _to_dask(session: Session) -> Result:
    """It has no picture, since a notebook would solve every piece in order to show one."""
    summary = session.defer_into(arrays := InMemory(session.job, session.plan, stays=True))
    result = _result(session, arrays.finish({}), summary)
    return replace(result, residual_norm=math.nan, _picture=None)


def _to_memory(session: Session, form: ResultForm, stays: bool) -> Result:
    place = session.place
    # A lost worker costs a streamed run only its tiles. Any other needs checkpoints, which all workers must see.
    if place.client and not session.plan.streaming and session.surviving(lambda: place.sees(place.scratch())):
        session.checkpoints = destination.checkpoints_in(place.scratch())
    session.suspends = form.is_all_or_nothing
    session.solve_into(memory := form.in_memory(session.job, session.plan, stays))
    summary = session.ledger.summary
    return _result(session, memory.finish(_provenance(session, summary)), summary)


def _to_storage(session: Session, form: ResultForm, output: Output) -> Result:
    job, finished = session.job, output.provenance() if session.options.resume else None
    stored = fingerprint.of_output(finished or {})
    # The settings come first, since they decide which pixels a streamed tile reads.
    changed = fingerprint.differences(fingerprint.without_pixels(stored), session.fingerprint)
    if not (finished and changed) or session.options.overwrite:
        session.fingerprint_pixels(finished is not None and not changed)
    if finished:
        if not (changed := changed or fingerprint.differences(stored, session.fingerprint)):
            output.tidy()
            return _result(session, form.stored(job, output), Summary.from_json(finished))
        if not session.options.overwrite:
            raise InputError(
                f"{output.path} is finished, but was made otherwise: {changed}. Pass --overwrite to replace it."
            )
    session.checkpoints = destination.checkpoints_in(output.workspace, output.verify_lock)
    session.suspends = True
    session.resume()
    session.solve_into(staged := form.staged(job, session.plan, output, session.receipts))
    summary = session.ledger.summary
    if summary.stop.failed:
        store.remove(destination.checkpoints_in(output.workspace).folder)
        return _result(session, {}, summary)
    return _result(session, staged.finish(_provenance(session, summary)), summary)


def _provenance(session: Session, summary: Summary) -> dict[str, Any]:
    job = session.job
    about = {"command": job.command, "version": __version__, "method": session.plan.method, **job.notes}
    run = {"settings": job.settings, "fingerprint": session.fingerprint, "plan": asdict(session.plan)}
    return dict(jsonable(about | run)) | summary.to_json()


def _result(session: Session, arrays: dict[str, Any], summary: Summary) -> Result:
    chosen = {**jsonable(session.job.settings), **summary.chosen, "method": session.plan.method}
    chosen["streaming"] = session.plan.streaming
    figures: dict[str, Any] = summary.figures | {
        "history": tuple(summary.history),
        "chosen": {
            name: tuple(value) if isinstance(value, list) else value for name, value in chosen.items()
        },
    }
    picture = partial(session.job.picture, _provenance(session, summary))
    return Result(arrays.pop("image", None), plan=session.plan, extras=arrays, _picture=picture, **figures)
