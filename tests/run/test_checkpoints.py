"""Stopping and resuming in one process, and what becomes of checkpoints that are damaged or foreign."""

import re
import resource
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskrestore as dr
from daskrestore._io import store

from .scene import PSF, assert_unbroken, checkpoints, observed, restore, resume, suspend

pytestmark = pytest.mark.filterwarnings("ignore:The sky lies")

DAMAGE = {
    "deleted": Path.unlink,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}
damages = pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)


def test_resume_starts_afresh_and_cleans_up(out):
    result, first = resume(out, checkpoint_every=0)
    assert first == (0, 1)
    assert_unbroken(result.image)
    assert list(out.parent.iterdir()) == [out]


def test_an_unfinished_output_does_not_open(out):
    assert len(suspend(out)) == 2
    for path in (out, f"{out}.partial", f"{out}.partial/result"):
        with pytest.raises((FileNotFoundError, ValueError)):
            xr.open_zarr(path, consolidated=False)
        with pytest.raises(dr.InputError):
            dr.open_image(path)
    with pytest.raises(dr.InputError, match="--resume"):
        restore(out=out)


def test_the_shortest_time_limit_still_gets_somewhere(out):
    stops = [restore(out=out, resume=True, time_limit=0, planes=2, iterations=3) for _ in range(6)]
    assert [result.stop for result in stops] == [dr.Stop.TIME_LIMIT] * 5 + [dr.Stop.MAX_ITERATIONS]
    assert_unbroken(stops[-1].image, planes=2, iterations=3)
    assert [(entry.plane, entry.iteration) for entry in stops[-1].history] == [
        (plane, iteration) for plane in range(2) for iteration in (1, 2, 3)
    ]


@damages
@pytest.mark.parametrize("name", ["0.24.48", "manifest.json"])
def test_damage_falls_back_to_the_checkpoint_before(out, damage, name, recwarn):
    _, newer = suspend(out)
    damage(newer / name)
    result, first = resume(out)
    assert first == (0, 4)
    assert_unbroken(result.image)
    named = any(str(newer / name) in str(warning.message) for warning in recwarn)
    assert named or (name, damage) == ("manifest.json", Path.unlink)  # which is as if never committed


@damages
def test_damage_to_both_checkpoints_is_named(out, damage):
    files = [folder / "1.0.24" for folder in suspend(out)]
    for file in files:
        damage(file)
    with pytest.raises(dr.StorageError, match=".*".join(re.escape(str(file)) for file in files[::-1])):
        resume(out)
    assert not out.exists()
    assert_unbroken(restore(out=out, overwrite=True).image)


@pytest.mark.slow
@damages
def test_a_damaged_plane_of_the_unfinished_result_is_made_again(out, damage):
    suspend(out, plane=2, planes=3)
    damage(Path(f"{out}.partial/result/image/c/1/0/1"))
    with pytest.warns(dr.RestoreWarning, match="Plane 2 .* damaged"):
        result, first = resume(out, planes=3)
    assert first == (1, 1)
    assert_unbroken(result.image, planes=3)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"psf": PSF[::-1]}, "the PSF differs"),
        ({"image": observed() + (np.arange(61) == 60).astype(np.float32)}, "the image pixels differ"),
        ({"image": observed()[:-1]}, r"shape was \[50, 61\] and is now \[49, 61\]"),
        ({"mask": observed() > 290}, "mask was None"),
        ({"boundary": "zero"}, "boundary was 'unknown' and is now 'zero'"),
        ({"method": "rl"}, "method was 'lbfgs' and is now 'rl'"),
        ({"tile": 32}, "tile was"),
    ],
)
def test_another_run_is_refused_by_name(out, change, named):
    before = suspend(out)
    with pytest.raises(dr.InputError, match=named):
        resume(out, **change)
    assert checkpoints(out) == before
    assert resume(out)[1] == (0, 5)


@pytest.mark.slow
@pytest.mark.parametrize("finished", [False, True])
def test_a_psf_that_another_processor_has_rounded_otherwise_is_the_same(out, finished):
    psf = np.pad(dr.PSF.moffat(2, 4).array, 1)
    rounded_otherwise = psf + 1e-16 * psf.max() * np.random.default_rng(0).normal(size=psf.shape)
    how = {"iterations": 3, "out": out, "resume": True}
    dr.deconvolve(observed(), psf, time_limit=None if finished else 0, **how)
    with pytest.raises(dr.InputError, match="the PSF differs"):
        dr.deconvolve(observed(), psf + 1e-6 * psf.max(), **how)
    steps = []
    dr.deconvolve(observed(), rounded_otherwise, callback=steps.append, **how)
    assert [step.iteration for step in steps] == ([] if finished else [2, 3])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dr.report(out, image=observed(), psf=rounded_otherwise)


def test_a_simulated_field_is_the_same_with_a_psf_that_is_rounded_otherwise(out):
    psf = dr.PSF.moffat(2, 4).array
    dr.simulate(out, 32, psf=psf)
    written = store.stamp(str(out))
    dr.simulate(out, 32, psf=np.nextafter(psf, 1), resume=True)
    assert store.stamp(str(out)) == written
    with pytest.raises(dr.InputError, match="is not this field"):
        dr.simulate(out, 32, psf=psf**1.001, resume=True)


@pytest.mark.parametrize("finished", [False, True])
def test_a_run_along_other_axes_is_refused(out, finished):
    cube = np.random.default_rng(0).random((12, 12, 12), "f4")
    how = {"psf": "gaussian:2", "iterations": 2, "out": out, "resume": True}
    dr.deconvolve(cube, channel_axis=0, time_limit=None if finished else 0, threads=1, **how)
    with pytest.raises(dr.InputError, match=r"axes was \[1, 2\] and is now \[0, 1\]"):
        dr.deconvolve(cube, channel_axis=2, **how)


def test_a_checkpoint_whose_files_never_arrive_prunes_nothing(out, monkeypatch):
    write = store.write_bytes

    def lose_tiles(step):
        if step.iteration == 4:
            monkeypatch.setattr(
                store, "write_bytes", lambda path, *data: path.endswith(".24") or write(path, *data)
            )

    monkeypatch.setattr(store, "SETTLING_SECONDS", 0)
    with pytest.raises(dr.StorageError, match="never reached"):
        restore(out=out, checkpoint_every=0, callback=lose_tiles)
    monkeypatch.undo()
    result, first = resume(out)
    assert first == (0, 4)
    assert_unbroken(result.image)


def test_the_search_for_a_strength_heeds_the_time_limit_and_the_next_run_gets_past_it(out):
    how = {"image": observed()[:20, :24], "method": "auto", "prior": "tv", "iterations": 2}
    first, second, third = (restore(out=out, resume=True, time_limit=0, **how) for _ in range(3))
    assert [(run.stop, run.iterations) for run in (first, second)] == [
        (dr.Stop.TIME_LIMIT, n) for n in (0, 1)
    ]
    np.testing.assert_array_equal(third.image, restore(**how).image)


def test_a_newer_format_is_refused(out):
    manifest = suspend(out)[-1] / "manifest.json"
    manifest.write_bytes(manifest.read_bytes().replace(b'"format_version": 1', b'"format_version": 2', 1))
    with pytest.raises(dr.InputError, match=r"format version 2.*Upgrade"):
        resume(out)


def test_a_full_disk_leaves_the_last_checkpoint_whole(out):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(step):
        if step.iteration == 4:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))

    try:
        with pytest.raises(dr.StorageError, match=r"checkpoints.*disk is full"):
            restore(out=out, checkpoint_every=0, callback=fill)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(list(checkpoints(out)[0].parent.iterdir())) == 1
    result, first = resume(out)
    assert first == (0, 4)
    assert_unbroken(result.image)


def test_a_second_run_is_refused_and_harms_nothing(out):
    refused = []

    def intrude(step):
        with pytest.raises(dr.InputError, match="Another run") as refusal:
            restore(out=out, **{"resume" if step.iteration % 2 else "overwrite": True})
        refused.append(refusal)

    assert_unbroken(restore(out=out, checkpoint_every=0, callback=intrude).image)
    assert len(refused) == 8


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.fits", "out.npy", "out.tif"])
def test_a_finished_output_is_not_made_again(tmp_path, name):
    colour = np.moveaxis(observed(3), 0, -1)
    made = restore(colour, out=tmp_path / name, iterations=2)
    again, first = resume(tmp_path / name, image=colour, iterations=2)
    assert first is None
    assert (again.stop, again.history, again.chosen) == (made.stop, made.history, made.chosen)
    np.testing.assert_array_equal(again.image, restore(colour, iterations=2).image)
    with pytest.raises(dr.InputError, match=r"finished.*iterations was 2 and is now 3"):
        resume(tmp_path / name, image=colour, iterations=3)
    assert resume(tmp_path / name, image=colour, iterations=3, overwrite=True)[0].iterations == 3


def test_a_checkpoint_of_format_version_1_resumes(out):
    """The folder was written by the first release, and is never to be made again."""
    shutil.copytree(Path(__file__).with_name("version_1"), f"{out}.partial")
    problem = {
        "image": np.arange(80.0).reshape(8, 10) ** 2 % 17,
        "method": "rl",
        "iterations": 6,
        "tile": (8, 6),
    }
    result, first = resume(out, **problem)
    assert first == (0, 4)
    np.testing.assert_allclose(result.image, restore(**problem).image, rtol=1e-10)


def test_a_finished_plane_with_a_tile_in_the_wrong_place_is_made_again(out):
    suspend(out, plane=1, planes=2)
    tiles = out.with_name(f"{out.name}.partial") / "result/image/c/0/0"
    (tiles / "1").write_bytes((tiles / "0").read_bytes())
    with pytest.warns(dr.RestoreWarning, match="Plane 1.*not the one that belongs there"):
        assert_unbroken(resume(out, planes=2)[0].image, planes=2)
