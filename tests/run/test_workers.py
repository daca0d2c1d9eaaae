"""Real workers die, leave and join, and the result keeps its bits."""

import gc
import subprocess
import sys
import threading
import time
from dataclasses import replace

import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import daskrestore as dr
from daskrestore._base.progress import following
from daskrestore._solvers import loop
from daskrestore._tiles.dask import connection
from daskrestore._tiles.dask import worker as worker_script
from daskrestore._tiles.dask.executor import DaskExecutor

from .scene import PSF, assert_unbroken, observed, restore, resume, suspend, until, workers_in

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

# So that a worker's short life does not go on imports.
WARM_UP = """
import daskrestore, daskrestore._tiles.dask.executor, daskrestore._io.write.staging, numpy
daskrestore.deconvolve(numpy.ones((9, 9), "f4"), numpy.eye(3), iterations=2, client=False)
"""


@pytest.fixture
def start_cluster(tmp_path):
    """A user's cluster that a test may wreck."""
    started = []

    def start(workers, **keywords):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            local_directory=tmp_path / "workers",
            silence_logs=100,
            **keywords,
        )
        started.extend([cluster, Client(cluster, set_as_default=False, timeout=5)])
        return started[-1]

    yield start
    for each in reversed(started):
        each.close()


class Steps(list):
    """A callback that notes each step, and takes the action given for it when it first comes."""

    def __init__(self, actions):
        self.actions = actions

    def __call__(self, step):
        self.append((step.plane, step.iteration))
        self.actions.pop(self[-1], list)()


@pytest.mark.slow
def test_a_killed_worker_costs_only_the_steps_since_the_checkpoint(out, spill):
    steps = Steps({(1, 4): lambda: workers_in(spill)[0].kill()})
    result = restore(planes=2, out=out, workers=2, checkpoint_every=0, callback=steps)
    assert_unbroken(result.image, planes=2)
    assert 16 <= len(steps) <= 17
    assert len(result.history) == 16


@pytest.mark.slow
def test_killed_workers_without_an_output(spill):
    def kill_all():
        for worker in workers_in(spill):
            worker.kill()

    steps = Steps({(0, 3): lambda: workers_in(spill)[0].kill(), (0, 6): kill_all})
    assert_unbroken(restore(workers=2, callback=steps).image)
    assert steps.count((0, 1)) == 2  # the first loss brings the checkpoints forward


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_workers_killed_at_any_moment_of_a_round(start_cluster, spill, lazy):
    client, draws, timers = start_cluster(2), np.random.default_rng(int(lazy)), []

    def kill_soon():
        nanny = draws.choice(
            [n for n in client.cluster.workers.values() if n.worker_address in client.nthreads()]
        )
        timers.append(threading.Timer(draws.uniform(0, 0.1), psutil.Process(nanny.pid).kill))
        timers[-1].start()

    image = da.from_array(observed(), 20) if lazy else observed()
    steps = Steps({(0, 1): kill_soon, (0, 7): kill_soon})
    assert_unbroken(restore(image, client=client, iterations=14, callback=steps).image, iterations=14)
    assert len(steps) > 14
    gc.collect()
    until(lambda: not client.cluster.scheduler.tasks, 20)


@pytest.mark.slow
def test_workers_with_short_lives(start_cluster, out):
    client = start_cluster(2, lifetime=12, lifetime_stagger=3, lifetime_restart=True, preload=[WARM_UP])
    seen = set()

    def dawdle(step):
        seen.update(client.nthreads())
        time.sleep(2.0 * (len(seen) < 4))

    def replace_workers():
        """As a batch system would: on a slow machine a nanny can fail to start its worker again."""
        while not finished.wait(10):
            if not client.cluster.scheduler.running:
                client.cluster.scale(len(client.cluster.worker_spec) + 1)

    finished = threading.Event()
    threading.Thread(target=replace_workers, daemon=True).start()
    try:
        result = restore(client=client, out=out, iterations=30, callback=dawdle, time_limit=600)
    finally:
        finished.set()
    assert_unbroken(result.image, iterations=30)
    assert len(seen) >= 4


@pytest.mark.slow
def test_workers_join_an_empty_cluster_and_retire_at_no_cost(start_cluster):
    client, busy = start_cluster(0), []

    def grow():
        client.cluster.scale(3)
        client.wait_for_workers(3)
        time.sleep(1)

    def shrink():
        busy.extend(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        assert client.retire_workers(sorted(client.nthreads())[:1], close_workers=True)

    threading.Timer(0.5, client.cluster.scale, [1]).start()
    steps = Steps({(0, 2): grow, (0, 5): shrink})
    assert_unbroken(restore(client=client, callback=steps).image)
    assert len(steps) == 8
    assert len(busy) == 3
    assert min(busy) > 10


def test_a_time_limit_ends_the_wait_for_workers(start_cluster, out):
    assert restore(client=start_cluster(0), out=out, time_limit=0.3).stop is dr.Stop.TIME_LIMIT


@pytest.mark.slow
def test_a_frozen_worker_does_not_hold_up_a_run_that_is_told_to_stop(out, spill, monkeypatch):
    monkeypatch.setattr(connection, "_SILENT_SECONDS", 2)
    cancel = threading.Event()
    steps = Steps({(0, 3): lambda: (workers_in(spill)[0].suspend(), cancel.set())})
    stopped = restore(out=out, workers=2, checkpoint_every=0, callback=steps, cancel=cancel)
    assert stopped.stop is dr.Stop.INTERRUPTED
    result, first = resume(out)
    assert first == (0, 3)
    assert_unbroken(result.image)


@pytest.mark.slow
@pytest.mark.parametrize("planes", [0, 12])
def test_a_frozen_worker_ends_a_run_that_nothing_else_would(out, spill, monkeypatch, planes):
    def freeze(advance):
        monkeypatch.setattr(connection, "_DEAD_SECONDS", 2)
        workers_in(spill)[0].suspend()

    with following(freeze), pytest.raises(dr.ClusterError, match=r"has not answered.*--resume"):
        restore(out=out, workers=1, planes=planes)


def test_the_wait_for_a_first_worker_has_an_end(start_cluster, monkeypatch):
    monkeypatch.setattr(connection, "_EMPTY_SECONDS", 0.2)
    with pytest.raises(dr.ClusterError, match="has had no worker"):
        restore(scheduler=start_cluster(0).scheduler.address)


@pytest.mark.slow
def test_a_lost_scheduler_is_named_and_the_run_resumes(start_cluster, out):
    client = start_cluster(1)
    steps = Steps({(0, 3): client.cluster.close})
    with pytest.raises(dr.ClusterError, match=r"scheduler.*--resume"):
        restore(out=out, scheduler=client.scheduler.address, checkpoint_every=0, callback=steps)
    assert_unbroken(resume(out)[0].image)


@pytest.mark.slow
def test_a_worker_that_stays_out_of_memory_is_named(start_cluster, monkeypatch):
    monkeypatch.setattr(connection, "_PAUSED_SECONDS", 2)
    client = start_cluster(1)

    def fill(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-6

    with pytest.raises(dr.ClusterError, match="out of memory"):
        restore(client=client, iterations=1000, callback=Steps({(0, 2): lambda: client.run(fill)}))


@pytest.mark.slow
def test_a_run_beyond_memory_spills_on_its_own(out, spill):
    image, files = np.tile(observed(), (40, 33)), []
    keywords = {"iterations": 3, "tile": 400}
    result = restore(
        image, out=out, memory="500MB", callback=lambda _: files.extend(spill.rglob("[0-9]*")), **keywords
    )
    assert result.plan.executor == "local cluster"
    assert sum(file.name.isdigit() for file in files) > 10
    np.testing.assert_array_equal(result.image, restore(image, **keywords).image)


def test_a_run_goes_on_where_it_is_resumed_with_the_tiles_that_it_had(client, out):
    suspend(out, 2)
    suspend(out, 5, client=client, resume=True, tile=None, method="auto")
    result, first = resume(out, tile=None)
    assert first == (0, 6)
    assert_unbroken(result.image)


@pytest.mark.slow
@pytest.mark.parametrize("written", [False, True], ids=["kept", "written"])
@pytest.mark.parametrize("kind", ["dask", "persisted", "xarray", "path"])
def test_every_kind_of_input_on_a_users_cluster(client, tmp_path, kind, written):
    lazy = da.from_array(observed(), (17, 40))
    np.save(tmp_path / "in.npy", observed())
    image = {
        "dask": lambda: lazy,
        "persisted": lambda: client.persist(lazy + 0),
        "xarray": lambda: xr.DataArray(lazy, {"v": np.arange(50)}, ("v", "u"), attrs={"units": "Jy"}),
        "path": lambda: tmp_path / "in.npy",
    }[kind]()
    keywords = {"iterations": 1, "background": "auto"}
    result = restore(image, client=client, out=tmp_path / "out.zarr" if written else None, **keywords).image
    assert isinstance(result, da.Array if kind in ("dask", "persisted") else xr.DataArray)
    if kind == "xarray":
        assert (result.dims, result.attrs["units"], len(result.v)) == (("v", "u"), "Jy", 50)
    assert_unbroken(result.compute(), **keywords)


def test_the_result_stays_on_the_current_cluster(client):
    with client.as_current():
        result = restore(da.from_array(observed(), 30), iterations=1)
        assert result.plan.executor == "cluster"
        assert len(client.futures_of(result.image)) == result.plan.tiles
        assert_unbroken(result.image, iterations=1)


def test_an_error_on_a_worker_reaches_the_user(client):
    def fail(block):
        raise OSError("no tape")

    with pytest.raises(OSError, match="no tape"):
        dr.deconvolve(da.ones((40, 40), chunks=20).map_blocks(fail, dtype=float), PSF, client=client)


def test_a_worker_that_fails_as_its_parent_dies_still_removes_its_folder(tmp_path):
    folder = tmp_path / "spill"
    folder.mkdir()
    for number in range(2000):
        (folder / str(number)).touch()
    command = [sys.executable, "-P", worker_script.__file__, folder, "1", "1000000000", "0"]
    subprocess.run(command, input=b'["a message cut sho', capture_output=True, timeout=60, check=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:rl did not converge")
@pytest.mark.parametrize(
    ("keywords", "ahead"),
    [
        ({"method": "rl"}, True),
        ({"method": "rl", "tol": 1e-9}, False),
        ({"method": "rl-momentum"}, True),
        ({}, False),
    ],
    ids=["rl", "tol", "momentum", "lbfgs"],
)
def test_steps_that_need_no_sum_are_submitted_ahead(client, monkeypatch, keywords, ahead):
    events, submit = [], DaskExecutor.submit
    monkeypatch.setattr(loop, "_LEAD_SECONDS", 1000)
    monkeypatch.setattr(DaskExecutor, "submit", lambda *given: events.append("work") or submit(*given))
    there = restore(client=client, callback=lambda step: events.append("step"), **keywords)
    here = restore(client=False, **keywords)
    assert ("step step step step" in " ".join(events)) == ahead
    np.testing.assert_array_equal(there.image, here.image)
    assert [replace(each, seconds=0) for each in there.history] == [
        replace(each, seconds=0) for each in here.history
    ]


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"method": "rl"}, {"method": "auto", "prior": "multiscale"}])
def test_steps_under_way_survive_a_killed_worker_and_a_suspension(out, spill, monkeypatch, keywords):
    monkeypatch.setattr(loop, "_LEAD_SECONDS", 1000)
    keywords, cancel = keywords | {"iterations": 14}, threading.Event()
    steps = Steps({(0, 4): lambda: workers_in(spill)[0].kill(), (0, 9): cancel.set})
    stopped = restore(out=out, workers=2, checkpoint_every=0, callback=steps, cancel=cancel, **keywords)
    assert stopped.stop is dr.Stop.INTERRUPTED
    result, first = resume(out, **keywords)
    assert first == (0, 10)
    assert_unbroken(result.image, **keywords)
