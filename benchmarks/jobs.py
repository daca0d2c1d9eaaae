"""A job file of many small images, on one worker and on two, from the command line."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import daskrestore as dr

from .common import Figure, seconds

COUNT, SIDE = 200, 256
JOB = """
[[job]]
command = "deconvolve"
input = "*.npy"
output = "out/{stem}.zarr"
psf = "moffat:3,3"
"""


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(COUNT):
            dr.convert(dr.simulate(None, SIDE, seed=seed).image.values, Path(folder, f"{seed}.npy"))
        Path(folder, "jobs.toml").write_text(JOB)

        def run(workers: int) -> float:
            flags = f"run jobs.toml --workers {workers} --threads 1 --overwrite --quiet".split()
            command = [sys.executable, "-m", "daskrestore", *flags]
            return seconds(lambda: subprocess.run(command, cwd=folder, check=True), repeats=1)

        one, two = run(1), run(2)
    yield Figure(
        f"{COUNT} images of {SIDE}² in a job file, 2 workers against 1",
        one / two,
        least=1.7,
        detail=f"{two:.1f} s against {one:.1f} s, with start-up",
    )
