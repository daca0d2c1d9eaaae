"""The power at each frequency of a blurred image, and the strengths and spectra that it suggests.

It is worked out on a fixed sample, as if the blur were periodic: P = |H|^2 S_f + S_n on average.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._objectives.priors import second_difference
from .._operators.forward_model import ForwardModel
from .._operators.fourier import Frequencies, Symbol, power
from .noise import Patches

_TAPER = 8  # a patch fades out over this part of its width at each edge
_LEAST_WEIGHT = 1e-3  # of the median; a pixel with less counts as a hole
_STRENGTHS = np.log(10) * np.arange(-16, 8.1, 0.25)  # the logarithms to search, about |H(0)|^2
_LITTLE = 0.1
_BINS_PER_E = 8
_SCORING_STEPS = 200
_PASSED = 0.1  # of the blur's greatest response in power; frequencies with more show the scene
_DROWNED = 3.0  # the noise's power over the blurred scene's, at a frequency that shows the noise
_FEWEST_DROWNED = 100  # frequencies, to measure it by
_TEXTURE = 10.0  # times the noise's power; what a frequency holds beyond that is a periodic texture
_HEADROOM = 100.0  # times the white noise's power, from which the level descends
_REVISIONS = 30


@dataclass(frozen=True)
class Matern:
    """The spectrum S_f = level (1 + k^2 / knee^2)^-slope + points: a power law for a scene, and flat for stars."""

    level: float
    slope: float
    knee: float
    points: float
    noise: float  # S_n

    def signal(self, frequencies: Frequencies) -> NDArray[Any]:
        """S_f. It sets no limit to the mean, so that Wiener's filter conserves flux."""
        k2 = second_difference(frequencies)
        return np.where(k2 > 0, self.level * (1 + k2 / self.knee**2) ** -self.slope + self.points, np.inf)


@dataclass(frozen=True)
class Periodogram:
    frequencies: Frequencies
    P: NDArray[np.float64]  # scaled so that white noise has its variance
    H2: NDArray[np.float64]
    weight: float  # the even weight that would give the same noise power

    @classmethod
    def of(cls, patches: Patches, model: ForwardModel) -> "Periodogram":
        import scipy.fft

        shape = patches[0][0].shape
        taper = np.ones(shape)
        for axis, line in enumerate(np.ix_(*map(_taper, shape))):
            if model.boundary != "periodic" or shape[axis] != model.shape_out[axis]:
                taper *= line
        weights = np.concatenate([w[w > 0] for _, w in patches], dtype=float)
        least = _LEAST_WEIGHT * float(np.median(weights)) if weights.size else 0.0
        P = np.zeros(shape)
        usable = [(pixels, w > least) for pixels, w in patches if (w > least).any()]
        for pixels, good in usable:
            b = _filled(pixels.astype(float), good)
            P += np.abs(scipy.fft.fftn((b - b.mean()) * taper + b.mean(), norm="ortho")) ** 2
        frequencies = [np.fft.fftfreq(n) for n in shape]
        # A filled hole brings no noise of its own.
        variance = np.sum(1 / weights[weights > least]) / max(len(usable) * P.size, 1)
        P /= max(len(usable), 1) * np.mean(taper**2)
        return cls(frequencies, P, power(model.psf, frequencies), float(1 / variance) if variance else 1.0)

    def noise_level(self, sigma: float) -> float:
        """The noise's root mean square, if the blur leaves frequencies that hold little else; otherwise sigma.

        Where bright pixels are noisier it exceeds sigma, which is typical of the many faint ones.
        """
        fit = self.matern(sigma)
        if (
            fit
            and np.mean(
                self.H2 * np.minimum(fit.signal(self.frequencies), self.P.sum()) < _LITTLE * fit.noise
            )
            > _LITTLE
        ):
            return float(fit.noise * self.weight) ** 0.5
        return sigma

    def amplified_noise(self, sigma: float) -> float:
        """The level of the noise at the frequencies where deblurring magnifies it most; at least `sigma`.

        JPEG and demosaicing leave little noise between neighbouring pixels, where sigma is read, and far more at
        lower frequencies. The scene's power is taken to fall as 1 / k^2, as in photographs. Where the blur sinks
        that under the noise, the rest of the power is averaged, weighted by the square of Wiener's gain. The level
        decides which frequencies those are, so this is repeated.
        """
        from scipy.ndimage import uniform_filter

        leaked = uniform_filter(self.H2, 3, mode="wrap")  # the taper fills the response's zeros
        k2, H2, P = (each.ravel()[1:] for each in (second_difference(self.frequencies), leaked, self.P))
        passed = _PASSED * leaked.max() < H2
        if not (passed.any() and P[passed].any()):
            return sigma
        scene = np.mean(P[passed] * k2[passed] / H2[passed]) / k2
        blurred, white = np.maximum(H2, 0) * scene, sigma**2 / self.weight
        variance = _HEADROOM * white
        for _ in range(_REVISIONS):
            drowned = _DROWNED * blurred < variance
            gains = (blurred * scene)[drowned]
            if np.count_nonzero(gains) < _FEWEST_DROWNED:
                return sigma
            rest = np.minimum(P[drowned], _TEXTURE * variance) - blurred[drowned]
            variance = math.sqrt(variance * max(np.average(rest, weights=gains), white))
        return math.sqrt(variance * self.weight)

    def discrepancy(self, symbol: Symbol, sigma: float) -> float:
        """The strength that leaves a residual as large as the noise (Morozov 1966)."""
        if not sigma:
            return 0.0
        P, ratio = self.P.ravel(), self._ratio(symbol)

        def excess(t: float) -> float:
            return float(np.mean(P * _left(ratio, t) ** 2)) * self.weight / sigma**2 - 1

        return self._root(excess, _STRENGTHS[0], _STRENGTHS[-1])

    def cross_validation(self, symbol: Symbol) -> float:
        """The strength that minimises ||residual||^2 / trace(I - influence)^2 (Golub, Heath and Wahba 1979).

        Where there are several minima it takes the strongest, since the others come of noise that is not white.
        """
        P, ratio = self.P.ravel(), self._ratio(symbol)
        if P[1:].sum() <= np.finfo(float).eps ** 1.5 * P[0]:  # flat, to rounding
            return 0.0

        def slope(t: float) -> float:
            f = _left(ratio, t)
            squares = P * f * f
            return float(squares @ (1 - f) / squares.sum() - f @ (1 - f) / f.sum())

        rising = False
        for low, high in zip(_STRENGTHS[-2::-1], _STRENGTHS[::-1], strict=False):
            was, rising = rising, slope(low) > 0
            if was and not rising:
                return self._root(slope, low, high)
        return self._root(lambda t: 1.0 if rising else -1.0, _STRENGTHS[0], _STRENGTHS[-1])

    def matern(self, sigma: float) -> Matern | None:
        """The likeliest spectrum and noise (Whittle 1953), by Fisher scoring. None if there is no noise.

        A weak prior about the first guess settles whatever the data leaves open.
        """
        k2 = second_difference(self.frequencies).ravel()[1:]
        if not (sigma and k2.size and self.P.ravel()[1:].any()):
            return None
        count, k2, H2, P = _binned(k2, self.H2.ravel()[1:], self.P.ravel()[1:])
        noise = sigma**2 / self.weight
        guess = np.log([P.max() / self.H2.max(), math.e, k2.min(), noise / self.H2.max(), noise])  # slope 1
        theta, trust = guess, np.array([0.01, 1.0, 0.1, 0.1, 1.0])
        for _ in range(_SCORING_STEPS):
            level, slope, knee2, points, noise = theta
            rolloff = np.log1p(k2 / np.exp(knee2))
            scene, stars = H2 * np.exp(level - slope * rolloff), H2 * np.exp(points)
            mean = scene + stars + np.exp(noise)
            bend = -scene * slope * np.expm1(-rolloff)
            J = np.stack([scene, -scene * rolloff, bend, stars, np.full_like(k2, np.exp(noise))]) / mean
            score = J @ (count * (P / mean - 1)) - trust * (theta - guess)
            move = np.linalg.solve((J * count) @ J.T + np.diag(trust), score)
            theta = theta + move / (2 + np.abs(move).max())
            theta[1] = max(theta[1], 0)
        level, _, knee2, points, noise = np.exp(theta)
        return Matern(level, theta[1], knee2**0.5, points, noise)

    def _ratio(self, symbol: Symbol) -> NDArray[Any]:
        """Q^T Q over A^T A at each frequency, with A scaled to a norm of one."""
        H2 = np.maximum(self.H2 / self.H2.max(), np.finfo(float).eps ** 2)
        return np.ravel(symbol(self.frequencies) / H2)

    def _root(self, rising: Any, low: float, high: float) -> float:
        """The strength at whose logarithm a function is zero, or else that at the nearer end."""
        from scipy.optimize import brentq

        t = low if rising(low) >= 0 else high if rising(high) <= 0 else brentq(rising, low, high, xtol=1e-12)
        return float(np.exp(t) * self.H2.max() * self.weight)


def _left(ratio: NDArray[Any], t: float) -> NDArray[Any]:
    """The part of each frequency that stays in the residual, for the strength exp(t)."""
    return np.asarray(ratio / (ratio + np.exp(-t)))


def _taper(n: int) -> NDArray[Any]:
    edge = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(edge * _TAPER / n, 1)) ** 2)


def _filled(pixels: NDArray[Any], good: NDArray[Any]) -> NDArray[Any]:
    """Each hole takes the mean of the good pixels around it, since its rim would pass for fine detail."""
    from scipy.ndimage import uniform_filter

    width = 3
    while not good.all():
        near = uniform_filter(good.astype(float), width)
        reached = ~good & (near > 0.5 / width**good.ndim)
        pixels[reached] = uniform_filter(pixels * good, width)[reached] / near[reached]
        good, width = good | reached, width + 2
    return pixels


def _binned(k2: NDArray[Any], H2: NDArray[Any], P: NDArray[Any]) -> list[NDArray[Any]]:
    """The count and the means of each class of frequencies that are alike in radius and in response."""
    radius, response = (
        (_BINS_PER_E * np.log(v.max() / np.maximum(v, 1e-30 * v.max()))).astype(int) for v in (k2, H2)
    )
    classes = (radius * (response.max() + 1) + response).ravel()
    count = np.bincount(classes)
    return [count[count > 0], *(np.bincount(classes, v)[count > 0] / count[count > 0] for v in (k2, H2, P))]
