"""Odd squares that are centred on their middle pixel, and their spectra."""

from collections.abc import Sequence

import numpy as np

from ..._psf import PSF
from ..._tiles import Array


def spectra_of(stamps: Array) -> Array:
    from scipy.fft import rfft2

    return np.asarray(rfft2(np.fft.ifftshift(stamps, (-2, -1))))


def stamps_of(spectra: Array) -> Array:
    from scipy.fft import irfft2

    return np.fft.fftshift(irfft2(spectra, [spectra.shape[-2]] * 2), (-2, -1))


def frequencies(radius: int) -> Array:
    """Those of such a spectrum, in cycles a pixel: down, and then across."""
    side = 2 * radius + 1
    return np.array(np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij"))


def as_psf_grid(stamps: Array, nodes: Sequence[Array]) -> PSF:
    """Stamps at the nodes of a grid, as they are."""
    middle = [stamps.shape[-1] // 2] * 2
    if stamps.shape[:2] == (1, 1):
        return PSF(stamps[0, 0], middle, normalize=False)
    return PSF.grid(stamps, middle, normalize=False, nodes=[line.tolist() for line in nodes])
