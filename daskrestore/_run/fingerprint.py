"""What must be the same for a run to resume from a checkpoint, or to count as finished."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from .._base.boxes import whole
from .._io.image import jsonable
from .._io.source import cropped
from .._solvers.stopping import Limits
from .._tiles import Executor, evaluate
from .._tiles.transfer import digest
from .job import Job
from .planner import Plan
from .region import Region

_ADDED = ("axes", "alpha")  # the first release did not store these


def of_settings(job: Job, limits: Limits, plan: Plan) -> dict[str, Any]:
    planned: dict[str, Any] = {
        "method": plan.method,
        "shape": job.image.shape,
        "dtype": plan.dtype,
        "tile": plan.tile,
    }
    planned |= {"axes": job.axes, "alpha": job.image.alpha} | ({"streaming": True} if plan.streaming else {})
    planned |= {"sheets": plan.sheets} if plan.sheets else {}
    fingerprint: dict[str, Any] = jsonable(
        {"command": job.command, **job.settings, **asdict(limits), **planned}
    )
    return fingerprint


def of_pixels(job: Job, method: str, executor: Executor) -> dict[str, Any]:
    """This reads every input once, or as much of it as a region needs."""
    sources = {name: image.source for name, image in job.inputs.items()}
    if isinstance(job, Region):
        parts = job.parts(job.needed(whole(job.image.shape), method))
        sources = {name: cropped(source, parts[name]) for name, source in sources.items()}
    return {f"{name} pixels": evaluate(digest(executor, source))[0] for name, source in sources.items()}


def of_tiles(job: Job, checksums: Sequence[Sequence[int]]) -> dict[str, Any]:
    """In place of `of_pixels`, for a streamed run: from the checksums of each tile's inputs."""
    by_input = zip(job.input_groups, zip(*checksums, strict=True), strict=True)
    return {f"{name} pixels": hashlib.sha256(repr(sums).encode()).hexdigest()[:16] for name, sums in by_input}


def of_output(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """A finished output's fingerprint. The first release stored the axes beside it."""
    return {name: provenance[name] for name in _ADDED if name in provenance} | provenance.get(
        "fingerprint", {}
    )


def without_pixels(fingerprint: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fingerprint.items() if not name.endswith(" pixels")}


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """What differs between two fingerprints, in words; empty if nothing does."""
    return "; ".join(
        f"the {name} differ"
        if name.endswith(" pixels")
        else "the PSF differs"
        if name == "psf"
        else f"{name} was {old.get(name)!r} and is now {new.get(name)!r}"
        for name in {**old, **new}
        if old.get(name) != new.get(name) and (name in old or name not in _ADDED)
    )
