"""A method of each kind is added to a copy of the package, as one file or folder and a line in the catalogue."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, optimize

import daskrestore as dr

pytestmark = pytest.mark.slow

MANUAL = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
SOLVER = re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1]
PRIOR = """
from dataclasses import replace

from ...._objectives.priors import L2
from .penalty import Penalty


class DoubledPrior(Penalty):
    degree = 2

    def choose_strength(self, context):
        return 0.1

    def build_problem(self, context, strength):
        return replace(context.plain, prior=L2(2.0), strength=strength)
"""
DENOISER = """
from functools import partial

from scipy import ndimage

from ..._base.method import Footprint
from ..._tiles.neighbourhood import locally
from .filtering import Filtering
from .method import Denoiser


def _median(noisy, variance):
    return locally(partial(ndimage.median_filter, size=3), 1, noisy)


class MedianDenoiser(Denoiser):
    footprint = Footprint(peak_arrays=3, state_arrays=1)

    def usual(self, data):
        return 1.0

    def octaves(self, data):
        return 0, 0

    def strength_unit(self, unit, loss_unit):
        return 1.0

    def trial(self, data, amount):
        return Filtering(data, amount, _median)
"""
DECODER = """
from ..._base.method import Footprint
from .base import Decoder, Inversion


class LeastNormDecoder(Decoder):
    footprint = Footprint(peak_arrays=6, state_arrays=1)

    def build_solver(self, data):
        return Inversion(data)
"""
MODEL = """
from dataclasses import dataclass, replace

import numpy as np

from ..._estimate.choices import Choices
from ..._objectives.priors import L2
from ..._objectives.problem import Problem
from ..._solvers.linear.cgls import Cgls
from ..base import Fit, Model, ModelCost


@dataclass(frozen=True)
class RidgeChoices(Choices):
    level: float  # in the image's units


class RidgeModel(Model):
    choices = RidgeChoices

    def cost(self, grid, psf):
        return ModelCost(Cgls.footprint)

    def estimate(self, data):
        good = np.concatenate([b[weight > 0] for b, weight in data.patches])
        return RidgeChoices(float(np.median(good)) * data.unit)

    def build(self, data, choices):
        strength = self.request.strength_or(0.5)
        data = replace(data, loss=replace(data.loss, b=data.loss.b - choices.level / data.unit))
        problem = Problem(data.A, data.loss, L2(), strength)
        return Fit(data, choices, problem, Cgls(problem), {"strength": strength})

    def finish(self, fit, x):
        return self.on_level(fit, super().finish(fit, x), fit.choices.level / fit.data.unit)
"""
FILES = {
    "_models/ridge/__init__.py": "",
    "_models/ridge/model.py": MODEL,
    "_solvers/landweber.py": SOLVER,
    "_models/classical/priors/doubled.py": PRIOR,
    "_solvers/denoising/median.py": DENOISER,
    "_sensing/decoders/least_norm.py": DECODER,
}
LINES = [
    re.search(r"^Listing\(.*", MANUAL, re.MULTILINE)[0],
    'Listing("prior", "doubled", "_models.classical.priors.doubled:DoubledPrior", "x^2", forms="quadratic"),',
    'Listing("model", "ridge", "_models.ridge.model:RidgeModel", "near a level", bound="never"),',
    'Listing("denoiser", "median", "_solvers.denoising.median:MedianDenoiser", "a median filter"),',
    'Listing("decoder", "least-norm", "_sensing.decoders.least_norm:LeastNormDecoder", "the adjoint"),',
]

IMAGE = np.random.default_rng(0).normal(1, 1, (16, 16))
PSF = np.array([[0, 1, 0], [1, 12, 2], [0, 0, 0]]) / 16
BASIS = np.eye(IMAGE.size).reshape(-1, *IMAGE.shape)
BLUR = np.stack([ndimage.convolve(pixel, PSF, mode="wrap").ravel() for pixel in BASIS], axis=1)
DECONVOLVE = "deconvolve image.npy out.npy --psf psf.npy --boundary periodic --background 0 --tol 1e-9"


@pytest.fixture(scope="module")
def restore(tmp_path_factory):
    """Runs a command of the extended copy, on several tiles, and gives its output."""
    folder = tmp_path_factory.mktemp("extended")
    package = shutil.copytree(Path(dr.__file__).parent, folder / "daskrestore")
    for name, source in FILES.items():
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text(source)
    catalogue, end = package / "_api" / "catalogue.py", ")\n# fmt: on"
    catalogue.write_text(catalogue.read_text().replace(end, "\n".join([*LINES, end])))
    np.save(folder / "image.npy", IMAGE)
    np.save(folder / "psf.npy", PSF)
    dr.encode(IMAGE, folder / "archive.zarr", rate=0.5, block=8)

    def run(command):
        flags = "--tile 8 --dtype float64 --overwrite"
        subprocess.run(
            [sys.executable, "-m", "daskrestore", *f"{command} {flags}".split()], cwd=folder, check=True
        )
        return np.load(folder / "out.npy")

    return run


def test_a_new_solver(restore):
    result = restore(f"{DECONVOLVE} --method landweber --iterations 200")
    np.testing.assert_allclose(result.ravel(), optimize.nnls(BLUR, IMAGE.ravel())[0], atol=1e-6)


def test_a_new_prior(restore):
    result = restore(f"{DECONVOLVE} --prior doubled --strength 0.25 --no-nonnegative")
    expected = np.linalg.solve(BLUR.T @ BLUR + 0.5 * np.eye(IMAGE.size), BLUR.T @ IMAGE.ravel())
    np.testing.assert_allclose(result.ravel(), expected, atol=1e-6)


def test_a_new_model(restore):
    result = restore(f"{DECONVOLVE} --prior ridge").ravel()
    level = np.median(IMAGE)
    above = np.linalg.solve(BLUR.T @ BLUR + 0.5 * np.eye(IMAGE.size), BLUR.T @ (IMAGE.ravel() - level))
    expected = level + above
    np.testing.assert_allclose(result, expected, atol=1e-6)


def test_a_new_denoiser(restore):
    result = restore("denoise image.npy out.npy --method median")
    np.testing.assert_array_equal(result, ndimage.median_filter(IMAGE, 3))


def test_a_new_decoder(restore):
    """The image of least norm that has the measurements is a projection, so its error is at right angles to it."""
    result = restore("decode archive.zarr out.npy --method least-norm")
    assert 0.4 < np.vdot(result, result) / np.vdot(IMAGE, IMAGE) < 0.9
    assert np.vdot(IMAGE - result, result) == pytest.approx(0, abs=1e-3)
