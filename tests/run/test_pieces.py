"""Many small planes run side by side, with the bits that they have in turn."""

import pickle
import threading

import dask.array as da
import numpy as np
import pytest

import daskrestore as dr
from daskrestore._base.progress import following
from daskrestore._run import tasks

from .scene import PSF, checkpoints, observed, restore, workers_in

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

CUBE = observed(6)
QUICK = {"iterations": 3, "tile": None}


def assert_same(result, expected):
    def figures(run):
        return [(s.plane, s.iteration, s.objective, s.products) for s in run.history]

    assert (result.plan.side_by_side, expected.plan.side_by_side) == (True, False)
    np.testing.assert_array_equal(np.asarray(result.image), expected.image)
    assert (figures(result), result.stop) == (figures(expected), expected.stop)
    assert result.chosen.get("sigma") == expected.chosen.get("sigma")


@pytest.fixture(params=["threads", "workers"])
def place(request):
    return {"client": request.getfixturevalue("client")} if request.param == "workers" else {"threads": 2}


@pytest.mark.parametrize("written", [False, True], ids=["kept", "written"])
def test_a_cube_with_maps_for_each_plane_and_for_all(place, out, written):
    cube = np.moveaxis(CUBE, 0, 1)
    how = {"channel_axis": 1, "mask": CUBE[0] > 290, "variance": 1 + cube, "background": cube[:, :1] / 9}
    result = restore(cube, out=out if written else None, **how, **place, iterations=3)
    assert_same(result, restore(cube, **how, threads=1, iterations=3))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["file", "dask"])
def test_every_verb_and_kind_of_input_on_workers(client, tmp_path, kind):
    np.save(tmp_path / "in.npy", CUBE)
    image = tmp_path / "in.npy" if kind == "file" else da.from_array(CUBE, (2, 30, 30))
    dr.encode(CUBE, tmp_path / "archive.zarr", block=16)
    for call in (
        lambda **place: dr.deconvolve(image, PSF, background="auto", **place),
        lambda **place: dr.denoise(image, ndim=2, **place),
        lambda **place: dr.decode(tmp_path / "archive.zarr", iterations=2, **place),
    ):
        assert_same(call(client=client), call(threads=1))


def test_a_plane_is_one_task_that_carries_only_its_own_pixels(client, monkeypatch):
    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    sizes, pack = [], tasks.Parcel.for_piece
    monkeypatch.setattr(
        tasks.Parcel,
        "for_piece",
        lambda *given: sizes.append(len(pickle.dumps(pack(*given)))) or pack(*given),
    )
    cube, before = observed(12), executed()
    restore(cube, client=client, **QUICK)
    counts = [count - before[worker] for worker, count in executed().items()]
    assert (sum(counts), min(counts) > 0) == (12, True)
    assert max(sizes) < 2 * cube[0].nbytes


def test_finished_planes_are_the_checkpoint(place, out):
    cancel, advances = threading.Event(), []
    with following(lambda advance: advance.done == 1 and cancel.set()):
        stopped = restore(CUBE, out=out, cancel=cancel, **QUICK, **place)
    assert (stopped.stop, len(checkpoints(out))) == (dr.Stop.INTERRUPTED, 1)
    finished = len({step.plane for step in stopped.history})
    with following(advances.append):
        result = restore(CUBE, out=out, resume=True, threads=2, **QUICK)
    assert [advance.done for advance in advances] == list(range(finished + 1, 7))
    assert_same(result, restore(CUBE, threads=1, **QUICK))


def test_planes_that_ended_out_of_order_resume_in_turn(out, monkeypatch):
    solve, cancel, steps = tasks.solve_piece, threading.Event(), []

    def hold_back_the_first(work, task, cancel, **_):
        return cancel.wait(100) and None if task[0].number == 0 else solve(work, task, cancel)

    monkeypatch.setattr(tasks, "solve_piece", hold_back_the_first)
    with following(lambda advance: advance.done == 5 and cancel.set()):
        restore(CUBE, out=out, cancel=cancel, threads=2, **QUICK)
    result = restore(CUBE, out=out, resume=True, callback=steps.append, **QUICK)
    assert {step.plane for step in steps} == {0}
    np.testing.assert_array_equal(result.image, restore(CUBE, threads=1, **QUICK).image)


def test_no_time_still_gets_somewhere(out):
    how = {"threads": 2, **QUICK}
    assert restore(CUBE, out=out, time_limit=0, **how).iterations == 1
    assert_same(restore(CUBE, out=out, resume=True, **how), restore(CUBE, threads=1, **QUICK))
    kept = restore(CUBE, time_limit=0.2, **how | {"iterations": 10**6, "method": "rl"})
    assert (kept.stop, {step.plane for step in kept.history}) == (dr.Stop.TIME_LIMIT, set(range(6)))
    assert np.isfinite(kept.image).all()


def test_a_planes_warning_reaches_the_user(place):
    with pytest.warns(dr.RestoreWarning, match="Plane 4 has no good pixel"):
        restore(np.where(np.arange(6)[:, None, None] == 4, np.nan, CUBE), **QUICK, **place)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_own_planes(out, spill):
    cube, advances = observed(12), []

    def kill_one(advance):
        advances.append(advance.done)
        if advance.done == 2:
            workers_in(spill)[0].kill()

    with following(kill_one):
        result = restore(cube, out=out, workers=2, **QUICK)
    assert advances == list(range(1, 13))
    assert_same(result, restore(cube, threads=1, **QUICK))
