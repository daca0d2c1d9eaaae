"""Run the command line on large files, and watch what it takes."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import zarr

from .common import lopsided_psf, star_field

COMMAND = [sys.executable, "-u", "-m", "daskrestore"]
DECONVOLVE = [*COMMAND, "deconvolve"]


@dataclass(frozen=True)
class Watched:
    outcome: dict[str, Any]  # as --json prints it
    seconds: float  # of the whole command
    memory: int  # its own peak
    workers: list[int]  # the peak of each that there has been
    disk: int  # the most that its folder grew by


def write_input(folder: Path, side: int) -> None:
    rows = np.tile(star_field(2048), (1, side // 2048))
    with open(folder / "in.npy", "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(side // 2048):
            rows.tofile(file)
    np.save(folder / "psf.npy", lopsided_psf())


def write_mosaic(path: Path, side: int) -> None:
    """A zarr array whose chunks are all links to one file."""
    patch = star_field(1024)
    array = zarr.create_array(path, shape=(side, side), chunks=patch.shape, dtype="f4")
    array[:1024, :1024] = patch
    first, count = path / "c" / "0" / "0", -(-side // 1024)
    for row, column in list(np.ndindex(count, count))[1:]:
        (path / "c" / str(row)).mkdir(exist_ok=True)
        (path / "c" / str(row) / str(column)).hardlink_to(first)


def bytes_in(folder: Path) -> int:
    size = 0
    with suppress(OSError):  # files come and go
        for path in folder.rglob("*"):
            with suppress(OSError):
                size += path.stat().st_size
    return size


def watch(folder: Path, flags: list[str], parent: psutil.Process | None = None) -> Watched:
    """Restore what `write_input` wrote. The workers are the command's own children, or else those of `parent`."""
    files = [folder / "in.npy", folder / "out.zarr", "--psf", folder / "psf.npy"]
    return watched([*DECONVOLVE, *files, *flags], folder, parent)


def watched(command: list[Any], folder: Path, parent: psutil.Process | None = None) -> Watched:
    """Any command that writes into a folder."""
    before, disk, began = bytes_in(folder), 0, time.perf_counter()
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
    command = [*command, "--overwrite", "--json", "--quiet"]
    client = psutil.Popen(command, stdout=subprocess.PIPE, env=environment)
    peaks: dict[int, int] = {}
    while client.poll() is None:
        with suppress(psutil.Error, OSError):
            for process in [client, *(parent or client).children()]:
                if process.pid == client.pid or "resource_tracker" not in " ".join(process.cmdline()):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak(process.pid))
        disk = max(disk, bytes_in(folder) - before)
        time.sleep(0.5)
    if client.returncode:
        raise RuntimeError(f"The run ended with status {client.returncode}.")
    seconds, disk = time.perf_counter() - began, max(disk, bytes_in(folder) - before)
    return Watched(json.load(client.stdout), seconds, peaks.pop(client.pid), list(peaks.values()), disk)


def _peak(pid: int) -> int:
    """The most memory that a process has held, mapped files included, as Linux counts it."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
