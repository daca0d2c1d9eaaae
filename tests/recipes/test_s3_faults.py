"""An S3 store that is slow, away or forbidding: moto's server, behind a relay of our own."""

import json
import os
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import daskrestore as dr
from daskrestore._cli import main
from daskrestore._io import remote, store
from daskrestore._io.remote import retry
from daskrestore._io.write import lock
from tests.run.scene import PSF, assert_unbroken, observed, restore
from tests.run.servers import Relay, serving

pytestmark = [pytest.mark.service, pytest.mark.filterwarnings("ignore:The sky lies")]

QUICK = {"iterations": 3, "tile": (50, 32)}


@pytest.fixture
def s3(bucket, monkeypatch):
    """The relay, with a new `folder`. The libraries' own retries are off, so that only ours are tried."""
    from s3fs import S3FileSystem

    with serving(Relay, int(os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2])) as relay:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{relay.address}")
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        monkeypatch.setattr(S3FileSystem, "retries", 1)
        S3FileSystem.clear_instance_cache()
        relay.folder = f"{bucket}/{uuid.uuid4().hex}"
        dr.convert(observed(), f"{relay.folder}/in.zarr")
        yield relay
    S3FileSystem.clear_instance_cache()


MOMENTS = {
    "reading": lambda request: request.command == "GET" and "in.zarr/image/c/" in request.path,
    "verifying": lambda request: request.command == "GET" and request.path.endswith(".0.32"),
    "checkpointing": lambda request: request.command == "PUT" and request.path.endswith(".0.32"),
    "committing": lambda request: request.command == "PUT" and "out.zarr/" in request.path,
}


def slow_down(s3, moment, seconds):
    """From the first request of some kind on, answer every request with 503 for so long."""
    ends = []

    def meddle(request):
        if not ends and MOMENTS[moment](request):
            ends.append(time.monotonic() + seconds)
        return 503 if ends and time.monotonic() < ends[0] else None

    s3.meddle = meddle
    return ends


@pytest.mark.parametrize("moment", MOMENTS)
def test_slow_down_is_outlasted_or_ends_the_run_with_75(s3, tmp_path, monkeypatch, capsys, moment):
    np.save(tmp_path / "psf.npy", PSF)
    command = f"deconvolve {s3.folder}/in.zarr {s3.folder}/out.zarr --psf {tmp_path}/psf.npy --method lbfgs"
    command = f"{command} --iterations 3 --tile 50,32 --resume".split()
    assert main([*command, "--time-limit=0"]) == 75
    command += ["--checkpoint-every=0"] * (moment == "checkpointing")
    with monkeypatch.context() as patch:
        patch.setattr(retry, "PATIENCE", 0.2)
        slow_down(s3, moment, 1000)
        assert main(command) == 75
    said = capsys.readouterr().err
    assert "slow or away" in said.splitlines()[-1]
    assert "damaged" not in said
    assert "--overwrite" not in said
    monkeypatch.setattr(lock, "HEARTBEAT", 0.05)  # the last run could not give its lease back
    outage = slow_down(s3, moment, 1)
    assert main(command) == 0
    assert outage
    assert_unbroken(dr.open_image(f"{s3.folder}/out.zarr"), **QUICK)


@pytest.mark.parametrize("found", [None, b"{}"], ids=["absent", "released"])
def test_of_two_runs_one_gets_the_lease_however_slow_a_write_is(s3, found):
    def take(delay):
        time.sleep(delay)
        try:
            return lock.acquire(path, "out")
        except dr.InputError:
            return None

    path, delays = f"{s3.folder}/lock", [1.5]
    found and store.write_bytes(path, found)
    s3.meddle = lambda request: request.command == "PUT" and delays and time.sleep(delays.pop())
    with ThreadPoolExecutor() as pool:
        (winner,) = filter(None, pool.map(take, [0, 0.3]))
    winner.verify()
    winner.release()


@pytest.mark.parametrize("name", ["in.zarr", "in.fits"])
def test_a_bucket_that_may_not_be_listed_is_read(s3, name):
    dr.convert(observed(), f"{s3.folder}/in.fits")
    keys = {f"/{s3.folder.removeprefix('s3://')}/{key}" for key in store.files(s3.folder)}
    s3.meddle = lambda request: None if request.path in keys else 403  # as S3 answers for an absent key, too
    assert_unbroken(restore(f"{s3.folder}/{name}", **QUICK).image, **QUICK)


def test_a_small_file_of_a_job_takes_few_requests(s3, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(lock, "HEARTBEAT", 10)  # so that the counts do not depend on the machine's speed
    monkeypatch.setattr(remote, "_REMEMBERED_SECONDS", 1000)
    for number in range(2):
        dr.convert(observed(), f"{s3.folder}/raw/{number}.fits")
    job = (
        f'command = "deconvolve"\ninput = "{s3.folder}/raw/*.fits"\noutput = "{s3.folder}/out/{{stem}}.fits"'
    )
    (tmp_path / "jobs.toml").write_text(f'[[job]]\n{job}\npsf = "gaussian:2"\niterations = 2')
    for status, most in {"done": 90, "skipped": 20}.items():
        s3.requests.clear()
        assert main(["run", str(tmp_path / "jobs.toml"), "--json", "--threads=2"]) == 0
        assert json.loads(capsys.readouterr().out)[status] == 2
        assert len(s3.requests) / 2 <= most


def test_a_store_without_conditional_writes(s3):
    s3.meddle = lambda request: 501 if "If-None-Match" in request.headers else None
    assert [store.write_if_absent(f"{s3.folder}/claim", each) for each in (b"1", b"2")] == [True, False]
    assert_unbroken(restore(out=f"{s3.folder}/out.zarr", **QUICK).image, **QUICK)
