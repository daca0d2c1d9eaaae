"""What a cluster of two workers costs, against plain Dask and against no cluster at all."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait
from scipy.signal import fftconvolve

import daskrestore as dr

from .common import Figure, iteration_seconds, lopsided_psf, seconds, star_field

_CHUNKS = ((1024, 1024), (2048, 2048), (2048, 4096))


@contextmanager
def default_cluster(workers: int = 2) -> Iterator[Client]:
    """As a user starts one: with work stealing, and with the nanny's setting for malloc."""
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _ours(image: np.ndarray, iterations: int = 10, **where: object) -> float:
    return iteration_seconds(
        dr.deconvolve(image, lopsided_psf(), method="rl", iterations=iterations, **where)
    )


def _map_overlap(client: Client, image: np.ndarray, chunk: tuple[int, int]) -> float:
    psf = lopsided_psf()

    def blur(x: da.Array, taps: np.ndarray) -> da.Array:
        return x.map_overlap(fftconvolve, depth=15, boundary=0, in2=taps, mode="same", dtype=np.float32)

    def step() -> None:
        nonlocal x
        x = client.persist(x * blur(b / (blur(x, psf) + 1e-12), psf[::-1, ::-1]))
        with client.as_current():
            wait(x)

    x = b = client.persist(da.from_array(image, chunk))
    step()
    return seconds(step, repeats=2)


def against_plain_dask() -> Iterator[Figure]:
    image = star_field(4096)
    with default_cluster() as client:
        peers = {chunks: _map_overlap(client, image, chunks) for chunks in _CHUNKS}
        borrowed = _ours(image, client=client)
    for where, ours in {"workers=2": _ours(image, workers=2), "Dask's defaults": borrowed}.items():
        each = ", ".join(
            f"{1e3 * peer:.0f} ms in {rows} × {columns}" for (rows, columns), peer in peers.items()
        )
        what, detail = f"Richardson-Lucy at 4096², {where}, over map_overlap", f"{1e3 * ours:.0f} ms; {each}"
        yield Figure(what, min(peers.values()) / ours, least=4, detail=detail)


def against_embedded() -> Iterator[Figure]:
    image = star_field(8192)
    embedded = _ours(image, 8, threads=2)
    with default_cluster() as client:
        borrowed = _ours(image, 8, client=client)
    for where, ours in {"workers=2": _ours(image, 8, workers=2), "Dask's defaults": borrowed}.items():
        detail = f"{1e3 * ours:.0f} ms, against {1e3 * embedded:.0f} ms"
        yield Figure(f"Time at 8192², {where}, over embedded", ours / embedded, most=1.4, detail=detail)


def long_run() -> Iterator[Figure]:
    """On a small image, where the scheduler is all that takes time."""
    with default_cluster() as client:
        scheduler, tasks = client.cluster.scheduler, []
        result = dr.deconvolve(
            star_field(128),
            lopsided_psf(),
            method="rl",
            iterations=2000,
            tile=64,
            client=client,
            callback=lambda step: tasks.append(len(scheduler.tasks)),
        )
    times = np.diff([0, *(entry.seconds for entry in result.history)])
    for what, values in {
        "Milliseconds an iteration": 1e3 * times,
        "The scheduler's tasks": np.array(tasks),
    }.items():
        early, late = np.median(values[20:220]), np.median(values[-200:])
        yield Figure(
            f"{what}, at 2000 over at 20", late / early, most=1.1, detail=f"{late:.3g} and {early:.3g}"
        )


def traffic(workers: int = 3, side: int = 2048) -> Iterator[Figure]:
    """The counts behind docs/scaling.md, between the 10th iteration and the 20th."""
    image = star_field(side)
    with default_cluster(workers) as client:

        def counts() -> list[float]:
            sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
            return [client.cluster.scheduler.n_tasks, sum(sent.values()), time.process_time()]

        for method in ("rl", "cgls", "fista", "lbfgs"):
            marks: list[list[float]] = []
            plan = dr.deconvolve(
                image,
                lopsided_psf(),
                method=method,
                iterations=20,
                client=client,
                callback=lambda step, marks=marks: step.iteration % 10 or marks.append(counts()),
            ).plan
            tasks, sent, cpu = np.diff(marks, axis=0)[0] / 10
            detail = f"{plan.tiles} tiles; {1e3 * cpu / tasks:.2f} ms a task in the client and the scheduler"
            yield Figure(f"{method}: tasks for each worker and iteration", tasks / workers, "", detail=detail)
            yield Figure(f"{method}: sent by each worker in an iteration", sent / workers / 1e6, "MB")


def starting() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        np.save(image := Path(name, "in.npy"), star_field(256))
        command = [sys.executable, "-m", "daskrestore", "deconvolve", image, Path(name, "out.npy")]
        command += ["--psf", "gaussian:3", "--iterations", "1", "--overwrite"]
        alone, together = (
            seconds(lambda more=more: subprocess.run([*command, *more], check=True, capture_output=True), 2)
            for more in ([], ["--workers", "2"])
        )
    detail = f"{together:.1f} s for the whole command, against {alone:.1f} s"
    yield Figure("Starting and ending --workers 2", together - alone, "s", detail=detail)


def measure() -> Iterator[Figure]:
    for part in (against_plain_dask, against_embedded, starting, traffic, long_run):
        yield from part()
