"""Write the files that pin a release: `python -m tests.released.record NAME`, with that release installed."""

import json
import shutil
import sys
import tempfile
import threading
from importlib import import_module
from pathlib import Path

import numpy as np

import daskrestore as dr


def calls_of(release):
    return import_module(f"{__package__}.calls_{release}")


def interrupt(call, folder, out, iteration, plane):
    cancel = threading.Event()

    def watch(step):
        if (step.plane, step.iteration) == (plane, iteration):
            cancel.set()

    assert call(folder, out=out, cancel=cancel, callback=watch).stop is dr.Stop.INTERRUPTED


def interrupt_between_pieces(call, folder, out):
    """The number of pieces that were done."""
    from daskrestore._base.progress import following

    cancel, done = threading.Event(), []
    with following(lambda advance: (done.append(advance.done), cancel.set())):
        assert call(folder, out=out, cancel=cancel).stop is dr.Stop.INTERRUPTED
    return done[-1]


def record(calls, folder):
    calls.write_inputs(folder)
    outcomes = {}
    for name, (call, after) in (calls.CALLS | {k: (v, None) for k, v in calls.IN_PIECES.items()}).items():
        result, out = call(folder), folder / f"{name}.zarr"
        if after is None:
            after = interrupt_between_pieces(call, folder, out)
        else:
            last = result.history[-1]
            interrupt(call, folder, out, after := after % last.iteration, last.plane)
        Path(f"{out}.partial/daskrestore.lock").write_text("")  # it names the host
        np.save(folder / f"{name}.result", np.asarray(result.image))
        outcomes[name] = {"after": after, "iterations": result.iterations, "stop": result.stop.name}
        outcomes[name]["method"] = result.method
    for name, call in calls.FINISHED.items():
        call(folder, out=folder / f"finished-{name}.zarr")
    (folder / "outcomes.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(calls_of(sys.argv[1]), Path(folder))
        shutil.make_archive(str(Path(__file__).with_name(sys.argv[1])), "xztar", folder)
