"""Images that outgrow the workers' memory, and what size costs. It needs 50 GB of free disk."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import zarr
from distributed import LocalCluster

import daskrestore as dr

from .common import Figure, iteration_seconds, lopsided_psf, seconds, star_field

_COMMAND = [sys.executable, "-m", "daskrestore", "deconvolve"]


def _write_input(folder: Path, side: int) -> None:
    rows = np.tile(star_field(2048), (1, side // 2048))
    with open(folder / "in.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(side // 2048):
            rows.tofile(file)
    np.save(folder / "psf.npy", lopsided_psf())


def _peak(pid: int) -> int:
    """The most memory that a process has held, mapped files included, as Linux counts it."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def _watch(
    folder: Path, flags: list[str], parent: psutil.Process | None = None
) -> tuple[dict, int, list[int]]:
    """Run the command. Return its outcome, its own peak memory, and that of each worker there has been."""
    files = [folder / "in.npy", folder / "out.zarr", "--psf", folder / "psf.npy"]
    options = ["--method", "rl", "--iterations", "2", "--overwrite", "--json"]
    client = psutil.Popen([*_COMMAND, *files, *options, *flags], stdout=subprocess.PIPE)
    peaks: dict[int, int] = {}
    while client.poll() is None:
        with suppress(psutil.Error, OSError):
            for process in [client, *(parent or client).children()]:
                if process.pid == client.pid or "resource_tracker" not in " ".join(process.cmdline()):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak(process.pid))
        time.sleep(0.25)
    if client.returncode:
        raise RuntimeError(f"The run ended with status {client.returncode}.")
    return json.load(client.stdout), peaks.pop(client.pid), list(peaks.values())


def spilling(side: int, gigabytes: int, *, ours: bool = True) -> Iterator[Figure]:
    """On two workers that daskrestore starts, or else on two under Dask's nannies."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_input(folder, side)
        if ours:
            outcome, client, workers = _watch(folder, ["--workers", "2", "--memory", f"{gigabytes}GB"])
        else:
            with _default_cluster(memory_limit=f"{gigabytes}GB", local_directory=name) as cluster:
                flags = ["--scheduler", cluster.scheduler_address]
                outcome, client, workers = _watch(folder, flags, psutil.Process())
    what = f"{side}² on 2 {'' if ours else 'default Dask '}workers of {gigabytes} GB"
    state = outcome["plan"]["memory_needed"] / 1e9
    detail = f"{outcome['method']}, {state:.1f} GB of state, 2 iterations in {outcome['seconds']:.0f} s"
    yield Figure(f"{what}: workers restarted", len(workers) - 2, "", most=0, detail=detail)
    yield Figure(f"{what}: a worker's peak", max(workers) / 1e9, "GB", most=0.95 * gigabytes)
    yield Figure(f"{what}: the client's peak", client / 1e6, "MB", most=500)


def _default_cluster(**keywords: object) -> LocalCluster:
    return LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0", **keywords)


def time_a_pixel() -> Iterator[Figure]:
    def nanoseconds(side: int, iterations: int) -> float:
        result = dr.deconvolve(star_field(side), lopsided_psf(), method="rl", iterations=iterations)
        assert result.plan.executor == "embedded", "this needs 12 GB of memory"
        return 1e9 * iteration_seconds(result) / side**2

    small, large = nanoseconds(4096, 15), nanoseconds(16384, 5)
    detail = f"{large:.1f} and {small:.1f} ns"
    yield Figure("Time a pixel in memory, 16384² over 4096²", large / small, most=1.3, detail=detail)


def planning() -> Iterator[Figure]:
    """The whole command, from its start, on a zarr array whose chunks are all links to one file."""
    side, patch = 100_000, star_field(1024)
    with tempfile.TemporaryDirectory() as name:
        image = Path(name, "in.zarr")
        array = zarr.create_array(image, shape=(side, side), chunks=patch.shape, dtype="f4")
        array[:1024, :1024] = patch
        first, count = image / "c" / "0" / "0", -(-side // 1024)
        for row, column in list(np.ndindex(count, count))[1:]:
            (image / "c" / str(row)).mkdir(exist_ok=True)
            (image / "c" / str(row) / str(column)).hardlink_to(first)
        for label, flags in {
            "a given PSF": ["--psf", "gaussian:3"],
            "an automatic sky and PSF": ["--psf", "stars", "--background", "auto"],
        }.items():
            command = [*_COMMAND, image, "memory://out.zarr", *flags, "--workers", "64", "--memory", "16GB"]
            taken = seconds(
                lambda c=command: subprocess.run([*c, "--dry-run"], check=True, capture_output=True)
            )
            yield Figure(f"Planning 100000² with {label}", taken, "s", most=5)


def measure() -> Iterator[Figure]:
    yield from planning()
    yield from time_a_pixel()
    yield from spilling(16384, 1)
    yield from spilling(16384, 1, ours=False)
    yield from spilling(32768, 2)
