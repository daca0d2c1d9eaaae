"""A run whose result is a table: each piece gives some rows, which wait in memory or in the output's workspace."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._base.boxes import Box
from .._base.errors import StorageError
from .._base.urls import without_secrets
from .._io import store, workspace
from .._io.formats import table as tables
from .._io.source import box_in_image, plane_indices
from .._io.write.output import Output
from .._io.write.table_output import TableOutput
from .._models.sources.rows import ROW
from .._tiles import Layout
from .._tiles.transfer import checksum
from .destination import Delivery, Destination, ResultForm
from .job import Job
from .options import RunOptions
from .planner import Plan
from .receipts import Receipts, check, place_of
from .source_table import SourceTable

_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class TableForm(ResultForm):
    layout: SourceTable
    is_all_or_nothing = True  # a part of a list would pass for all of it

    def output(self, job: Job, options: RunOptions, dtype: np.dtype[Any]) -> Output:
        assert options.out is not None
        inputs = [*job.inputs.values(), *job.files]
        output = TableOutput(options.out, overwrite=options.overwrite, resume=options.resume, inputs=inputs)
        tables.check(self.layout.labels, output.path)
        return output

    def in_memory(self, job: Job, plan: Plan, stays: bool) -> Destination:
        held: dict[str, bytes] = {}
        return _GatheredRows(self.layout, job, plan, held.__setitem__, held.__getitem__, None)

    def staged(self, job: Job, plan: Plan, output: Output, receipts: Receipts) -> Destination:
        folder = store.join(output.workspace, workspace.RESULT)
        rows = _GatheredRows(
            self.layout, job, plan, partial(_write, folder), partial(_read, folder), output, receipts
        )
        rows.read_staged = partial(_verify, folder, receipts)
        return rows

    def stored(self, job: Job, output: Output) -> dict[str, Any]:
        return {"table": tables.read(output.path)}


@dataclass
class _GatheredRows(Destination):
    layout: SourceTable
    job: Job
    plan: Plan
    keep: Callable[[str, bytes], None]
    fetch: Callable[[str], bytes]
    output: Output | None
    receipts: Receipts = field(default_factory=dict)

    def receive(self, part: Delivery) -> None:
        assert part.pixels is not None
        self.keep(_name(part.box), part.pixels.tobytes())
        self.receipts[_name(part.box)] = checksum(part.pixels)

    def finish(self, provenance: dict[str, Any]) -> dict[str, Any]:
        boxes = list(Layout.regular(self.plan.shape, self.plan.tile).boxes())
        by_plane = {
            index: [np.frombuffer(self.fetch(_name(box_in_image(box, index))), ROW) for box in boxes]
            for index in plane_indices(self.job.image.shape, self.job.axes)
        }
        table = self.layout.table(by_plane, without_secrets(provenance))
        if self.output:
            self.output.commit_file(partial(tables.write, table=table, path=self.output.path))
        return {"table": table}


def _name(box: Box) -> str:
    return place_of("rows", box)


def _sum(raw: bytes) -> bytes:
    return checksum(np.frombuffer(raw, np.uint8)).to_bytes(_CHECKSUM_BYTES, "little")


def _write(folder: str, name: str, raw: bytes) -> None:
    store.write_bytes(store.join(folder, name), _sum(raw), raw)


def _read(folder: str, name: str) -> bytes:
    if not store.exists(path := store.join(folder, name)):
        raise StorageError(f"{path} is missing.")
    stored = store.read_bytes(path)
    if _sum(raw := stored[_CHECKSUM_BYTES:]) != stored[:_CHECKSUM_BYTES]:
        raise StorageError(f"{path} does not match its checksum.")
    return raw


def _verify(folder: str, receipts: Receipts, box: Box) -> None:
    check(receipts, "rows", box, np.frombuffer(_read(folder, _name(box)), np.uint8))
