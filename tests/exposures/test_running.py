"""`coadd` as a run: its files, its tiles, its workers, its stops, its command, its job and its report."""

import json
import pickle
import signal
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

import daskrestore as dr
from daskrestore._cli import main
from daskrestore._io.image import Image as LazyImage
from daskrestore._io.read.inputs import read_image
from daskrestore._io.read.on_demand import decoding_on_demand
from daskrestore._io.source import DerivedSource
from tests.known_exposures import Stars, header
from tests.recipes.services import until

NIGHT = "night/*.fits", "night/*.fits[psf]"
FLAGS = [NIGHT[0], "out.fits", "--psf", NIGHT[1]]


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exposures")
    assert (
        main(["simulate", str(folder), "--exposures", "3", "--shape", "128", "--sky", "50", "--quiet"]) == 0
    )
    return folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, night):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "night").symlink_to(night)
    return tmp_path


def stacked(out=None, **keywords):
    return dr.coadd(*NIGHT, out, prior="none", **keywords)


def test_a_simulated_set_is_what_its_headers_say(night):
    table, headers = stacked().exposures, [fits.getheader(path) for path in sorted(night.glob("*.fits"))]
    cards = {"scale": "SIMSCALE", "level": "SIMLEVEL", "shift_y": "SIMSHFTY", "shift_x": "SIMSHFTX"}
    for (name, card), tolerance in zip(cards.items(), (0.02, 1, 0.1, 0.1), strict=True):
        np.testing.assert_allclose(table[name], [each[card] for each in headers], atol=tolerance)
    assert table["trails"].tolist() == [0, 1, 0]
    in_memory = dr.simulate(shape=128, exposures=2, sky=50)
    np.testing.assert_array_equal(in_memory["exposures"][1], fits.getdata("night/exposure0001.fits"))
    np.testing.assert_array_equal(in_memory["truth"], dr.open_image("night/truth.zarr"))
    with pytest.raises(dr.InputError, match="folder"):
        dr.simulate("set.fits", exposures=2)


@pytest.mark.slow
@pytest.mark.parametrize("out", ["out.fits", "out.zarr"])
def test_an_output_has_the_grids_wcs_and_the_extras_and_is_kept_if_finished(out):
    in_memory, stored = stacked(extras="stack"), stacked(out, extras="stack")
    for name in ("stack", "stack_psf", "weight"):
        np.testing.assert_array_equal(dr.open_image(f"{out}[{name}]"), in_memory.extras[name])
    own, read = (WCS(each.attrs["fits_header"]) for each in (in_memory.image, dr.open_image(out)))
    assert own.pixel_to_world(5, 9).separation(read.pixel_to_world(5, 9)).arcsec < 1e-6
    assert stored.image.attrs["units"] == "count"
    np.testing.assert_array_equal(stacked(out, extras="stack", resume=True).exposures, in_memory.exposures)
    with pytest.raises(dr.InputError, match="made otherwise"):
        stacked(out, extras="stack", resume=True, sigma=9)
    with pytest.raises(dr.InputError, match="never overwritten"):
        stacked("night/exposure0001.fits", overwrite=True)


@pytest.mark.slow
def test_tiles_and_regions_agree_and_a_stopped_run_resumes():
    whole, tiled = stacked(), stacked(tile=64)
    assert float((tiled.image - whole.image).std()) < 0.05 * whole.exposures["noise"][0]
    np.testing.assert_allclose(tiled.exposures["rejected"], whole.exposures["rejected"], atol=1e-3)
    part = stacked(region="64:128,0:64")
    np.testing.assert_array_equal(part.image, tiled.image[64:128, :64])
    assert stacked("out.zarr", tile=64, time_limit=0).image is None
    np.testing.assert_array_equal(stacked("out.zarr", tile=64, resume=True, threads=1).image, tiled.image)


def test_a_piece_reads_only_what_touches_it():
    stars, reads, lock = Stars.scattered((100, 800), spacing=25), [], threading.Lock()

    def watched(number, hdu):
        image = read_image(hdu)

        def read(box):
            with lock:
                reads.append(number)
            return image.source.read(box)

        return LazyImage(DerivedSource(read, image.shape, image.dtype), image.dims, attrs=image.attrs)

    exposures = [
        watched(k, stars.exposure(header((100, 450), centre=(0, at)))) for k, at in enumerate((-175, 175))
    ]
    common = {"prior": "none", "tile": 100, "out": "out.zarr"}
    dr.coadd(exposures, "moffat:3.5,4", time_limit=0, **common)
    reads.clear()
    dr.coadd(exposures, "moffat:3.5,4", dry_run=True, prior="none")
    to_open = Counter(reads)
    reads.clear()
    dr.coadd(exposures, "moffat:3.5,4", time_limit=0, resume=True, **common)  # which makes the second tile
    assert set(Counter(reads) - to_open) == {0}


@pytest.mark.slow
def test_the_command_and_its_report(capsys):
    assert main(["coadd", *FLAGS, "--extras", "stack,residual", "--target-fwhm", "2", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert [row["name"] for row in facts["exposures"]] == [f"exposure000{k}.fits" for k in range(3)]
    assert main(["coadd", *FLAGS, "--extras", "stack,residual", "--target-fwhm", "2", "--resume"]) == 0
    assert "exposure0002.fits" in capsys.readouterr().out
    assert main(["report", "out.fits"]) == 0
    assert Image.open("out.report.png").width > 1000
    assert main(["coadd", *FLAGS, "--dry-run", "--overwrite"]) == 0


@pytest.mark.parametrize("command", ["coadd", "measure"])
def test_a_pattern_without_quotes_is_refused_and_replaces_no_exposure(command, capsys):
    files = sorted(map(str, Path("night").glob("*.fits")))
    for typed in ([*files, "out.fits"], files[:2]):
        assert main([command, *typed, "--psf", "gaussian:3", "--overwrite"]) == 2
        assert "in quotes" in capsys.readouterr().err


def test_a_job_joins_its_inputs_each_with_its_own_psf(capsys):
    job = 'command = "coadd"\ninput = "night/*.fits"\noutput = "out.fits"\nprior = "none"\n'
    Path("jobs.toml").write_text(f'[[job]]\n{job}psf = "{{input}}[psf]"\nmask = "{{stem}}.npy"\n')
    for k in range(3):
        np.save(f"exposure000{k}.npy", np.eye(128, k=k))
    for status in ("done", "skipped"):
        assert main(["run", "jobs.toml", "--json", "--quiet"]) == 0
        assert json.loads(capsys.readouterr().out)[status] == 1
    np.testing.assert_array_equal(fits.getdata("out.fits"), stacked(mask="*.npy").image)


@pytest.mark.slow
def test_samples_are_nan_where_the_image_is_and_measure_has_a_command():
    result = dr.coadd(*NIGHT, samples=2, target_fwhm=2, dtype="float64")
    np.testing.assert_array_equal(np.isnan(result.extras["error"]), np.isnan(result.image))
    assert (result.image.dtype, result._repr_png_()[1:4]) == (np.float64, b"PNG")
    assert main(["measure", *FLAGS, "--artificial-stars", "0", "--grid", "night/truth.zarr"]) == 0
    table, truth = fits.getdata("out.fits"), dr.open_image("night/truth.zarr").values
    stars = table[(table["kind"] == "point") & (table["flux"] > 2000) & (table["flags"] == 0)]
    np.testing.assert_allclose(
        truth[stars["y"].round().astype(int), stars["x"].round().astype(int)], stars["flux"], rtol=0.1
    )
    assert len(stars) > 1


def test_a_large_gzipped_exposure_is_not_held():
    exposure = Stars.scattered((520, 520), spacing=100).exposure()
    exposure.writeto("one.fits.gz")
    with decoding_on_demand():
        assert len(pickle.dumps(read_image("one.fits.gz"))) < 10_000
    packed, plain = (
        dr.coadd(each, "moffat:3.5,4", prior="none", region="0:64,0:64").image for each in ("*.gz", exposure)
    )
    np.testing.assert_array_equal(packed, plain)


@pytest.mark.slow
def test_arrays_in_memory_give_the_same_bits_on_a_cluster(client):
    stars = Stars.scattered((100, 500), spacing=25)
    exposures = [stars.exposure(header((100, 200), centre=(0, at))) for at in (-150, 0, 150)]
    here, there = (
        dr.coadd(exposures, "moffat:3.5,4", tile=256, client=each).image for each in (False, client)
    )
    np.testing.assert_array_equal(here, there)


@pytest.mark.slow
def test_a_run_on_two_workers_that_is_killed_resumes_to_the_same_bits():
    dr.simulate("wide", (96, 1800), exposures=2, sky=50)
    command = [
        sys.executable,
        "-m",
        "daskrestore",
        "coadd",
        "wide/*.fits",
        "out.fits",
        "--psf",
        "wide/*.fits[psf]",
    ]
    command += ["--tile", "512", "--extras", "stack", "--workers", "2", "--resume", "--checkpoint-every", "0"]
    run = psutil.Popen(command, stderr=subprocess.DEVNULL)
    until(lambda: list(Path("out.fits.partial").glob("checkpoints/*/manifest*")), "a checkpoint")
    for process in (run, *run.children(recursive=True)):
        process.kill()
    assert (run.wait(), Path("out.fits").exists()) == (-signal.SIGKILL, False)
    assert "Resuming at" in subprocess.run(command, check=True, capture_output=True, text=True).stderr
    unbroken = dr.coadd("wide/*.fits", "wide/*.fits[psf]", tile=512, extras="stack", client=False)
    np.testing.assert_array_equal(fits.getdata("out.fits"), unbroken.image)
    np.testing.assert_array_equal(fits.getdata("out.fits", "STACK"), unbroken.extras["stack"])
