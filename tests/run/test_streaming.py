"""A streamed run solves tile after tile, and comes out as the whole image would, to a small part of the noise."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from functools import cache, partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from skimage.data import coffee

import daskrestore as dr
from daskrestore._base.progress import following
from daskrestore._run import tasks

from .scene import PSF, checkpoints, observed, until

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

SIGMA = 5.0
SEEING = dr.PSF.gaussian(3.5)
QUICK = {"method": "rl", "iterations": 3, "tile": 24, "streaming": True}


@cache
def galaxy(shape=(160, 640)):
    """A field of stars under a galaxy that covers every seam, and peaks at 400 times the noise."""
    rng = np.random.default_rng(0)
    y, x = np.indices(shape) - np.divide(shape, 2)[:, None, None]
    truth = 400 * SIGMA * np.exp(-np.hypot(y / 35, x / 70))
    truth[tuple(rng.integers(0, shape, (300, 2)).T)] += 10 ** rng.uniform(1, 4, 300)
    image = fftconvolve(truth, SEEING.array, "same") + SIGMA * rng.standard_normal(shape)
    return image.astype(np.float32)


def quick(image=None, **keywords):
    return dr.deconvolve(observed() if image is None else image, PSF, **QUICK | keywords)


def choices(result):
    return [result.chosen.get(name) for name in ("method", "prior", "masked")]


def assert_alike(streamed, whole, sigma=SIGMA):
    assert (streamed.plan.streaming, whole.plan.streaming, streamed.plan.tiles > 1) == (True, False, True)
    assert np.abs(np.asarray(streamed.image) - whole.image).max() < 0.1 * sigma
    assert choices(streamed) == choices(whole)


@pytest.mark.parametrize(
    "keywords",
    [
        {"target_fwhm": 2},
        {"method": "rl", "iterations": 20},
        pytest.param({"boundary": "zero"}, marks=pytest.mark.slow),
        pytest.param({"boundary": "reflect", "add_residual": True}, marks=pytest.mark.slow),
        pytest.param({"background": "auto", "sigma": SIGMA, "saturation": 1500}, marks=pytest.mark.slow),
        pytest.param({"method": "rl-momentum", "iterations": 20}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_no_seam_shows_inside_a_giant_galaxy(keywords):
    streamed = dr.deconvolve(galaxy(), SEEING, streaming=True, tile=320, **keywords)
    assert_alike(streamed, dr.deconvolve(galaxy(), SEEING, **keywords))


@pytest.mark.slow
def test_a_varying_psf_and_holes():
    squares = np.sum((np.indices((15, 15)) - 7) ** 2, axis=0)
    grid = dr.PSF.grid(np.array([[0.5 ** (4 * squares / fwhm**2) for fwhm in (3, 3.5, 4)]] * 2))
    image = galaxy().copy()
    image[100:130, 300:350] = image[:, 77] = np.nan
    assert_alike(dr.deconvolve(image, grid, streaming=True, tile=320), dr.deconvolve(image, grid))


@pytest.mark.parametrize("method", ["wavelet", "tv", "nonlocal", "multiscale"])
def test_the_denoisers(method):
    image = galaxy((64, 640))
    assert_alike(dr.denoise(image, method, streaming=True, tile=320), dr.denoise(image, method))


def test_a_photograph_with_its_colours_joined():
    picture = coffee()[100:148] + SIGMA * np.random.default_rng(0).standard_normal((48, 600, 3), np.float32)
    streamed, whole = dr.denoise(picture, streaming=True, tile=300), dr.denoise(picture)
    assert_alike(streamed, whole)
    assert (streamed.colour, streamed.residual_norm) == (True, pytest.approx(whole.residual_norm))
    green = np.s_[10:40, 20:70, 1:2]
    np.testing.assert_allclose(dr.denoise(picture, region=green).image, whole.image[green], atol=0.1 * SIGMA)


@pytest.mark.slow
def test_matching_patches_magnifies_small_differences_but_shows_no_seam():
    picture = gaussian_filter(coffee()[100:180, :, 1].astype(np.float32), 1.5)
    picture += 2 * np.random.default_rng(0).standard_normal(picture.shape, np.float32)
    streamed, whole = (dr.deconvolve(picture, SEEING, streaming=each, tile=300) for each in (True, False))
    apart = (streamed.image - whole.image) / 2
    assert (streamed.prior, apart[:, 290:310].std() < 0.1, np.abs(apart).max() < 1) == (
        "nonlocal",
        True,
        True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("verb", [partial(dr.deconvolve, psf=dr.PSF.gaussian((4.7, 3, 3))), dr.denoise])
def test_a_stack(verb):
    rng, beads = np.random.default_rng(0), np.zeros((16, 32, 256))
    beads[tuple(rng.integers(0, beads.shape, (150, 3)).T)] = 4000
    stack = rng.poisson(gaussian_filter(beads, (2.2, 1.6, 1.6)) + 5).astype(np.float32)
    assert_alike(verb(stack, streaming=True, tile=128), verb(stack), sigma=5**0.5)


def test_an_automatic_run_streams_when_its_state_does_not_fit(caplog):
    caplog.set_level("INFO", "daskrestore")
    image = np.tile(galaxy(), (32, 8))

    def plan(**keywords):
        return dr.deconvolve(image, SEEING, dry_run=True, **keywords).plan

    assert (plan(memory="1GB").streaming, plan(memory="8GB").streaming) == (True, False)
    assert "so the run is streamed" in caplog.text
    assert "streamed" in str(plan(memory="1GB")).lower()
    assert not plan(memory="1GB", streaming=False).streaming
    assert not plan(memory="1GB", method="rl", iterations=3).streaming


@pytest.mark.parametrize(
    "keywords",
    [{"method": "lbfgs", "iterations": 3}, {"method": "rl"}, {"prior": "tv"}, {"boundary": "periodic"}],
    ids=str,
)
def test_a_method_that_needs_sums_is_refused_with_those_that_do_not(keywords):
    with pytest.raises(dr.InputError, match=r"cannot be streamed.*multiscale.*rl.* with iterations"):
        dr.deconvolve(galaxy((64, 640)), SEEING, streaming=True, **keywords)


def test_a_callback_is_refused():
    with pytest.raises(dr.InputError, match="callback"):
        quick(callback=print)


def test_tiles_without_data_take_no_step(monkeypatch):
    image, steps, solve = np.full((50, 400), np.nan, np.float32), [], tasks.restore
    image[:, :61] = observed()

    def counted(*given):
        solved = solve(*given)
        steps.append(solved.history[-1].iteration)
        return solved

    monkeypatch.setattr(tasks, "restore", counted)
    result = quick(image, tile=(50, 100), threads=1)
    assert (steps, result.chosen["masked"]) == ([3, 0, 0, 0], np.isnan(image).sum())
    assert np.isfinite(result.image).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["array", "file", "dask"])
def test_the_same_bits_on_threads_and_on_workers(client, tmp_path, out, kind):
    cube, mask = observed(2), observed() > 290
    np.save(tmp_path / "in.npy", cube)
    image = {"array": cube, "file": tmp_path / "in.npy", "dask": da.from_array(cube, (1, 30, 30))}[kind]
    expected = quick(cube, mask=mask, threads=1, tile=(50, 32))
    for place in ({"threads": 2}, {"client": client, "out": out}):
        result = quick(image, mask=mask, tile=(50, 32), **place)
        np.testing.assert_array_equal(np.asarray(result.image), expected.image)
        assert result.residual_norm == expected.residual_norm


def test_a_tile_is_one_task(client, out):
    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    assert quick(client=client, out=out).plan.tiles == executed() - before == 9


def interrupted(out, image=None, tiles=3):
    cancel = threading.Event()
    with following(lambda advance: advance.done == tiles and cancel.set()):
        stopped = quick(image, out=out, cancel=cancel, threads=1)
    assert (stopped.stop, stopped.image) == (dr.Stop.INTERRUPTED, None)


def test_finished_tiles_are_the_checkpoint(out):
    interrupted(out)
    assert [path.name for path in checkpoints(out)[-1].iterdir()] == ["manifest.json"]
    with following((advances := []).append):
        result = dr.deconvolve(observed(), PSF, method="rl", iterations=3, out=out, resume=True)
    assert (result.plan.streaming, advances[0].done > 3, advances[-1].done) == (True, True, 9)
    np.testing.assert_array_equal(result.image, quick().image)
    with following((advances := []).append):
        assert quick(out=out, resume=True).residual_norm == result.residual_norm
    assert not advances


def test_the_shortest_time_limit_gets_a_tile_done(out):
    runs = 1
    while (result := quick(out=out, resume=True, time_limit=0, tile=(50, 24))).image is None:
        runs += 1
        assert runs <= 3
    np.testing.assert_array_equal(result.image, quick(tile=(50, 24)).image)


def test_other_pixels_are_refused_before_and_after_the_end(out):
    changed = observed()
    changed[3, 3] += 1
    interrupted(out)
    with pytest.raises(dr.InputError, match="image pixels"):
        quick(changed, out=out, resume=True)
    quick(out=out, resume=True)
    with pytest.raises(dr.InputError, match=r"made otherwise.*image pixels"):
        quick(changed, out=out, resume=True)


def test_another_psf_is_refused_without_blaming_the_pixels(out):
    quick(out=out)
    with pytest.raises(dr.InputError, match=r"made otherwise: the PSF differs\. "):
        dr.deconvolve(observed(), np.ones((9, 9)), **QUICK, out=out, resume=True)


@pytest.mark.parametrize("is_misplaced", [False, True])
def test_a_damaged_tile_is_made_again(out, is_misplaced):
    interrupted(out)
    staged = out.with_name(f"{out.name}.partial") / "result"
    first, second, *_ = sorted(path for path in staged.rglob("*") if path.is_file())
    first.write_bytes(second.read_bytes() if is_misplaced else b"torn")
    with pytest.warns(dr.RestoreWarning, match="damaged"):
        result = quick(out=out, resume=True)
    np.testing.assert_array_equal(result.image, quick().image)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Tiles of")
def test_the_same_bits_after_kills_at_random_moments(tmp_path, out):
    """The whole process group is killed at some time after a tile is done, with workers and without."""
    np.save(image := tmp_path / "in.npy", galaxy((48, 3584)))
    command = [sys.executable, "-m", "daskrestore", "deconvolve", image, out, "--psf", "gaussian:3.5"]
    command += ["--streaming", "--tile", "256", "--resume", "--checkpoint-every", "0"]
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    for place, delay in zip(("--threads", "--workers"), np.random.default_rng(0).random(2), strict=True):
        before = checkpoints(out)
        with subprocess.Popen([*command, place, "2"], start_new_session=True, env=environment) as run:
            until(lambda before=before: checkpoints(out) != before)
            time.sleep(0.1 * delay)
            os.killpg(run.pid, signal.SIGKILL)
        assert not out.exists()
    log = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert re.search(r"Resuming at \d+ of 14 tiles", log)
    expected = dr.deconvolve(image, "gaussian:3.5", streaming=True, tile=256, threads=1)
    np.testing.assert_array_equal(dr.open_image(out).values, expected.image)


def test_a_map_that_lacks_one_named_axis_is_cut_as_the_image_is(tmp_path):
    rng = np.random.default_rng(0)
    image = xr.DataArray(rng.normal(10, 1, (2, 3, 20, 40)), dims=("t", "c", "y", "x"))
    mask = xr.DataArray(rng.random((3, 20, 40)) > 0.9, dims=("c", "y", "x"))
    restore = partial(dr.deconvolve, image, "gaussian:2", method="rl", iterations=2, mask=mask)
    expected, part = np.asarray(restore().image), np.s_[1:, 1:, 5:15, 10:30]
    np.testing.assert_allclose(restore(streaming=True, tile=20).image, expected, rtol=1e-3)
    np.testing.assert_allclose(restore(region=part, out=tmp_path / "a.zarr").image, expected[part], rtol=1e-3)
    assert restore(dry_run=True).estimate_time().seconds > 0
