"""Small problems with dense matrices, for outside solvers to check against."""

import numpy as np
import scipy.signal

PSF = np.array([[1, 2, 1, 0], [2, 14, 4, 1], [1, 3, 2, 0.0]]) / 31
CENTER = (1, 1)


def matrix(shape, boundary="zero"):
    """The blur as a dense matrix, by SciPy. With "unknown" it has more columns than rows."""
    if boundary == "unknown":
        wide = tuple(n + k - 1 for n, k in zip(shape, PSF.shape, strict=True))
        units = np.eye(np.prod(wide)).reshape(-1, *wide)
        return np.array([scipy.signal.convolve(unit, PSF, "valid").ravel() for unit in units]).T
    mode = {"zero": "constant", "reflect": "symmetric", "periodic": "wrap"}[boundary]
    padded = (np.pad(unit, [(1, 1), (2, 1)], mode) for unit in np.eye(np.prod(shape)).reshape(-1, *shape))
    return np.array([scipy.signal.convolve(unit, PSF, "valid").ravel() for unit in padded]).T


def scene(shape=(11, 12), counts=False):
    """The dense blur with a zero boundary, and a noisy image of stars beside a plateau."""
    rng = np.random.default_rng(0)
    truth = 200 * rng.random(shape) ** 20
    truth[2:5, 3:8] += 15
    A = matrix(shape)
    clean = (A @ truth.ravel()).reshape(shape)
    return A, rng.poisson(clean).astype(float) if counts else clean + rng.normal(size=shape)


def uneven(shape):
    """A variance and a mask, and the weights that they amount to."""
    rng = np.random.default_rng(1)
    variance, mask = rng.uniform(0.5, 3, shape), rng.random(shape) < 0.05
    return {"variance": variance, "mask": mask}, (~mask / variance).ravel()
