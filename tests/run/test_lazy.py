"""A restoration as one step of a user's own Dask program: lazily, or from within a task."""

import warnings
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from distributed import Client, get_client
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.data import coffee

import daskrestore as dr
from daskrestore._run import lazy

from .skies import ALL, IMAGE, PSF, restore, with_dip

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

BRIEF = {"method": "rl", "iterations": 2}
deblur = partial(dr.deconvolve, psf=PSF, **BRIEF)


@pytest.fixture
def solved(monkeypatch):
    """The boxes of the pieces that have been solved in this process."""
    boxes, solve = [], lazy.solve_piece

    def noted(work, sent, cancel):
        boxes.append(sent[0].written)
        return solve(work, sent, cancel)

    monkeypatch.setattr(lazy, "solve_piece", noted)
    return boxes


def assert_same(result, streamed, **how):
    assert result.stop is dr.Stop.LAZY
    arrays, expected = ({"image": each.image, **each.extras} for each in (result, streamed))
    assert dask.is_dask_collection(result.image)
    assert arrays.keys() == expected.keys()
    for name, array in zip(arrays, dask.compute(*arrays.values(), **how), strict=True):
        assert array.dtype == arrays[name].dtype
        np.testing.assert_array_equal(array, expected[name], strict=True)


def test_a_slice_solves_only_its_pieces(solved):
    image = deblur(IMAGE, tile=32, lazy=True).image
    assert (image.chunks, solved) == (((32, 32, 8), (32, 32, 32)), [])
    part = (image + 1)[40:50, 30:40].compute()
    assert sorted(solved, key=str) == [np.s_[32:64, 0:32], np.s_[32:64, 32:64]]
    np.testing.assert_array_equal(part, deblur(IMAGE, tile=32, streaming=True).image[40:50, 30:40] + 1)


def test_the_choices_compute_each_chunk_of_the_input_once(solved):
    denoised = dr.denoise(IMAGE, "wavelet", tile=48, lazy=True).image
    assert not solved
    dr.deconvolve(denoised, PSF, lazy=True)
    assert len(solved) == denoised.npartitions


def test_one_solution_serves_every_extra(solved):
    asked = {"tile": (72, 48), "extras": ALL, "samples": 2}
    result, streamed = restore(lazy=True, **asked), restore(streaming=True, **asked)
    assert (result._repr_png_(), solved) == (None, [])
    assert_same(result, streamed)
    assert len(solved) == 2
    assert result.chosen.keys() >= {"sigma", "strength"}
    assert all(streamed.chosen[name] == value for name, value in result.chosen.items() if name != "psf")


@settings(max_examples=5)
@given(st.tuples(*[st.integers(5, 50)] * 2), st.integers(20, 60), st.sampled_from([None, np.s_[7:61, 30:]]))
def test_any_chunks_give_the_streamed_bits(chunks, tile, region):
    cube, mask = np.stack([IMAGE, 2 * IMAGE])[..., :70], IMAGE[:, :70] > 500
    asked = {"tile": tile, "region": region}
    result = deblur(da.from_array(cube, (1, *chunks)), mask=da.from_array(mask, 33), lazy=True, **asked)
    assert_same(result, deblur(cube, mask=mask, streaming=True, **asked))


def test_upstream_chunks_are_computed_in_the_users_graph_and_only_if_needed():
    calls = []
    source = da.from_array(np.tile(IMAGE, (1, 8)), 96).map_blocks(
        lambda block, block_id: calls.append(block_id) or block, meta=IMAGE[:0]
    )
    image = deblur(source, tile=96, lazy=True).image
    calls.clear()
    image[:, :10].compute()
    assert sorted(calls) == [(0, 0), (0, 1)]


def test_labels_stay_and_a_buffer_may_be_reused():
    buffer = IMAGE.copy()
    labelled = xr.DataArray(buffer, {"x": 2.0 * np.arange(96)}, ("y", "x"), "flux", {"units": "Jy"})
    expected = dr.denoise(labelled, "wavelet", streaming=True, tile=48).image
    image = dr.denoise(labelled, "wavelet", lazy=True, tile=48).image
    buffer[:] = 0
    assert image.chunks == ((48, 24), (48, 48))
    xr.testing.assert_identical(image.compute(), expected)


def test_joined_colours_with_opacity():
    picture = np.dstack([coffee()[100:148, 200:264], np.full((48, 64), 255, "u1")])
    asked = {"method": "nonlocal", "sigma": 5, "options": {"colour": True}, "tile": (48, 32)}
    assert_same(dr.denoise(picture, lazy=True, **asked), dr.denoise(picture, streaming=True, **asked))


def test_on_a_cluster(client, tmp_path):
    fits.writeto(path := tmp_path / "frame.fits", IMAGE)
    streamed = deblur(IMAGE, tile=48, streaming=True)
    for image in (IMAGE, path, client.persist(da.from_array(IMAGE, 40))):
        assert_same(deblur(image, tile=48, lazy=True, client=client), streamed, scheduler=client)


@pytest.mark.slow
def test_the_default_and_a_coadd(client):
    asked = {"tile": (72, 48), "upsample": 2}
    assert_same(
        dr.deconvolve(IMAGE, PSF, lazy=True, **asked), dr.deconvolve(IMAGE, PSF, streaming=True, **asked)
    )
    night = dr.simulate(shape=64, exposures=2)
    for prior in ("sky", "none"):
        coadd = partial(
            dr.coadd, night["exposures"], night["psfs"], prior=prior, extras="stack", tile=(128, 64)
        )
        result, streamed = coadd(lazy=True), coadd()
        assert_same(result, streamed, scheduler=client)
        assert result.image.attrs == streamed.image.attrs
        assert list(result.exposures["scale"]) == list(streamed.exposures["scale"])
        assert np.isnan(result.exposures["rejected"]).all()


@pytest.mark.slow
def test_a_poor_fit_is_told_when_its_piece_is_solved(client):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        image = dr.deconvolve(with_dip(IMAGE), PSF, prior="sky", nonnegative=True, lazy=True).image
    for scheduler in ("threads", client):
        with pytest.warns(dr.RestoreWarning, match="In the tile 0:72,0:96: The model does not fit"):
            image.compute(scheduler=scheduler)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"out": "out.zarr"}, "takes no out"),
        ({"workers": 2}, "Start a Client"),
        ({"streaming": False}, "Leave streaming out"),
        ({"method": "lbfgs"}, "cannot be lazy. These can"),
        ({"hdu": "all"}, "a call for each extension"),
    ],
)
def test_what_cannot_be_lazy_is_refused(keywords, words):
    with pytest.raises(dr.InputError, match=words):
        deblur(IMAGE, lazy=True, **keywords)


def in_a_task(image, with_client=False, **keywords):
    client = get_client()  # the worker now has one, as after any task that has called `compute`
    result = deblur(image, **keywords | ({"client": client} if with_client else {}))
    return np.asarray(result.image), result.plan.executor, result.plan.threads


def test_a_call_within_a_task_needs_no_other_thread():
    whole, streamed = deblur(IMAGE).image, deblur(IMAGE, tile=48, streaming=True).image
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ) as client:

        def run(image, **keywords):
            return client.submit(lambda: in_a_task(image(), **keywords), pure=False).result(60)

        np.testing.assert_equal(run(lambda: IMAGE), (whole, "embedded", 1))
        np.testing.assert_equal(run(lambda: IMAGE, with_client=True), (whole, "cluster", 1))
        for chunked in (lambda: da.from_array(IMAGE, 40), lambda: da.from_array(IMAGE, 40).persist()):
            np.testing.assert_equal(run(chunked, tile=48, streaming=True), (streamed, "embedded", 1))
        blocks = da.from_array(IMAGE, -1).map_blocks(lambda block: deblur(block).image, meta=IMAGE[:0])
        np.testing.assert_array_equal(client.compute(blocks).result(60), whole)
