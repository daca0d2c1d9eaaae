"""Whether `samples` tells the truth: the scatter of aperture fluxes over them, against that over true repeats.

The apertures have a radius of 5 pixels, and lie on the sources of a simulated sky and on its empty parts.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

import daskrestore as dr
from benchmarks.common import Figure

SIDE, SKY, NOISE, RADIUS, REPEATS = 320, 100.0, 5.0, 5, 24


def noise(seed: int, correlation: float) -> np.ndarray:
    """Of unit variance, and smoothed by a Gaussian of this standard deviation."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((SIDE, SIDE)), correlation)
    return smooth / np.linalg.norm(ndimage.gaussian_filter(np.pad([[1.0]], 12), correlation))


def apertures(light: np.ndarray) -> dict[str, np.ndarray]:
    peaks = light == ndimage.maximum_filter(light, 9)
    empty = np.zeros_like(peaks)
    empty[::16, ::16] = (ndimage.maximum_filter(light, 15) < NOISE / 2)[::16, ::16]
    places = {
        "faint": peaks & (light > 2 * NOISE) & (light < 12 * NOISE),
        "bright": peaks & (light >= 12 * NOISE),
        "empty": empty,
    }
    y, x = np.indices(light.shape)
    return {
        name: np.array([np.hypot(y - p, x - q) < RADIUS for p, q in np.argwhere(at)], np.float32)
        for name, at in places.items()
    }


def measure() -> Iterator[Figure]:
    field = dr.simulate(shape=SIDE, seed=3, noise=0, poisson=False).compute()
    light = np.maximum(field.image.values, 0)
    variance, circles = NOISE**2 + light, apertures(light)
    cases: dict[str, tuple[float, dict[str, Any]]] = {
        "White": (0, {}),
        "White, with its gain": (0, {"gain": 1}),
        "Correlated over 1.6 pixels": (0.7, {}),
        "Correlated over 2.4 pixels": (1, {}),
        "The same, with its variance": (1, {"variance": variance}),
    }
    for title, (correlation, stated) in cases.items():
        first, *others = (SKY + light + np.sqrt(variance) * noise(k, correlation) for k in range(REPEATS + 1))
        how = {"psf": field.psf, "dtype": "float32", **stated}
        samples = dr.deconvolve(first, samples=REPEATS, **how).extras["samples"]
        repeats = np.array([dr.deconvolve(image, **how).image for image in others])
        for name, masks in circles.items():
            ours, true = (
                np.tensordot(each - SKY, masks, ((1, 2), (1, 2))).std(0) for each in (samples, repeats)
            )
            ratio = float(np.median(ours / true))
            yield Figure(f"{title}: {name}", ratio, "of the truth", least=0.7, most=1.3)
