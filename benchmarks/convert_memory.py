"""Peak memory of converting a scaled-integer FITS to zarr and back, beside astropy loading it.

    python benchmarks/convert_memory.py [--side 32768] [--folder DIR]

The default input is 2 GiB. The run needs about 14 GiB of disk, and astropy about 6 GiB of memory.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT = 1e9

MAKE = """
import sys, numpy as np
from astropy.io import fits
side = int(sys.argv[2])
header = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side})
header.update(BSCALE=0.25, BZERO=1000.0, BLANK=-2000)
rng = np.random.default_rng(0)
with fits.StreamingHDU(sys.argv[1], header) as hdu:
    for row in range(0, side, 256):
        hdu.write(rng.integers(-2000, 2000, (min(256, side - row), side), np.int16))
"""
CONVERT = "import sys, daskrestore; daskrestore.convert(*sys.argv[1:])"
LOAD = "import sys; from astropy.io import fits; fits.getdata(sys.argv[1])"
VERIFY = """
import sys, numpy as np
from astropy.io import fits
before, after = (fits.open(path)[0] for path in sys.argv[1:])
for row in range(0, before.shape[0], 256):
    assert np.array_equal(before.section[row : row + 256], after.section[row : row + 256], equal_nan=True)
"""


def run(code: str, *arguments: object) -> tuple[float, int]:
    """The seconds and the peak resident bytes of a new process."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("A step failed.")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=32768)
    parser.add_argument("--folder", help="where the files go, until the end of the run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        first, middle, last = (Path(folder, name) for name in ("in.fits", "middle.zarr", "out.fits"))
        run(MAKE, first, options.side)
        print(f"{options.side} x {options.side} scaled int16, {first.stat().st_size / 2**30:.2f} GiB")
        peer = run(LOAD, first)
        ours = {"FITS to zarr": run(CONVERT, first, middle), "zarr to FITS": run(CONVERT, middle, last)}
        run(VERIFY, first, last)
    for name, (seconds, peak) in {"astropy, loading only": peer, **ours}.items():
        print(f"{name:22} {seconds:6.1f} s {peak / 1e6:7.0f} MB  {peak / peer[1]:5.2f} of astropy's memory")
    print("Every pixel came back as astropy reads it.")
    if max(peak for _, peak in ours.values()) >= LIMIT:
        sys.exit(f"A conversion took more than {LIMIT / 1e6:.0f} MB.")


if __name__ == "__main__":
    main()
