"""A cluster with the keys of tls.sh."""

import json
import subprocess
from dataclasses import replace

import pytest

from .services import (
    RECIPES,
    assert_private_and_limited,
    environment,
    finished,
    outcomes,
    started,
    until,
    with_keys,
)

pytestmark = pytest.mark.service


def test_only_a_client_with_the_keys_is_served(problem, tmp_path):
    problem, out, file = (
        replace(problem, iterations=10),
        tmp_path / "result.zarr",
        tmp_path / "scheduler.json",
    )
    ours, others = with_keys(tmp_path / "our keys"), with_keys(tmp_path / "other keys")
    others["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = ours["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"]
    listen = ["--interface=lo", "--no-dashboard", "--dashboard-address=127.0.0.1:0", "--scheduler-file", file]
    with (
        started("dask", "scheduler", *listen, "--port=0", env=ours) as scheduler,
        started("dask", "worker", *listen, "--nthreads=1", "--no-nanny", env=ours) as worker,
    ):
        address = json.loads(until(lambda: file.exists() and file.read_text(), "the scheduler"))["address"]
        assert address.startswith("tls://127.0.0.1:")
        command = ["daskrestore", *problem.command(out), "--scheduler", address]
        for env in (environment(), others):
            assert "TLS" in finished(*command, env=env, status=2, stderr=subprocess.STDOUT)
        assert not out.exists()
        (done,) = outcomes(finished(*command, env=ours))
        assert_private_and_limited([scheduler, worker])
    assert done["plan"]["executor"] == "cluster"
    problem.check(out)


def test_keys_are_private_and_never_replaced(tmp_path):
    with_keys(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert not any(path.stat().st_mode & 0o077 for path in before)
    finished(RECIPES / "tls.sh", tmp_path, status=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
