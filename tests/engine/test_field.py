import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskrestore import _engine as en
from daskrestore._engine import Embedded, Layout, evaluate, gather, load
from daskrestore._engine.cluster import Cluster
from daskrestore._engine.stages import ancestry, schedule
from daskrestore._engine.window import Reach, exchange
from tests.strategies import layouts, seeds, shapes


def expression(m, a, b):
    c = m.maximum(a * 2.5 - b, 0.25) / (1 + abs(b))
    return m.where(a < b, m.sqrt(c), m.minimum(c, a * a)) - (3 - a) * (b >= 0.5)


@given(st.data(), shapes(), seeds, st.sampled_from([np.float32, np.float64]))
def test_pointwise_work_has_numpys_bits(data, shape, seed, dtype):
    a, b = np.random.default_rng(seed).normal(size=(2, *shape)).astype(dtype)
    executor, layout = Embedded(), data.draw(layouts(shape))
    fields = [load(executor, array, layout, dtype) for array in (a, b)]
    np.testing.assert_array_equal(gather(expression(en, *fields)), expression(np, a, b))


@pytest.mark.parametrize("name", ["log", "log1p", "exp"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_transcendental_functions_match_numpy(name, dtype):
    a = np.concatenate([np.geomspace(1e-30, 60, 3000), -np.linspace(0, 1.5, 100), [np.inf, np.nan, 1e-42]])
    a = a.astype(dtype)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(a)
    result = gather(getattr(en, name)(load(Embedded(), a, Layout.regular(a.shape), dtype)))
    np.testing.assert_allclose(result, expected, rtol=4 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny)


@given(st.data(), shapes(), seeds)
def test_reductions_are_taken_in_double_precision(data, shape, seed):
    a, b = np.random.default_rng(seed).normal(size=(2, *shape)).astype(np.float32)
    executor, layout = Embedded(), data.draw(layouts(shape))
    x, y = (load(executor, array, layout, np.float32) for array in (a, b))
    a, b = a.astype(float), b.astype(float)
    np.testing.assert_allclose(
        evaluate(en.total(x), en.dot(x, y), en.norm(y), en.largest(x), en.smallest(y), 7.0),
        [a.sum(), (a * b).sum(), np.linalg.norm(b), a.max(), b.min(), 7.0],
        atol=1e-11,
    )


def test_nan_is_never_hidden():
    a = np.array([1.0, np.nan, 3.0])
    x = load(Embedded(), a, Layout.regular((3,), (2,)), float)
    assert np.isnan(evaluate(en.largest(x), en.smallest(x), en.total(en.maximum(x, 0)))).all()
    assert gather(en.where(en.isfinite(x), x, 0)).tolist() == [1, 0, 3]


def test_the_number_of_threads_changes_no_bit():
    a = np.random.default_rng(0).normal(size=(1500, 1000))
    fields = [load(Embedded(cores), a, Layout.regular(a.shape), float) for cores in (1, 3)]
    assert float(en.dot(fields[0], fields[0] + 1)) == float(en.dot(fields[1], fields[1] + 1))


def shifted(box, window):
    return window.read(en.grow(box, [3] * len(box), [-3] * len(box)))


@given(
    st.data(),
    shapes(),
    st.sampled_from([("zero", "constant"), ("reflect", "symmetric"), ("periodic", "wrap")]),
)
def test_halos_match_numpys_padding(data, shape, modes):
    a = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    x = load(Embedded(), a, data.draw(layouts(shape)), float)
    result = gather(en.map_tiles(shifted, en.halo(x, [3] * a.ndim, [0] * a.ndim, modes[0])))
    np.testing.assert_array_equal(result, np.pad(a, (3, 0), modes[1])[tuple(map(slice, shape))])


def test_neighbours_are_sent_edges_only():
    plan = exchange(Reach(Layout.regular((300, 300), (100, 100)), ((2, 2), (2, 2))), packs=9)
    assert plan.neighbours[4] == plan.senders[4] == [0, 1, 2, 3, 5, 6, 7, 8]
    assert sorted(en.extent(strip) for strip in plan.strips[4][4]) == [(2, 100), (2, 100), (100, 2), (100, 2)]


def test_work_between_two_exchanges_is_one_stage_that_stores_only_what_is_named():
    x = load(Embedded(), np.ones((8, 8)), Layout.regular((8, 8), (4, 4)), float)
    x.executor.flush()
    y = en.map_tiles(shifted, en.halo(2 * x + 1, (3, 3))) * x - x
    wanted = [y.node, en.dot(y, y).node, en.total(y * x).node]
    first, second = schedule(wanted, ancestry(wanted))
    assert (len(first.steps), len(first.keeps)) == (1, 1)
    assert (len(second.steps), second.keeps, len(second.reports)) == (2, (y.node.serial,), 2)


def test_fields_of_different_tilings_do_not_mix():
    executor = Embedded()
    x, y = (load(executor, np.ones(6), Layout.regular((6,), (tile,)), float) for tile in (2, 3))
    with pytest.raises(ValueError, match="tiling"):
        x + y


def test_recycled_memory_is_never_shared():
    en.memory.allow_spare(1 << 24)
    view = en.memory.empty((512, 512), np.float32)[1:]
    assert not np.shares_memory(view, en.memory.empty((512, 512), np.float32))
    address = view.ctypes.data - 2048
    del view
    assert en.memory.empty((512, 512), np.float32).ctypes.data == address
    en.memory.allow_spare(-(1 << 24))


def smooth(box, window):
    rows = window.read(en.grow(box, (1, 0), (1, 0)))
    return (rows[:-2] + rows[2:]) / 2


def test_a_cluster_gives_the_same_bits_and_forgets_old_tasks(client):
    a = np.random.default_rng(0).normal(size=(40, 30))

    def relax(executor, watch=lambda: 0):
        x, norms, tasks = (
            en.generate(executor, a.__getitem__, Layout.regular(a.shape, (20, 15)), float),
            [],
            [],
        )
        for _ in range(40):
            x = en.map_tiles(smooth, en.halo(x, (1, 0), mode="reflect")) * 0.9 + x * 0.1
            norms.append(float(en.norm(x)))
            tasks.append(watch())
        return gather(x), norms, tasks

    expected, norms, _ = relax(Embedded())
    result, same_norms, tasks = relax(Cluster(client), lambda: len(client.cluster.scheduler.tasks))
    np.testing.assert_array_equal(result, expected)
    assert same_norms == norms
    assert max(tasks[30:]) <= 2 * max(tasks[:5])
