"""The command itself is signalled or killed, and is then run again."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import daskrestore as dr

from .scene import PSF, assert_unbroken, checkpoints, observed, restore, resume, until, workers_in

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

LONG = {"method": "rl", "iterations": 60}
SCRIPT = """
import signal, sys
from tests.run.scene import restore
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
restore(out=sys.argv[1] or None, workers=1, iterations=10**6, method="rl", callback=lambda _: print(flush=True))
"""


@pytest.fixture
def launch(tmp_path, out, spill):
    """Start the command, or other arguments to Python, in a process group of its own."""
    np.save(tmp_path / "in.npy", observed())
    np.save(tmp_path / "psf.npy", PSF)
    command = ["-m", "daskrestore", "deconvolve", tmp_path / "in.npy", out, "--psf", tmp_path / "psf.npy"]
    command += ["--method", "rl", "--iterations", "60", "--tile", "24", "--resume", "--checkpoint-every", "0"]
    started = []

    def start(*flags, instead=None):
        root = Path(__file__).parents[2]
        started.append(
            subprocess.Popen(
                [sys.executable, *(instead or command), *flags],
                cwd=root,
                env=os.environ | {"PYTHONPATH": str(root)},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def under_way(process, out):
    """Wait for a checkpoint that is this process's."""
    before = set(checkpoints(out))
    until(lambda: set(checkpoints(out)) - before or process.poll() is not None)
    assert process.poll() is None, process.communicate()[1]


def assert_stopped(process, out):
    complaints = process.communicate(timeout=120)[1]
    assert process.returncode == 75, complaints
    assert "--resume" in complaints
    assert "Traceback" not in complaints
    assert not out.exists()


def assert_resumes(out):
    result, first = resume(out, **LONG)
    assert first[1] > 1
    assert_unbroken(result.image, **LONG)


def test_a_signal_that_the_program_ignores_does_not_stop_the_run(out):
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        assert_unbroken(restore(out=out, callback=lambda _: signal.raise_signal(signal.SIGINT)).image)
    finally:
        signal.signal(signal.SIGINT, before)


def test_sigterm_checkpoints_and_gives_75(launch, out):
    under_way(process := launch(), out)
    process.terminate()
    assert_stopped(process, out)
    assert_resumes(out)


@pytest.mark.slow
@pytest.mark.parametrize("event", ["Ctrl-C", "end of job", "workers die too"])
def test_signals_to_a_run_on_workers(launch, out, spill, event):
    under_way(process := launch("--workers", "2"), out)
    if event == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
    else:
        for worker in workers_in(spill):
            worker.send_signal(signal.SIGTERM if event == "end of job" else signal.SIGKILL)
        process.terminate()
    assert_stopped(process, out)
    assert_resumes(out)


@pytest.fixture
def cluster(launch, tmp_path):
    """A scheduler, its one worker and its file."""
    file, loopback = (
        tmp_path / "scheduler.json",
        ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    )
    common = ["--scheduler-file", file, "--no-dashboard", *loopback]
    scheduler = launch(instead=["-m", "distributed.cli.dask_scheduler", "--port", "0", *common])
    worker = launch(instead=["-m", "distributed.cli.dask_worker", "--no-nanny", *common])
    until(file.exists)
    return scheduler, worker, file


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "logged"),
    [
        ("frozen scheduler", "The scheduler .* does not answer"),
        ("frozen worker", "The worker .* does not answer"),
        ("no worker left", "Lost the worker .*; 0 left"),
    ],
)
def test_sigterm_is_heeded_whatever_has_become_of_the_cluster(launch, out, cluster, event, logged):
    scheduler, worker, file = cluster
    under_way(process := launch("--scheduler", file, "--json"), out)
    under_way(process, out)
    if event == "no worker left":
        worker.kill()
    else:
        (scheduler if event == "frozen scheduler" else worker).send_signal(signal.SIGSTOP)
    time.sleep(2)
    process.terminate()
    printed, log = process.communicate(timeout=28)  # Kubernetes waits 30 s by default
    assert process.returncode == 75, log
    assert re.search(logged, log)
    assert "Traceback" not in log
    assert json.loads(printed)["iterations"] > 0
    assert_resumes(out)


@pytest.mark.slow
def test_sigterm_to_a_whole_cluster_gives_75(launch, out, cluster):
    scheduler, worker, file = cluster
    under_way(process := launch("--scheduler", file), out)
    for each in (worker, scheduler, process):
        each.terminate()
    assert_stopped(process, out)
    assert_resumes(out)


@pytest.mark.slow
def test_kill_9_at_random_moments_and_resume_on_other_workers(launch, out, spill):
    draws = np.random.default_rng(3)
    for flags in (["--workers", "2"], [], ["--workers", "3"], ["--workers", "1"]):
        under_way(process := launch(*flags), out)
        time.sleep(draws.uniform(0, 0.1))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert not out.exists()
        until(lambda: not workers_in(spill))
    assert launch().wait(120) == 0
    assert_unbroken(dr.open_image(out), **LONG)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "more"), [("out.zarr", []), ("out.fits", []), ("out.zarr", ["extras"])])
def test_kill_9_before_every_change_to_the_disk(launch, tmp_path, name, more):
    (tmp_path / "results").mkdir()
    process = launch(instead=["-m", "tests.run.kill_at_every_write", tmp_path / "results" / name, *more])
    changes, complaints = process.communicate(timeout=900)
    assert process.returncode == 0, complaints
    assert int(changes) > 50


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "written", "status"),
    [
        (signal.SIGTERM, True, 75),
        (signal.SIGINT, True, -signal.SIGINT),
        (signal.SIGKILL, False, -signal.SIGKILL),
    ],
)
def test_a_script_with_no_main_guard_is_signalled(launch, out, tmp_path, number, written, status):
    (tmp_path / "script.py").write_text(SCRIPT)
    process = launch(instead=[tmp_path / "script.py", out if written else ""])
    assert process.stdout.readline()
    assert len(psutil.Process(process.pid).children()) == 1
    process.send_signal(number)
    process.communicate(timeout=120)
    assert process.returncode == status
    assert len(checkpoints(out)) == written
