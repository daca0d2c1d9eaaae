"""The non-local denoiser against the `bm3d` package, on the same image and told the same noise level."""

from collections.abc import Iterator

import numpy as np

import daskrestore as dr

from .common import Figure, seconds

_SIGMA = 30.0


def measure() -> Iterator[Figure]:
    import bm3d
    import skimage.data

    truth = skimage.data.camera().astype(np.float32)
    noisy = truth + _SIGMA * np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    images = {}
    ours = seconds(lambda: images.update(ours=dr.denoise(noisy, method="nonlocal", sigma=_SIGMA).image))
    peer = seconds(lambda: images.update(peer=255 * bm3d.bm3d(noisy / 255, _SIGMA / 255)), repeats=1)
    snr = {
        name: 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(x - truth)) for name, x in images.items()
    }
    detail = f"{ours:.2f} s and {snr['ours']:.2f} dB, against {peer:.1f} s and {snr['peer']:.2f} dB"
    yield Figure("`nonlocal` against the `bm3d` package, 512²", peer / ours, least=8, detail=detail)
