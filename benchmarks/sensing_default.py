"""The default `decode` at 4096 x 4096, beside its floor: the bare matrix products of its transforms.

An iteration takes the DCT of every block and its inverse, and the same for four shifts of the patches. The
floor does only those products, on data that stays in the cache, on as many threads.
"""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from skimage.data import camera
from threadpoolctl import threadpool_limits

import daskrestore as dr

from .common import Figure, iteration_seconds, seconds

SIDE, CORES = 4096, 2
_TRANSFORMS = {32: 2, 16: 8 / 3, 8: 8 / 3, 4: 8 / 3}  # of each side in an iteration; the patches take turns
_CACHED = 1 << 15  # pixels


def _products(_: int) -> None:
    for side, count in _TRANSFORMS.items():
        C, a = np.eye(side, dtype=np.float32), np.ones((_CACHED // side // 512, side, 512), np.float32)
        b = np.empty_like(a)
        for _ in range(round(2 * count * SIDE**2 / _CACHED / CORES)):
            np.matmul(C, a, out=b)


def measure() -> Iterator[Figure]:
    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        floor = seconds(lambda: list(pool.map(_products, range(CORES))))
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "archive.zarr")
        dr.encode(np.tile(camera(), (SIDE // 512,) * 2), archive)
        dr.decode(archive, region="0:64,0:64", iterations=3)
        runs = {
            "embedded": dr.decode(archive, threads=CORES),
            f"on {CORES} workers": dr.decode(archive, workers=CORES, iterations=9),
        }
    for place, result in runs.items():
        step = iteration_seconds(result)
        yield Figure(
            f"An iteration of the default `decode` at {SIDE}², {place}, over its bare matrix products",
            step / floor,
            detail=f"{step:.3f} s against {floor:.3f} s; {result.iterations} steps take {result.seconds:.1f} s",
        )
