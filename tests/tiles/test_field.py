import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskrestore import _tiles
from daskrestore._base.boxes import extent, grow
from daskrestore._tiles import Layout, ThreadExecutor, compiler, evaluate, gather, load
from daskrestore._tiles.copying import read_block
from daskrestore._tiles.dask.executor import DaskExecutor
from daskrestore._tiles.stages import ancestry, schedule
from daskrestore._tiles.window import Halo, Window, exchange
from tests.strategies import layouts, seeds, shapes


def expression(m, a, b):
    c = m.maximum(a * 2.5 - b, 0.25) / (1 + abs(b))
    return m.where(a < b, m.sqrt(c), m.minimum(c, a * a)) - (3 - a) * (b >= 0.5)


@given(st.data(), shapes(), seeds, st.sampled_from([np.float32, np.float64]))
def test_pointwise_work_has_numpys_bits(data, shape, seed, dtype):
    a, b = np.random.default_rng(seed).normal(size=(2, *shape)).astype(dtype)
    executor, layout = ThreadExecutor(), data.draw(layouts(shape))
    fields = [load(executor, array, layout, dtype) for array in (a, b)]
    np.testing.assert_array_equal(gather(expression(_tiles, *fields)), expression(np, a, b))


@pytest.mark.parametrize("name", ["log", "log1p", "exp"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_transcendental_functions_match_numpy(name, dtype):
    a = np.concatenate([np.geomspace(1e-30, 60, 3000), -np.linspace(0, 1.5, 100), [np.inf, np.nan, 1e-42]])
    a = a.astype(dtype)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(a)
    result = gather(getattr(_tiles, name)(load(ThreadExecutor(), a, Layout.regular(a.shape), dtype)))
    np.testing.assert_allclose(result, expected, rtol=4 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny)


@given(st.data(), shapes(), seeds)
def test_reductions_are_taken_in_double_precision(data, shape, seed):
    a, b = np.random.default_rng(seed).normal(size=(2, *shape)).astype(np.float32)
    executor, layout = ThreadExecutor(), data.draw(layouts(shape))
    x, y = (load(executor, array, layout, np.float32) for array in (a, b))
    a, b = a.astype(float), b.astype(float)
    np.testing.assert_allclose(
        evaluate(
            _tiles.total(x), _tiles.dot(x, y), _tiles.norm(y), _tiles.largest(x), _tiles.smallest(y), 7.0
        ),
        [a.sum(), (a * b).sum(), np.linalg.norm(b), a.max(), b.min(), 7.0],
        atol=1e-11,
    )


@pytest.mark.parametrize("special", [[], [0, -0.0, 1e-42, 1e-310, np.inf, -np.inf, np.nan]])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_compiled_program_has_the_interpreters_bits(monkeypatch, dtype, special):
    a, b = np.random.default_rng(0).normal(size=(2, 3000)).astype(dtype)
    a[40 : 40 + len(special)] = b[500 : 500 + len(special)] = special
    executor, compiled = ThreadExecutor(), []

    def results(work):
        monkeypatch.setattr(compiler, "WORTH_COMPILING", work)
        x, y = (load(executor, array, Layout.regular(a.shape), dtype) for array in (a, b))
        fields = expression(_tiles, x, y), _tiles.log(abs(x)), _tiles.log(y), _tiles.full(x, 3)
        sums = evaluate(_tiles.total(fields[1]), _tiles.dot(fields[0], y), _tiles.largest(x * y))
        return np.concatenate([sums, *map(gather, fields)])

    monkeypatch.setattr(
        compiler, "_module", lambda *args, write=compiler._module: compiled.append(1) or write(*args)
    )
    compiler.loop_of.cache_clear()
    np.testing.assert_array_equal(results(np.inf), results(0))
    assert compiled


def test_nan_is_never_hidden():
    a = np.array([1.0, np.nan, 3.0])
    x = load(ThreadExecutor(), a, Layout.regular((3,), (2,)), float)
    assert np.isnan(evaluate(_tiles.largest(x), _tiles.smallest(x), _tiles.total(_tiles.maximum(x, 0)))).all()
    assert gather(_tiles.where(_tiles.isfinite(x), x, 0)).tolist() == [1, 0, 3]


def test_the_number_of_threads_changes_no_bit():
    a = np.random.default_rng(0).normal(size=(1500, 1000))
    fields = [load(ThreadExecutor(cores), a, Layout.regular(a.shape), float) for cores in (1, 3)]
    assert float(_tiles.dot(fields[0], fields[0] + 1)) == float(_tiles.dot(fields[1], fields[1] + 1))


def shifted(box, window):
    return window.read(grow(box, [3] * len(box), [-3] * len(box)))


@given(
    st.data(),
    shapes(),
    st.sampled_from([("zero", "constant"), ("reflect", "symmetric"), ("periodic", "wrap")]),
)
def test_halos_match_numpys_padding(data, shape, modes):
    a = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    x = load(ThreadExecutor(), a, data.draw(layouts(shape)), float)
    result = gather(_tiles.map_tiles(shifted, _tiles.halo(x, [3] * a.ndim, [0] * a.ndim, modes[0])))
    np.testing.assert_array_equal(result, np.pad(a, (3, 0), modes[1])[tuple(map(slice, shape))])


@given(st.data(), shapes(), st.sampled_from(["zero", "reflect", "periodic"]), st.sampled_from("BhfdFD"))
def test_a_kernel_and_python_read_any_box_as_numpy_pads_it(data, shape, mode, dtype):
    a = (np.arange(1, 1 + np.prod(shape)).reshape(shape) * (1 + 2j if dtype in "FD" else 1)).astype(dtype)
    window = Window(shape, mode, [(box, a[box]) for box in data.draw(layouts(shape)).boxes()])
    starts = [data.draw(st.integers(-9, n + 8)) for n in shape]
    box = tuple(slice(at, data.draw(st.integers(at + 1, n + 9))) for at, n in zip(starts, shape, strict=True))
    padded = np.pad(a, 9, {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}[mode])
    expected = padded[tuple(slice(span.start + 9, span.stop + 9) for span in box)]
    for target in (None, np.empty(expected.shape, "D"), np.empty(expected.shape, dtype, order="F")):
        np.testing.assert_array_equal(window.read(box, target), expected)
    corner = np.array([data.draw(st.integers(0, n - 1)) for n in extent(box)])
    out = np.full(extent(box) - corner, 127, dtype)
    read_block(
        window.parts(box), corner, np.array(out.shape), out.reshape(-1), np.array(out.strides) // a.itemsize
    )
    np.testing.assert_array_equal(out, expected[tuple(slice(at, None) for at in corner)])


@pytest.mark.parametrize("mode", ["zero", "reflect", "periodic"])
@pytest.mark.parametrize("box", [np.s_[2:2, 0:5], np.s_[-1:4, 5:5], np.s_[0:0, 0:0]], ids=str)
def test_an_empty_box_reads_as_an_empty_array(mode, box):
    assert Window((4, 5), mode, [(np.s_[0:4, 0:5], np.ones((4, 5)))]).read(box).shape == extent(box)


def test_neighbours_are_sent_edges_only():
    plan = exchange(Halo(Layout.regular((300, 300), (100, 100)), ((2, 2), (2, 2))), packs=9)
    assert plan.neighbours[4] == plan.senders[4] == [0, 1, 2, 3, 5, 6, 7, 8]
    assert sorted(extent(strip) for strip in plan.strips[4][4]) == [(2, 100), (2, 100), (100, 2), (100, 2)]


def test_work_between_two_exchanges_is_one_stage_that_stores_only_what_is_named():
    x = load(ThreadExecutor(), np.ones((8, 8)), Layout.regular((8, 8), (4, 4)), float)
    x.executor.flush()
    y = _tiles.map_tiles(shifted, _tiles.halo(2 * x + 1, (3, 3))) * x - x
    wanted = [y.node, _tiles.dot(y, y).node, _tiles.total(y * x).node]
    first, second = schedule(wanted, ancestry(wanted))
    assert (len(first.steps), len(first.keeps)) == (1, 1)
    assert (len(second.steps), second.keeps, len(second.reductions)) == (2, (y.node.serial,), 2)


@pytest.mark.parametrize("named", [False, True])
def test_pointwise_work_overwrites_a_fresh_result_only_if_nothing_else_needs_it(named):
    a, made = np.arange(1000.0), []
    x = load(ThreadExecutor(), a, Layout.regular(a.shape), float)
    y = _tiles.map_tiles(lambda box, pixels: made.append(2 * pixels) or made[0], x, fresh=True)
    first = y + 1
    second, squares = first * y, _tiles.dot(y, y)
    y = y if named else None
    assert float(squares) == 4 * a @ a
    np.testing.assert_array_equal([gather(first), gather(second)], [2 * a + 1, (2 * a + 1) * 2 * a])
    assert np.array_equal(made[0], 2 * a) == named


def test_fields_of_different_tilings_do_not_mix():
    executor = ThreadExecutor()
    x, y = (load(executor, np.ones(6), Layout.regular((6,), (tile,)), float) for tile in (2, 3))
    with pytest.raises(ValueError, match="tiling"):
        x + y


def test_recycled_memory_is_never_shared():
    _tiles.memory.allow_spare(1 << 24)
    view = _tiles.memory.empty((512, 512), np.float32)[1:]
    assert not np.shares_memory(view, _tiles.memory.empty((512, 512), np.float32))
    address = view.ctypes.data - 2048
    del view
    assert _tiles.memory.empty((512, 512), np.float32).ctypes.data == address
    _tiles.memory.allow_spare(-(1 << 24))


@pytest.mark.parametrize(("side", "kept"), [(1024, True), (4096, False)])
def test_a_thread_keeps_no_huge_work_array(side, kept):
    first, second = (_tiles.memory.tile_scratch((side, side), np.float32) for _ in range(2))
    assert np.shares_memory(first, second) == kept


@pytest.mark.parametrize("named", [False, True])
def test_consuming_frees_only_the_tiles_that_have_no_name(named):
    x = load(ThreadExecutor(1), np.ones(8), Layout.regular((8,), (2,)), float) * 2.0
    x.executor.flush()
    tiles, alive = [weakref.ref(tile) for tile in x.node.tiles], []

    def doubled(box, pixels):
        alive.append(sum(tile() is not None for tile in tiles))
        return 2 * pixels

    y, x = _tiles.map_tiles(doubled, x), x if named else None
    assert evaluate(_tiles.total(y), consuming=True) == [32]
    assert alive == ([4, 4, 4, 4] if named else [4, 3, 2, 1])
    assert not named or (gather(x) == 2).all()


def smooth(box, window):
    rows = window.read(grow(box, (1, 0), (1, 0)))
    return (rows[:-2] + rows[2:]) / 2


def test_a_cluster_gives_the_same_bits_and_forgets_old_tasks(client):
    a = np.random.default_rng(0).normal(size=(40, 30))

    def relax(executor, watch=lambda: 0):
        x, norms, tasks = (
            _tiles.generate(executor, a.__getitem__, Layout.regular(a.shape, (20, 15)), float),
            [],
            [],
        )
        for _ in range(40):
            x = _tiles.map_tiles(smooth, _tiles.halo(x, (1, 0), mode="reflect")) * 0.9 + x * 0.1
            norms.append(float(_tiles.norm(x)))
            tasks.append(watch())
        return gather(x), norms, tasks

    expected, norms, _ = relax(ThreadExecutor())
    result, same_norms, tasks = relax(DaskExecutor(client), lambda: len(client.cluster.scheduler.tasks))
    np.testing.assert_array_equal(result, expected)
    assert same_norms == norms
    assert max(tasks[30:]) <= 2 * max(tasks[:5])


def test_a_tile_that_neighbours_read_is_freed_after_the_last_of_them():
    x = load(ThreadExecutor(1), np.ones(8), Layout.regular((8,), (2,)), float) * 2.0
    x.executor.flush()
    tiles, alive = [weakref.ref(tile) for tile in x.node.tiles], []

    def shifted(box, window):
        alive.append(sum(tile() is not None for tile in tiles))
        return window.read(grow(box, [1], [-1]))

    x = _tiles.map_tiles(shifted, _tiles.halo(x, [1]))
    assert evaluate(_tiles.total(x), consuming=True) == [14]
    assert alive == [4, 4, 3, 2]


def test_the_pool_gives_up_a_size_that_is_out_of_use_before_it_grows():
    pool = _tiles.memory._Pool()
    pool.resize(1 << 20)
    odd = pool.take(5000)
    pool.give(odd)
    odd = weakref.ref(odd)
    for _ in range(_tiles.memory._OUT_OF_USE):
        pool.give(usual := pool.take(1000))
    assert odd() is not None
    pool.take(100_000)
    assert odd() is None
    assert pool.take(1000) is usual


@given(st.lists(st.tuples(*[st.integers(1, 20)] * 2, *[st.integers(0, 15)] * 2), min_size=1, max_size=2))
def test_a_crop_of_stretched_tiles_is_numpys_slice(axes):
    shape, tile, before, after = zip(*axes, strict=True)
    kept = Layout.regular(shape, tile)
    layout = kept.stretched(np.sum([shape, before, after], axis=0).tolist(), 2)
    x = np.random.default_rng(0).random(layout.shape)
    part = _tiles.crop(load(ThreadExecutor(1), x, layout, x.dtype), before, kept)
    np.testing.assert_array_equal(gather(part), x[tuple(map(slice, before, np.add(before, shape)))])
