"""The penalties that make a filter Tikhonov's or Wiener's."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...._base.errors import InputError
from ...._base.options import choice, number
from ...._estimate.periodogram import Periodogram
from ...._io.read.inputs import read_array
from ...._io.store import is_path
from ...._objectives.priors import Spectral, identity, laplacian
from ...._objectives.problem import Problem
from ...._operators.forward_model import ForwardModel
from ...._operators.fourier import FourierTransform, Frequencies, Symbol
from ...._tiles import Array
from ..strength.strength_search import StrengthContext
from .penalty import Penalty

_PENALTIES = {"identity": identity, "laplacian": laplacian}
_LEAST_RATIO = 1e-5  # of the noise's variance to the image's
_MOST_RATIO = 1e24  # of noise to signal: it stands for infinity, and its square root is still a float32


class TikhonovPrior(Penalty):
    """Half the squared norm of x or of its Laplacian. `criterion` chooses the strength."""

    degree = 2

    def __init__(self, model: ForwardModel, penalty: str = "identity", criterion: str = "gcv") -> None:
        super().__init__(model)
        self.symbol = _PENALTIES[choice("penalty", penalty, _PENALTIES)]
        self.criterion = choice("criterion", criterion, ["gcv", "discrepancy"])

    def choose_strength(self, context: StrengthContext) -> float:
        data = context.data
        spectrum = Periodogram.of(data.patches, self.model)
        if self.criterion == "gcv":
            strength = spectrum.cross_validation(self.symbol)
        else:
            strength = spectrum.discrepancy(
                self.symbol, data.known_sigma or spectrum.noise_level(context.noise.sigma)
            )
        power = float(np.mean(np.square(data.patches[0][0])))
        return max(strength, _least_noise(context, self.model) / power) if power else strength

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        return _posed(context, self.model, self.symbol, strength)


class WienerPrior(Penalty):
    """The penalty S_n / S_f at each frequency. The strength is the parametric filter's gamma, by default 1.

    A spectrum is a number or an array in the order of `numpy.fft.fftn`, and is |FFT|^2 over the number of
    pixels, so that white noise has its variance. One that is not given is estimated.
    """

    degree = 2

    def __init__(self, model: ForwardModel, signal_spectrum: Any = None, noise_spectrum: Any = None) -> None:
        super().__init__(model)
        self.signal = _spectrum("signal_spectrum", signal_spectrum, len(model.shape_out))
        self.noise = _spectrum("noise_spectrum", noise_spectrum, len(model.shape_out))

    def choose_strength(self, context: StrengthContext) -> float:
        return context.data.unit**2 / context.data.loss_unit

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        data = context.data
        gamma = strength / self.choose_strength(context)  # unlike other strengths, it has no unit
        signal: Symbol | None
        noise: Symbol | None
        signal, noise = (
            None if given is None else partial(_interpolated, given / data.unit**2)
            for given in (self.signal, self.noise)
        )
        if signal is None or noise is None:
            spectrum = Periodogram.of(data.patches, self.model)
            fit = spectrum.matern(context.noise.sigma)
            if fit is None:
                return _posed(context, self.model, identity, 0.0)
            variance = data.known_sigma**2 / spectrum.weight if data.known_sigma else fit.noise
            if not data.known_sigma:
                variance = max(variance, _least_noise(context, self.model))
            signal = signal or fit.signal
            noise = noise or partial(_interpolated, np.full([1] * len(self.model.shape_out), variance))
            gamma *= spectrum.weight
        return _posed(context, self.model, partial(_ratio, noise, signal), gamma)


def _least_noise(context: StrengthContext, model: ForwardModel) -> float:
    """A variance. However clean the data, only the penalty holds the unknown pixels beyond the frame."""
    return _LEAST_RATIO * float(np.var(context.data.patches[0][0])) if model.boundary == "unknown" else 0.0


def _posed(context: StrengthContext, model: ForwardModel, symbol: Symbol, strength: float) -> Problem[Any]:
    prior = Spectral(FourierTransform(model.shape_in, model.boundary == "periodic"), symbol)
    return replace(context.plain, prior=prior, strength=strength)


def _spectrum(name: str, given: Any, ndim: int) -> Array | None:
    if given is None:
        return None
    if not (is_path(given) or np.ndim(given)):
        return np.full([1] * ndim, number(name, given, least=0))
    values = np.asarray(read_array(given, name=name), float)
    if values.ndim != ndim:
        raise InputError(f"{name} has shape {values.shape}, but needs {ndim} axes, as the PSF has.")
    if not (np.isfinite(values).all() and values.min() >= 0):
        raise InputError(
            f"{name} is a power, but runs from {values.min():g} to {values.max():g}. "
            "Give abs(fftn(image))**2 / image.size."
        )
    return np.asarray((values + np.roll(np.flip(values), 1, range(ndim))) / 2)  # a real image's is even


def _interpolated(values: Array, frequencies: Frequencies) -> Array:
    """A spectrum on another grid of frequencies. On its own grid it is unchanged."""
    for axis, (f, n) in enumerate(zip(frequencies, values.shape, strict=True)):
        below, part = np.divmod(np.round(f * n, 6), 1)
        part = part.reshape(-1, *[1] * (values.ndim - 1 - axis))
        low, high = (values.take((below.astype(int) + step) % n, axis) for step in (0, 1))
        values = low * (1 - part) + high * part
    return values


def _ratio(noise: Symbol, signal: Symbol, frequencies: Frequencies) -> Array:
    S_n = noise(frequencies)
    return np.asarray(S_n / np.maximum(signal(frequencies), np.where(S_n > 0, S_n / _MOST_RATIO, 1)))
