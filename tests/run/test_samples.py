"""Samples have the scatter of true repeats, and do not depend on how the run is cut up or broken off."""

import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

import daskrestore as dr
from daskrestore._base.progress import following
from daskrestore._models.resampling import _counts

from .scene import workers_in
from .skies import IMAGE, SIGMA, SKY, noise, restore

FEW = {"samples": 3, "seed": 7, "iterations": 4, "extras": "residual"}


@pytest.fixture(scope="module")
def unbroken():
    return restore(**FEW)


def stopped(after, **keywords):
    """A run that is told to stop at the so manyth report from among its samples."""
    cancel, seen = threading.Event(), []

    def listen(advance):
        seen.extend([advance] * (advance.unit == "samples"))
        if len(seen) == after:
            cancel.set()

    with following(listen):
        return restore(cancel=cancel, **FEW | keywords)


def test_the_error_is_their_standard_deviation_in_any_unit(unbroken):
    samples = unbroken.extras["samples"]
    assert_array_equal(unbroken.image, restore(iterations=4).image)
    assert_allclose(unbroken.extras["error"], samples.std(0, ddof=1), 1e-3, 1e-3)
    assert_array_equal(restore(IMAGE * 2.0**-80, **FEW).extras["error"] * 2.0**80, unbroken.extras["error"])
    assert np.isnan(restore(**FEW | {"samples": 1}).extras["error"]).all()


def test_they_depend_on_the_seed_and_the_place_alone(unbroken):
    samples = unbroken.extras["samples"][:1]

    def first(**how):
        return restore(**FEW | {"samples": 1} | how).extras["samples"]

    assert_array_equal(first(), samples)
    assert_allclose(first(tile=(40, 96)), samples, atol=0.01)
    assert_allclose(first(tile=(72, 48), streaming=True), samples, atol=0.01)
    assert not np.allclose(first(seed=8), samples, atol=0.1)
    twins = first(image=np.stack([IMAGE, IMAGE]))
    assert not np.allclose(twins[:, 0], twins[:, 1], atol=0.1)


@pytest.mark.parametrize("correlation", [0, 1.0])
def test_with_no_blur_they_show_the_datas_own_noise(correlation):
    """The fit is then the data itself. Far parts of a large image come from other blocks of noise."""
    sigma = np.linspace(1, 3, 384) * np.ones((256, 1))
    image = sigma * noise(0, sigma.shape, correlation)
    how = {"method": "cgls", "iterations": 20, "sigma": sigma, "background": 1e-9, "samples": 1}
    result = dr.deconvolve(image, [[1.0]], **how)
    drawn, true = (result.extras["samples"][0] - result.image) / sigma, image / sigma
    for side in (1, 8):
        ours, theirs = (each.reshape(-1, side, 384 // side, side).sum((1, 3)).std() for each in (drawn, true))
        assert ours == pytest.approx(theirs, rel=0.35 if correlation and side == 1 else 0.1)
    part = dr.deconvolve(image, [[1.0]], region="190:,200:", **how)
    assert_allclose(part.extras["samples"], result.extras["samples"][:, 190:, 200:], atol=0.02)


def test_few_photons_are_drawn_as_poisson_counts():
    mean, normal = np.meshgrid([0, 0.05, 1, 7, 15.9, 16, 300], np.linspace(-4, 4, 41))
    assert_allclose(_counts((), mean, normal), stats.poisson.ppf(stats.norm.cdf(normal), mean), atol=0.75)


@pytest.mark.parametrize("after", [4, 6], ids=["between two", "within the second"])
def test_a_run_resumes_among_them(after, unbroken, out):
    assert (stopped(after, out=out).stop, out.exists()) == (dr.Stop.INTERRUPTED, False)
    result = restore(out=out, resume=True, callback=pytest.fail, **FEW)  # the fit is not made again
    assert (result.stop, result.iterations, result.sigma) == (unbroken.stop, 4, unbroken.sigma)
    for name, array in unbroken.extras.items():
        assert_array_equal(result.extras[name], array)


@pytest.mark.slow
def test_a_sample_that_was_damaged_meanwhile_is_made_again(unbroken, out):
    stopped(6, out=out)
    (first,) = (path for path in out.parent.glob("*.partial/result/samples/**/*") if path.is_file())
    first.write_bytes(first.read_bytes()[:-9])
    with pytest.warns(dr.RestoreWarning, match="is damaged"):
        assert_array_equal(restore(out=out, resume=True, **FEW).extras["samples"], unbroken.extras["samples"])


def test_in_memory_those_that_a_stop_leaves_out_are_nan(unbroken):
    result = stopped(9)
    assert result.stop is dr.Stop.INTERRUPTED
    assert_array_equal(result.extras["samples"][:2], unbroken.extras["samples"][:2])
    assert np.isnan(result.extras["samples"][2]).all()
    assert_allclose(result.extras["error"], result.extras["samples"][:2].std(0, ddof=1), 1e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", [{}, {"streaming": True, "tile": 48}, {"image": np.stack([IMAGE] * 4), "threads": 2}], ids=list
)
def test_the_shortest_time_limit_gets_to_the_end(how, out):
    how = FEW | {"extras": ("flags", "psf")} | how
    results = (restore(out=out, resume=True, time_limit=0, **how) for _ in range(200))
    result, expected = next(each for each in results if each.image is not None), restore(**how)
    assert result.poor_fit == expected.poor_fit
    for name, array in expected.extras.items():
        assert_array_equal(result.extras[name], array)


@pytest.mark.slow
def test_they_outlive_a_worker(spill):
    seen, how = [], FEW | {"tile": 48}

    def listen(advance):
        seen.append(advance.note)
        if seen.count("sample 2 of 3") == 2 and advance.note == "sample 2 of 3":
            workers_in(spill)[0].kill()

    with following(listen):
        result = restore(workers=2, checkpoint_every=0, **how)
    assert sum(note.startswith("iteration 1 ") for note in seen) == 1
    for name, array in restore(**how).extras.items():
        assert_array_equal(result.extras[name], array)


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"streaming": True}], ids=str)
def test_memory_does_not_grow_with_their_number(how, tmp_path):
    image, peaks = np.tile(IMAGE, (8, 6)), []
    for samples in (3, 3, 12):
        tracemalloc.start()
        restore(image, samples=samples, iterations=2, out=tmp_path / "out.zarr", overwrite=True, **how)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 3 * image.nbytes


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "gain"), [(0, None), (0, 1), (1.0, None)])
def test_aperture_fluxes_scatter_as_over_true_repeats(correlation, gain):
    field = dr.simulate(shape=256, noise=0, poisson=False)
    mean, (y, x) = np.maximum(field.image.values, 0), np.indices((256, 256))
    peaks = np.argwhere((mean == ndimage.maximum_filter(mean, 9)) & (mean > 2 * SIGMA))
    apertures = np.array([np.hypot(y - p, x - q) < 5 for p, q in peaks], float)

    def restored(seed, **how):
        image = SKY + mean + np.sqrt(SIGMA**2 + mean) * noise(seed, mean.shape, correlation)
        return dr.deconvolve(np.float32(image), field.psf, gain=gain, **how)

    repeats = [restored(seed).image for seed in range(1, 17)]
    samples = restored(0, samples=16).extras["samples"]
    ours, theirs = (np.tensordot(each, apertures, ((1, 2), (1, 2))).std(0) for each in (samples, repeats))
    assert np.median(ours / theirs) == pytest.approx(1, abs=0.3)
