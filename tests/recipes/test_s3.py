"""Input, PSF, output and checkpoints at s3:// URLs, on moto's server."""

import json
import subprocess

import numpy as np
import pytest

import daskrestore as dr
from daskrestore._io import store

from .services import Problem, ended, finished, outcomes, started, under_way

pytestmark = pytest.mark.service


@pytest.fixture(scope="module")
def remote(bucket, problem):
    dr.convert(problem.image, f"{bucket}/raw/a.zarr")
    dr.convert(problem.psf, f"{bucket}/psf.fits")
    return Problem(f"{bucket}/raw/a.zarr", f"{bucket}/psf.fits", iterations=100)


@pytest.mark.parametrize(
    ("name", "first", "second"), [("a.zarr", [], ["--workers=2"]), ("b.fits", ["--workers=2"], [])]
)
def test_a_round_trip_with_resume(bucket, remote, name, first, second):
    out = f"{bucket}/restored/{name}"
    command = ["daskrestore", *remote.command(out, checkpoint_every=0)]  # which also keeps it slow
    with started(*command, *first, stdout=subprocess.PIPE) as run:
        under_way(out, run)
        run.terminate()
        (stopped,) = outcomes(ended(run, 75))
    assert not store.exists(out)
    finished("daskrestore", *remote.command(out, checkpoint_every=300), "--resume", *second)
    remote.check(out, stopped)


def test_a_job_file_and_its_wildcards_in_the_store(bucket, remote, capsys):
    from daskrestore._cli import main

    dr.convert(remote.image, f"{bucket}/raw/b.fits")
    job = 'command = "deconvolve"\ninput = "raw/*"\noutput = "jobs/{stem}.zarr"\npsf = "psf.fits"\niterations = 2'
    store.write_bytes(f"{bucket}/jobs.toml", f"[[job]]\n{job}".encode())
    for status in ("done", "skipped"):
        assert main(["run", f"{bucket}/jobs.toml", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)[status] == 2
    expected = dr.deconvolve(remote.image, remote.psf, iterations=2, client=False).image
    for stem in "ab":
        np.testing.assert_array_equal(dr.open_image(f"{bucket}/jobs/{stem}.zarr"), expected)
