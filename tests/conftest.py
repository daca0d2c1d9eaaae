import os
import socket
import subprocess
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def require(present, what):
    """Skip where something is absent, except in CI, which must run every test."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


@pytest.fixture(scope="session")
def data():
    """The folder of real images, which is not part of the project."""
    require(DATA.is_dir(), "the sample images in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def client():
    """A real cluster of two processes on loopback, with Dask's defaults otherwise."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def bucket():
    """A bucket on moto's S3 server, on loopback."""
    from tests.recipes.services import free_port, started, until  # which imports this module

    require(find_spec("moto") and find_spec("s3fs"), "moto and s3fs")
    port = free_port()

    def listening():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("no_proxy", "127.0.0.1")
        from s3fs import S3FileSystem

        with started("moto_server", "-H", "127.0.0.1", "-p", port, stderr=subprocess.DEVNULL):
            until(listening, "moto")
            S3FileSystem.clear_instance_cache()
            S3FileSystem().mkdir("images")
            yield "s3://images"
            S3FileSystem.clear_instance_cache()
