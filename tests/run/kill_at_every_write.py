"""python -m tests.run.kill_at_every_write OUT [extras]: kill -9 a run before each of its changes to the disk.

Each run is a fork of this process, which spares it the imports. It replaces an older result.
"""

import itertools
import os
import shutil
import signal
import sys
import warnings
from pathlib import Path

import numpy as np

import daskrestore as dr

from .scene import restore

RUN = {"planes": 2, "iterations": 2, "tile": (50, 32), "method": "rl", "threads": 1, "checkpoint_every": 0}
EXTRAS = {"planes": 0, "tile": None, "extras": ("flags", "psf"), "samples": 2}


def survives(out, changes):
    """Whether a run ended before it had made so many changes."""
    if (child := os.fork()) == 0:
        counter = itertools.count()

        def audit(event, arguments):
            if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir") and next(counter) == changes:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(audit)
        restore(out=out, resume=True, overwrite=True, **RUN)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status == 0


def main(out):
    warnings.simplefilter("ignore", dr.RestoreWarning)
    os.fsync = lambda descriptor: None  # which a killed process cannot tell
    older, unbroken = out.parent / "older" / out.name, restore(**RUN)
    new = unbroken.image
    old = restore(out=older, **RUN | {"iterations": 1}).image.compute()
    for changes in itertools.count():
        (shutil.copytree if older.is_dir() else shutil.copy)(older, out)
        if survives(out, changes):
            break
        if out.exists():
            left = dr.open_image(out).values
            assert np.array_equal(left, old) or np.array_equal(left, new), changes
        resumed = restore(out=out, resume=True, overwrite=True, **RUN)
        np.testing.assert_array_equal(resumed.image, new, changes)
        for name, array in unbroken.extras.items():
            np.testing.assert_array_equal(resumed.extras[name], array, changes)
        assert set(out.parent.iterdir()) == {older.parent, out}, changes
        (shutil.rmtree if out.is_dir() else os.remove)(out)
    print(changes)


if __name__ == "__main__":
    RUN |= EXTRAS if sys.argv[2:] else {}
    main(Path(sys.argv[1]))
