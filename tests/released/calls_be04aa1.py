"""The calls whose checkpoints and outputs are kept in `be04aa1.tar.xz`, as that release wrote them.

Together they leave every kind of solver state. Each takes the folder that holds the inputs, and keywords
that say how to run.
"""

import numpy as np
import scipy.signal

import daskrestore as dr

PSF = np.outer([1, 4, 9, 5, 1], [1, 3, 8, 4, 1]) + 3 * np.eye(5)
PSF = PSF / PSF.sum()


def write_inputs(folder):
    rng = np.random.default_rng(0)
    truth = 60 * rng.random((2, 16, 18)) ** 40
    truth[:, 2:13, 3:15] += 15
    cube = scipy.signal.convolve(truth, PSF[None], "same") + 2 * rng.normal(size=truth.shape)
    arrays = {
        "cube": cube,
        "sky": cube[0],
        "single": cube[0].astype("f4"),
        "matrix": rng.normal(size=(12, 20)),
    }
    for name, array in arrays.items():
        np.save(folder / name, array)
    dr.encode(cube[0], folder / "archive.zarr", rate=0.4, block=8)


def deconvolve(image="sky", **problem):
    return lambda folder, **run: dr.deconvolve(np.load(folder / f"{image}.npy"), PSF, **problem, **run)


def denoise(**problem):
    return lambda folder, **run: dr.denoise(np.load(folder / "sky.npy"), **problem, **run)


def decode(method):
    return lambda folder, **run: dr.decode(folder / "archive.zarr", method, iterations=5, **run)


def lasso(method):
    def call(folder, **run):
        A = np.load(folder / "matrix.npy")
        return dr.lasso(A, A[:, 3] - 2 * A[:, 11], 0.1, method, iterations=8, **run)

    return call


_METHODS = "lbfgs rl ssd cgls fista lsqr interior two-level primal-dual"

# Each call, and the iteration after which its checkpoint was taken.
CALLS = {
    "default": (deconvolve(), 3),
    "default-float32": (deconvolve("single", target_fwhm=2), 3),
    "default-planes": (deconvolve("cube", tile=10), 3),
    "default-gain": (deconvolve(gain=2.0), 3),
    "stopped-rl": (deconvolve(method="rl"), 5),
    "discrepancy": (deconvolve(loss="linf"), 2),
    "refit-robust": (deconvolve(loss="l1"), 5),
    "refit-least-squares": (deconvolve(loss="l1"), -2),  # counted from the end
    **{method: (deconvolve(method=method, iterations=8), 4) for method in _METHODS.split()},
    "interior-l1": (deconvolve(method="interior", loss="l1", iterations=8), 3),
    "interior-mid-direction": (deconvolve(method="interior", iterations=14), 10),
    "tv": (deconvolve(prior="tv", iterations=8), 4),
    "wavelet": (deconvolve(prior="wavelet"), 4),
    "tikhonov": (deconvolve(method="tikhonov", iterations=6), 3),
    **{f"lasso-{name}": (lasso(name), 3) for name in ("sparsa", "sgp", "msgp", "gpsr", "ist", "interior")},
    "denoise-tv": (denoise(method="tv", iterations=4), 2),
    "denoise-filter": (denoise(method="wavelet", loss="l1"), 2),
    "denoise-epigraph": (denoise(method="epigraph", iterations=4), 2),
    "denoise-hyperplanes": (
        denoise(method="epigraph", options={"projection": "hyperplanes"}, iterations=4),
        2,
    ),
    **{f"decode-{name}": (decode(name), 2) for name in ("dct", "tv", "pocs", "spl", "fista")},
}

IN_PIECES = {}

# Those whose finished output is kept too.
FINISHED = {"default": deconvolve(), "denoise": denoise()}
