"""The promises that every method keeps, as checks on `run(scale=1.0, **keywords) -> Result`.

`run` works in float64, with a fixed number of iterations if its method takes any.
"""

import threading

import numpy as np

import daskrestore as dr


def distance(result, expected):
    return np.linalg.norm(np.asarray(result) - expected) / np.linalg.norm(expected)


def check_tiling(run, tiles, tolerance=1e-9):
    """Any tiling agrees with one tile."""
    expected = run().image
    for tile in tiles:
        assert distance(run(tile=tile).image, expected) < tolerance, tile


def check_scale(run, tolerance=1e-7, **keywords):
    """The output scales with the input."""
    expected = run(**keywords).image.astype(float)
    for scale in (1e-18, 1e12):
        assert distance(run(scale=scale, **keywords).image.astype(float) / scale, expected) < tolerance, scale


def check_resume(run, tile, folder, after=3):
    """A run that is stopped and resumed has the bits of an unbroken one."""
    expected = run(tile=tile)
    cancel, seen = threading.Event(), []
    keywords = {"out": folder / "resumed.zarr", "resume": True}
    first = run(
        tile=tile, cancel=cancel, callback=lambda step: step.iteration >= after and cancel.set(), **keywords
    )
    if expected.iterations > after:
        assert (first.stop, first.image) == (dr.Stop.INTERRUPTED, None)
        assert not keywords["out"].exists()
    result = run(callback=lambda step: seen.append(step.iteration), **keywords)
    assert seen == list(range(after + 1, expected.iterations + 1))
    np.testing.assert_array_equal(np.asarray(result.image), expected.image)
    assert (result.stop, result.products) == (expected.stop, expected.products)


def check_cluster(run, tile, client, **keywords):
    """One tile size gives the same bits embedded and on a cluster."""
    result = run(tile=tile, client=client, **keywords)
    assert result.plan.executor == "cluster"
    np.testing.assert_array_equal(result.image, run(tile=tile, **keywords).image)
