"""The calls whose files are kept in `2e0c901.tar.xz`: each automatic default, and archives of format 2.

Each takes the folder that holds the inputs, and keywords that say how to run.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

import daskrestore as dr

SIGMA = 1.2  # of the Gaussian blur, in pixels


def write_inputs(folder):
    """A strip is longer than a streamed tile with its margin."""
    rng = np.random.default_rng(0)
    stars = 20 + 3000 * rng.random((4, 24, 480)) ** 300
    blocks = np.kron(rng.uniform(20, 200, (3, 60)), np.ones((8, 8)))
    beads = 30 + 4000 * rng.random((8, 12, 96)) ** 200
    sky = gaussian_filter(stars, SIGMA, axes=(1, 2)) + rng.normal(0, 2, stars.shape)
    grey = gaussian_filter(blocks, SIGMA)
    stack = rng.poisson(gaussian_filter(beads, SIGMA)) + 100
    colour = grey[..., None] * [1, 0.8, 0.6]
    arrays = {
        "sky": sky[1, :, 40:88],
        "sky-strip": sky[0],
        "sky-cube": sky[:, :, :32],
        "photograph": rng.normal(grey, 2)[:, :40],
        "photograph-strip": rng.normal(grey, 2),
        "colour": rng.normal(np.concatenate([colour[:, :32], colour[:8, 32:64]]), 2),
        "stack": stack[..., :12],
        "stack-strip": stack,
    }
    for name, array in arrays.items():
        np.save(folder / name, array.astype("f4"))
    for ndim in (2, 3):  # stored, since the release needs the very bits, which depend on the processor
        np.save(folder / f"psf-{ndim}", dr.PSF.gaussian(2.355 * SIGMA, ndim=ndim).array)
    for name, keywords in ARCHIVES.items():
        dr.encode(arrays["photograph"].astype("f4"), folder / f"{name}.zarr", block=8, **keywords)
        np.save(folder / f"{name}.decoded", decode(name)(folder).image)


def deconvolve(image, **problem):
    files = (f"{image}.npy", f"psf-{3 if 'stack' in image else 2}.npy")
    return lambda folder, **run: dr.deconvolve(*(np.load(folder / name) for name in files), **problem, **run)


def denoise(image, **problem):
    return lambda folder, **run: dr.denoise(np.load(folder / f"{image}.npy"), **problem, **run)


def decode(archive):
    return lambda folder, **run: dr.decode(folder / f"{archive}.zarr", **run)


ARCHIVES = {"within-error": {"error": 1.0}, "adaptive": {"sensing": "adaptive", "rate": 0.4, "bits": 8}}

# Each call, and the iteration after which its checkpoint was taken.
CALLS = {
    "sky": (deconvolve("sky"), 45),  # between its two reweightings
    "sky-target": (deconvolve("sky", target_fwhm=2, background="auto"), 5),
    "sky-region": (deconvolve("sky-strip", region="0:24,0:20"), 5),
    "photograph": (deconvolve("photograph"), 3),
    "colour": (deconvolve("colour"), 3),
    "stack": (deconvolve("stack"), 7),
    "denoise-sky": (denoise("sky"), 5),
    "decode-adaptive": (decode("adaptive"), 1),
}

# Those that are stopped once the first of their pieces is done: streamed tiles, or planes side by side.
IN_PIECES = {
    "sky-streamed": deconvolve("sky-strip", streaming=True, tile=160, threads=1),
    "photograph-streamed": deconvolve("photograph-strip", streaming=True, tile=160, threads=1),
    "stack-streamed": deconvolve("stack-strip", streaming=True, tile=32, threads=1),
    "denoise-sky-streamed": denoise("sky-strip", streaming=True, tile=160, threads=1),
    "denoise-photograph-streamed": denoise("photograph-strip", streaming=True, tile=160, threads=1),
    "denoise-stack-streamed": denoise("stack-strip", streaming=True, tile=32, threads=1),
    "sky-side-by-side": deconvolve("sky-cube", threads=2),
}

# Those whose finished output is kept too.
FINISHED = {name: deconvolve(name) for name in ("sky", "photograph", "stack")}
