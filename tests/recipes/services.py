"""What the tests of real services share: processes that end with the test, and a problem with a known result."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import daskrestore as dr
from daskrestore._io import store
from daskrestore._io.read.inputs import read_provenance
from tests.conftest import require

RECIPES = Path(__file__).resolve().parents[2] / "cluster"
PATIENCE = 400  # seconds; only a broken test waits so long
LIMITS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "33554432"}


def environment(**more):
    """That of a user who has activated this Python, and has set no limits of their own."""
    inherited = {name: value for name, value in os.environ.items() if name not in LIMITS}
    return inherited | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"} | more


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, what, every=0.05):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(every)
    return found


@contextmanager
def started(*command, env=None, **keywords):
    """A process. On leaving, it and all that it has started are ended."""
    process = psutil.Popen(
        list(map(str, command)), env=env or environment(), stdin=subprocess.DEVNULL, text=True, **keywords
    )
    try:
        yield process
    finally:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            process.terminate()
            psutil.wait_procs([process], timeout=10)
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        if process.stdout:
            process.stdout.close()


def finished(*command, status=0, env=None, **keywords):
    """What a command prints, once it has ended with the status expected."""
    with started(*command, env=env, stdout=subprocess.PIPE, **keywords) as process:
        return ended(process, status)


def ended(process, status=0):
    printed = process.communicate(timeout=PATIENCE)[0]
    assert process.returncode == status, printed
    return printed


def with_keys(folder):
    """The environment of a user who has made keys, and has sourced their settings."""
    require(shutil.which("openssl"), "OpenSSL")
    finished(RECIPES / "tls.sh", folder)
    printed = finished("bash", "-c", 'source "$0" && env -0', folder / "env")
    return dict(entry.split("=", 1) for entry in printed.split("\0") if entry)


def outcomes(printed):
    return [json.loads(line) for line in printed.splitlines() if line.startswith("{")]


def assert_private_and_limited(processes):
    """Each Python process listens on loopback alone, and has the thread and allocator limits."""
    listeners = 0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if Path(process.exe()).name.startswith("python"):
                hosts = {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
                assert hosts <= {"127.0.0.1"}, process.cmdline()
                assert process.environ().items() >= LIMITS.items(), process.cmdline()
                listeners += bool(hosts)
    assert listeners


@dataclass
class Problem:
    """A run that takes some seconds on a cluster, and what it gives embedded."""

    image: str
    psf: str
    iterations: int

    def command(self, out, checkpoint_every=0.2):
        options = f"--method rl --iterations {self.iterations} --tile 48,64 --json"
        options += f" --checkpoint-every {checkpoint_every}"
        return ["deconvolve", self.image, str(out), "--psf", self.psf, *options.split()]

    def check(self, out, stopped=None):
        """The result has the embedded run's bits, and took over the steps of a run that was `stopped`."""
        embedded = dr.deconvolve(
            self.image, self.psf, method="rl", iterations=self.iterations, tile=(48, 64), client=False
        )
        np.testing.assert_array_equal(dr.open_image(out), embedded.image)
        assert not store.exists(f"{out}.partial")
        if stopped:
            assert 0 < stopped["iterations"] < self.iterations
            step = read_provenance(out)["history"][stopped["iterations"] - 1]
            assert step["seconds"] == stopped["seconds"]


def under_way(out, process=None):
    """Wait until a run has committed a checkpoint."""

    def checkpointed():
        assert process is None or process.poll() is None, "the run has ended"
        with suppress(OSError):  # the run is removing an old one
            return any(name.endswith(".json") for name in store.files(f"{out}.partial/checkpoints"))

    until(checkpointed, "a checkpoint")
