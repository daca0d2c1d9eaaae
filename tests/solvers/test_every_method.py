"""The shared tests. They read the table of methods, so a new line there is covered at once."""

import itertools
import re
from functools import cache

import numpy as np
import pytest
import scipy.signal

import daskrestore as dr
from daskrestore._api.catalogue import LOSSES, PRIORS, SOLVERS
from tests import contract

pytestmark = pytest.mark.filterwarnings("ignore::daskrestore.RestoreWarning")

PSF = np.outer([1, 4, 9, 5, 1], [1, 3, 8, 9, 4, 1]) + 3 * np.eye(5, 6)
PSF = PSF / PSF.sum()
EVERY = list(itertools.product(SOLVERS, LOSSES, [None, *PRIORS]))
VALID = [(name, loss, prior) for name, loss, prior in EVERY if SOLVERS[name].bounds(loss, prior)]
# Each method's first problem, and each loss and prior once more with the method that "auto" takes.
USUAL = [next(case for case in VALID if case[0] == name) for name in SOLVERS]
USUAL += [("auto", loss, None) for loss in LOSSES[1:]] + [("auto", "gaussian", prior) for prior in PRIORS]
SLOW = ("auto", "sliding-fista")  # the second takes long to compile
usual = pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (case[0] in SLOW)) for case in USUAL],
    ids=lambda case: "-".join(map(str, case)),
)


@cache
def observed():
    rng = np.random.default_rng(0)
    truth = 300 * rng.random((45, 50)) ** 30
    truth[10:25, 8:30] += 20
    return scipy.signal.convolve(truth, PSF, "same") + rng.normal(size=truth.shape)


def runner(case, iterations=20):
    method, loss, prior = case

    def run(scale=1.0, **keywords):
        keywords = {"iterations": iterations, **keywords}
        return dr.deconvolve(observed() * scale, PSF, method=method, loss=loss, prior=prior, **keywords)

    return run


@usual
def test_any_tiling_agrees_with_one_tile(case):
    contract.check_tiling(runner(case), [(32, 17)])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rl", "ssd", "cgls", "fista", "lbfgs"])
@pytest.mark.parametrize("boundary", ["unknown", "zero", "reflect", "periodic"])
def test_tiles_smaller_than_the_psf_on_every_boundary(method, boundary):
    run = runner((method, None, None))
    contract.check_tiling(lambda **keywords: run(boundary=boundary, **keywords), [(4, 49)])


@pytest.mark.slow
@usual
def test_the_output_scales_with_the_input(case):
    contract.check_scale(runner(case))
    contract.check_scale(runner(case, iterations=3), tolerance=2e-3, dtype="float32")


@usual
def test_a_resumed_run_has_the_same_bits(case, tmp_path):
    contract.check_resume(runner(case, iterations=6), 32, tmp_path)


@usual
def test_flat_stays_flat_and_zero_stays_zero(case):
    method, loss, prior = case
    keywords = {"method": method, "loss": loss, "prior": prior, "iterations": 20}
    assert not dr.deconvolve(np.zeros((20, 23)), PSF, **keywords).image.any()
    if prior in (None, "tv", "wavelet", "starlet"):  # the others shrink a flat image too
        np.testing.assert_allclose(
            dr.deconvolve(np.full((20, 23), 7.0), PSF, **keywords).image,
            7,
            rtol=1e-3 if SOLVERS.get(method) and "interior" in SOLVERS[method].summary else 1e-6,
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rl", "ssd", "cgls", "fista", "lbfgs"])
def test_a_cluster_gives_the_same_bits(method, client):
    contract.check_cluster(runner((method, None, None)), (45, 32), client)


@pytest.mark.slow
@pytest.mark.parametrize("case", VALID, ids=lambda case: "-".join(map(str, case)))
def test_every_valid_pairing_runs_on_a_cluster(case, client):
    strength = {"strength": 0.01} if case[2] else {}
    contract.check_cluster(runner(case, iterations=2), (45, 32), client, **strength)


def test_every_invalid_pairing_names_a_valid_one():
    for case in sorted(set(EVERY) - set(VALID), key=str):
        with pytest.raises(dr.InputError) as refusal:
            runner(case)()
        message = str(refusal.value)
        if named := re.search(r"These can: ([-\w]+)", message):
            assert (named[1], *case[1:]) in VALID
        else:
            method, loss, prior = re.search(
                r"'(.+)' solves one with (\w+) loss, prior='?(\w+)", message
            ).groups()
            assert (method, loss, None if prior == "None" else prior) in VALID
