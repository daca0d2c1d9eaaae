"""How much sooner `tv` reaches a given SNR than PyProximal's primal-dual solver, on the same measurements.

The image is scikit-image's camera, repeated to 1024 x 1024, with 30% of Gaussian measurements. The goal lies
0.1 dB under the SNR that both tend to. The peer works in float32, starts from the same image as we do,
measures all blocks in one product, and is given the best of several step lengths, found on a crop. Our time is
that of the whole call, with the reading of the archive.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pylops
import pyproximal
import zarr
from skimage.data import camera

import daskrestore as dr

from .common import Figure, seconds

B = 32
_STEPS = (2, 4, 8, 16)  # in grey levels
_MOST_ITERATIONS = 400


class _Reached(Exception):
    pass


class _Hyperplanes(pyproximal.ProxOperator):
    """The set A x = y, for A with orthonormal rows."""

    def __init__(self, A: Any, y: np.ndarray) -> None:
        super().__init__()
        self.A, self.y = A, y

    def __call__(self, x: np.ndarray) -> bool:
        return True

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return x + self.A.rmatvec(self.y - self.A.matvec(x))


def _snr(x: Any, truth: np.ndarray) -> float:
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(np.reshape(x, truth.shape) - truth)))


def _peer(Phi: np.ndarray, truth: np.ndarray, goal: float, tau: float, projects: bool) -> tuple[float, int]:
    """The seconds and iterations to the goal. The constraint is dualised, or else projected onto."""
    n, f = len(truth) // B, np.float32
    A = pylops.FunctionOperator(
        lambda x: (x.reshape(n, B, n, B).swapaxes(1, 2).reshape(n * n, -1) @ Phi.T).ravel(),
        lambda y: (y.reshape(n * n, -1) @ Phi).reshape(n, n, B, B).swapaxes(1, 2).ravel(),
        n * n * len(Phi),
        truth.size,
        dtype=f,
    )
    G, y = pylops.Gradient(truth.shape, kind="forward", edge=False, dtype=f), A @ truth.ravel()
    flat, plane = Phi.sum(axis=1), _Hyperplanes(A, y)
    means = (y.reshape(n, n, -1) @ flat / (flat @ flat)).repeat(B, 0).repeat(B, 1)
    terms = plane, pyproximal.L21(2), G
    if not projects:
        data = pyproximal.Box(2 * y, 2 * y)  # doubled, to weigh about as much as the gradient
        both = pyproximal.VStack([pyproximal.L21(2), data], nn=[G.shape[0], y.size])
        terms = pyproximal.Box(), both, pylops.VStack([G, 2 * A], dtype=f)
    spent, count, began = 0.0, 0, time.perf_counter()

    def watch(x: np.ndarray) -> None:
        nonlocal spent, count, began
        spent, count = spent + time.perf_counter() - began, count + 1
        if _snr(x if projects else plane.prox(x, 1), truth) >= goal:
            raise _Reached
        began = time.perf_counter()

    try:
        start, mu = plane.prox(means.ravel(), 1), 0.99 / (tau * (8 if projects else 12))
        pyproximal.optimization.primaldual.PrimalDual(
            *terms, start, tau, mu, niter=_MOST_ITERATIONS, callback=watch
        )
    except _Reached:
        pass
    return spent, count


def _problem(truth: np.ndarray, archive: Path) -> tuple[np.ndarray, float, Callable[[int], Any]]:
    """The matrix, the goal, and our decoder."""
    dr.encode(truth, archive, rate=0.3, block=B, sensing="gaussian")
    ((_, operator),) = zarr.open_group(archive / "operators", mode="r").groups()

    def ours(iterations: int) -> Any:
        return dr.decode(archive, "tv", iterations=iterations).image

    return np.asarray(operator["matrix"], np.float32), _snr(ours(30), truth) - 0.1, ours


def measure() -> Iterator[Figure]:
    truth = np.tile(camera(), (2, 2)).astype(np.float32)
    crop = truth[96:224, 192:320]
    with tempfile.TemporaryDirectory() as folder:
        Phi, crop_goal, _ = _problem(crop, Path(folder, "crop.zarr"))
        _, goal, ours = _problem(truth, Path(folder, "whole.zarr"))
        steps = next(k for k in range(5, 31) if _snr(ours(k), truth) >= goal)
        spent = seconds(lambda: ours(steps))
    for projects, form in ((False, "with K = [gradient; A]"), (True, "with our projection written into it")):
        tau = min(_STEPS, key=lambda tau: _peer(Phi, crop, crop_goal, tau, projects)[1])
        theirs, count = _peer(Phi, truth, goal, tau, projects)
        yield Figure(
            f"`tv` decoding, sooner than PyProximal's primal-dual {form}",
            theirs / spent,
            least=None if projects else 10,
            detail=f"to {goal:.2f} dB: {spent:.3f} s and {steps} iterations, "
            f"against {theirs:.2f} s and {count} (tau {tau})",
        )
