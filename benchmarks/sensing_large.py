"""A 16384 x 16384 archive on 2 workers of 1 GB, and what a region of it costs.

Both decodes take 3 iterations of the default method in place of 24. Memory is the same in every iteration,
and more of them would only lower the region's share, much of which is fixed cost.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from skimage.data import camera

import daskrestore as dr

from .common import Figure, seconds

SIDE, ITERATIONS = 16384, 3
REGION = np.s_[8000:8512, 4100:4612]


def measure() -> Iterator[Figure]:
    import dask.array as da

    image = da.tile(da.from_array(np.tile(camera(), (4, 4)), -1), (SIDE // 2048,) * 2)
    with tempfile.TemporaryDirectory() as folder:
        archive, out = Path(folder, "archive.zarr"), Path(folder, "out.zarr")
        encoding = seconds(lambda: dr.encode(image, archive, rate=0.3), 1)
        began = time.perf_counter()
        result = dr.decode(archive, iterations=ITERATIONS, workers=2, memory="1GB", out=out)
        whole = time.perf_counter() - began
        plan = result.plan
        yield Figure(
            f"Decoding {SIDE}² on 2 workers of 1 GB: the state, over their memory",
            plan.memory_needed / plan.memory_available,
            detail=f"{whole:.0f} s for {ITERATIONS} iterations and the output, {plan.tiles} tiles; "
            f"encoding {encoding:.0f} s",
        )
        part = seconds(lambda: dr.decode(archive, iterations=ITERATIONS, region=REGION))
        pixels = dr.decode(archive, iterations=ITERATIONS, region=REGION).image
        apart = float(abs(pixels - np.asarray(result.image[REGION])).max())
    yield Figure(
        "A 512² region of it, over the whole",
        100 * part / whole,
        "%",
        most=1,
        detail=f"{part:.2f} s; its pixels differ from the whole's by {apart:.1g} grey levels at most",
    )
