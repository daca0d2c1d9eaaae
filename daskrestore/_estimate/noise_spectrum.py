"""The spectrum of correlated noise, from its level in each band of the starlet."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._base.boxes import Shape
from .._base.caching import cached_property
from .._tiles import Array

_SIDE = 64  # frequencies along each axis: four to the coarsest band's period
_REACH = 12  # pixels, within which the filter that correlates the noise has all but a trace of its power
_ROUNDS = 30  # of matching the bands; each takes away about a third of the mismatch


@dataclass(frozen=True)
class NoiseSpectrum:
    """The smooth spectrum that has these `levels`: for each band, the white noise that is as strong there.

    Its logarithm is a sum of the bands' own responses. Beyond the coarsest band it is flat.
    """

    levels: Sequence[float]
    shape: Shape  # of the plane, whose axes of one pixel have no frequencies

    @cached_property
    def kernel(self) -> Array:
        """The odd, centred filter that turns white noise of unit variance into this noise."""
        if self._is_white:
            return np.full((1,) * len(self.shape), self.levels[0])
        taps = np.fft.fftshift(np.fft.ifftn(np.sqrt(self._power)).real)
        return taps[tuple(slice(max(n // 2 - _REACH, 0), n // 2 + _REACH + 1) for n in taps.shape)]

    @property
    def rms(self) -> float:
        """The standard deviation of one pixel."""
        return float(np.linalg.norm(self.kernel))

    def through(self, stamp: Array) -> float:
        """The noise that a filter passes, over that which it passes of white noise of unit variance."""
        if self._is_white:
            return self.levels[0]
        folded = np.zeros(self._power.shape)
        np.add.at(folded, np.ix_(*map(np.mod, map(np.arange, stamp.shape), folded.shape)), stamp)
        return float(np.sqrt(np.average(self._power, weights=np.abs(np.fft.fftn(folded)) ** 2)))

    @property
    def _is_white(self) -> bool:
        return min(self.levels) == max(self.levels)

    @cached_property
    def _power(self) -> Array:
        angles = np.ix_(*(2 * np.pi * np.fft.fftfreq(_SIDE if n > 1 else 1) for n in self.shape))
        low = [reduce(np.multiply, [np.ones_like(each) for each in angles])]
        for band in range(len(self.levels)):  # the B3 spline's response is the fourth power of a cosine
            low.append(reduce(np.multiply, [np.cos(each * 2**band / 2) ** 4 for each in angles], low[-1]))
        bands = -np.diff(low, axis=0)
        shares = np.array([*bands[:-1], low[-2]])  # they add up to one at each frequency
        wanted = logs = 2 * np.log(self.levels)
        for _ in range(_ROUNDS):
            power = np.exp(np.tensordot(logs, shares, 1))
            logs = logs + wanted - np.log([np.average(power, weights=band**2) for band in bands])
        return np.asarray(np.exp(np.tensordot(logs, shares, 1)))
