"""200 small images decoded into a folder, on 2 workers and on one. Starting the workers is not counted."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from skimage.data import camera

import daskrestore as dr

from .common import Figure, seconds

COUNT, SIDE = 200, 128


def _seconds_on(workers: int, archive: Path) -> float:
    from distributed import Client, LocalCluster

    out = archive.with_name(f"on{workers}")
    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster, set_as_default=False) as client:
        dr.decode(archive, name="00?.npy", out=out / "warm", client=client)
        return seconds(lambda: dr.decode(archive, out=out / "all", client=client), 1)


def measure() -> Iterator[Figure]:
    photo, corners = camera(), np.random.default_rng(0).integers(0, 512 - SIDE, (COUNT, 2))
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "archive.zarr")
        dr.encode(
            {f"{k:03}.npy": photo[y : y + SIDE, x : x + SIDE] for k, (y, x) in enumerate(corners)}, archive
        )
        one, two = _seconds_on(1, archive), _seconds_on(2, archive)
    yield Figure(
        f"Decoding {COUNT} images of {SIDE}², on 2 workers over one",
        one / two,
        least=1.7,
        detail=f"{two:.1f} s against {one:.1f} s",
    )
