"""What set-up costs on small images: many planes against one, and `wiener` against the release 2e0c901."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import convolve
from skimage import data

import daskrestore as dr
from benchmarks.common import Figure, in_turns, lopsided_psf, seconds

RELEASE = "2e0c901"
WIENER = """
import timeit, numpy as np, daskrestore as dr
image, psf = np.load("case.npz").values()
print(np.median(timeit.repeat(lambda: dr.deconvolve(image, psf, method="wiener"), repeat=3, number=1)))
"""


def planes() -> Figure:
    field = dr.simulate(None, 512)
    image, psf = field.image.values, field.psf.values
    cube = image.reshape(16, 32, 16, 32).swapaxes(1, 2).reshape(256, 32, 32)
    many, one = in_turns(
        {each.shape: partial(seconds, partial(dr.deconvolve, each, psf), 1) for each in (cube, image)}
    ).values()
    return Figure(
        "256 planes of 32² over one of 512²", many / one, most=8, detail=f"{many:.1f} s and {one:.2f} s"
    )


def wiener(release: str, noise: float) -> Figure:
    psf = lopsided_psf()
    image = convolve(data.camera().astype(np.float32), psf)
    image += np.random.default_rng(0).normal(0, noise, image.shape)
    with tempfile.TemporaryDirectory() as folder:
        for place in (release, folder):  # Python imports from its working directory first
            np.savez(f"{place}/case.npz", image, psf)
        command = [sys.executable, "-W", "ignore", "-c", WIENER]
        then, now = (float(subprocess.check_output(command, cwd=place)) for place in (release, folder))
    what = f"`wiener` at 512² with noise of {noise}, over the release's time"
    return Figure(what, now / then, most=0.1, detail=f"{now:.2f} s against {then:.1f} s")


def measure() -> Iterator[Figure]:
    yield planes()
    with tempfile.TemporaryDirectory() as release:
        packed = subprocess.check_output(
            ["git", "archive", RELEASE, "daskrestore"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", release], input=packed, check=True)
        yield from (wiener(release, noise) for noise in (0, 2))
