"""A scene that is smooth between its features, and the noise of the camera that it is fitted to."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.boundary import Mode
from ..._base.boxes import Box, around, extent, grow, overlap, split, within
from ..._kernels.curvature import REACH, blur_inside, descend
from ..._objectives.losses import PhotonLimited
from ..._objectives.priors import Prior
from ..._operators.blur import smoothed
from ..._operators.forward_model import ForwardModel
from ..._tiles import (
    Array,
    Field,
    Reduction,
    Window,
    even_tile,
    halo,
    map_tiles,
    maximum,
    memory,
    sqrt,
    square,
    threads,
    total,
)

_REWEIGHTING = 0.05  # the signal-to-noise ratio of the local detail at which the penalty has halved
_KNEE = 0.1  # of the brightness plus the noise; a smaller second difference is penalised by its square
_DEPTH = 0.35  # the weight of a difference between planes, which lie two to three pixels apart in most stacks
_DAMPING = 0.6  # of the bound on the penalty's Hessian, which only a chequerboard in all directions attains
_LEAST_SEEN = 1e-3  # a share of a voxel's light that stands well clear of an FFT's rounding
_SKIRT = 4  # voxels beyond the frame that are penalised; the rest of the scene only accounts for haze
_BLOCK = 1 << 19  # voxels, whose working arrays stay in the shared cache


@dataclass(frozen=True, kw_only=True)
class QuasiLikelihood(PhotonLimited):
    """That of a variance that grows with the light. Without read noise it is Poisson's."""

    def gradient(self, y: Field) -> Field:
        return (y - self.b) * self.weight_under(y)

    def expected(self) -> tuple[Field, Field]:
        """The weights by the data's own light; and the weight times the light, for a fit that is a little high."""
        light = maximum(smoothed(self.b, 2) / maximum(smoothed(self.seen, 2), _LEAST_SEEN), 0)
        weight = self.weight_under(light)
        high = maximum(light, self.b) + 1 / sqrt(weight + (weight <= 0))
        return weight, high * self.weight_under(high)


class Curvature(Prior):
    """The sum over voxels and directions of |second difference|, in units of the noise of a matched filter.

    Each direction counts by itself, so a filament is smoothed along its length and a membrane within its plane. The
    penalty falls where detail is significant (reweighted l1; Candès, Wakin and Boyd 2008). It applies to
    coefficients that are never negative, and the scene is these under a narrow blur, which rules out lone voxels.
    """

    def __init__(
        self, model: ForwardModel, loss: QuasiLikelihood, sieve: float, dark: float, steps: int
    ) -> None:
        """`sieve` is that blur's variance, `dark` the noise of a dark voxel, and `steps` the usual count."""
        self.model, self.sieve, self.steps = model, sieve, steps
        long = [float(n > 1) for n in model.shape_in]
        self._weights = (_DEPTH, 1.0, 1.0) if sum(long) == 3 else tuple(long)
        frame = model.frame
        self._penalised = grow(frame, [_SKIRT] * len(frame), [_SKIRT] * len(frame))

        adjoint, flux = model.magnitudes().T, float(np.abs(model.stamp).sum())
        (weight, exposure), least = loss.expected(), _LEAST_SEEN * flux
        sensitivity, roots, seen = (
            maximum(self.scene(adjoint @ each), 0) for each in (exposure, sqrt(weight), weight > 0)
        )
        self._sensitivity = maximum(sensitivity, least / (dark + loss.photon))
        self._noise = (seen + least) / (roots + least / dark) / flux  # where a voxel's light falls
        self._seen = sqrt((seen + least) / flux)
        self._spread = flux / float(np.linalg.norm(model.stamp))  # a matched filter's noise over that

    def value(self, x: Field) -> Reduction:
        """The scene's flux. The penalty's gradients follow the solution, so it has no value of its own."""
        return total(x)

    def scene(self, coefficients: Field) -> Field:
        """It is its own adjoint."""
        return self._blurred(coefficients, self.sieve)

    def gradients(self, strength: float, x: Field) -> Field:
        """The penalty on a unit of second difference around each voxel, given the coefficients so far."""
        smooth = partial(self._blurred, variance=0.5)
        detail = sqrt(smooth(smooth(square(x - smooth(x)))))
        return strength * self._seen / (self._noise * self._spread + detail / _REWEIGHTING)

    def descended(self, z: Field, gradient: Field, gradients: Field) -> Field:
        """z after a step down the loss's gradient and the penalty's, of a length that follows z."""
        windows = (halo(each, [REACH] * len(z.shape), mode="reflect") for each in (z, gradients, self._noise))
        step = partial(_descend_tile, self._weights, self._penalised)
        return map_tiles(step, z, gradient, self._sensitivity, *windows)

    def _blurred(self, x: Field, variance: float) -> Field:
        edge: Mode = "periodic" if self.model.boundary == "periodic" else "reflect"
        return map_tiles(partial(_blur_tile, variance), halo(x, [1] * len(x.shape), mode=edge))


def _blocks(box: Box) -> list[Box]:
    """Of whole rows, since a reflected column is slow to read."""
    *sides, row = extent(box)
    return split(box, (*even_tile(sides, _BLOCK / row), row))


def _padded(window: Window, box: Box, reach: int, name: str) -> Array:
    box = grow(box, [reach] * len(box), [reach] * len(box))
    return window.read(box, memory.scratch(name, extent(box), window.dtype))


def _blur_tile(variance: float, box: Box, x: Window) -> Array:
    out = memory.empty(extent(box), x.dtype)
    threads.each(lambda b: blur_inside(_padded(x, b, 1, "z"), variance, out, within(b, box)), _blocks(box))
    return out


def _descend_tile(
    weights: tuple[float, ...],
    penalised: Box,
    box: Box,
    z: Array,
    gradient: Array,
    sensitivity: Array,
    *windows: Window,
) -> Array:
    out, part = memory.empty(extent(box), z.dtype), overlap(box, penalised)

    def work(block: Box) -> None:
        at = within(block, box)
        if overlap(block, penalised):
            padded = [
                _padded(w, block, REACH, name)
                for w, name in zip(windows, ("z", "slope", "noise"), strict=True)
            ]
            descend(padded, gradient, sensitivity, out, at, weights=weights, knee=_KNEE, damping=_DAMPING)
        else:
            change = np.divide(gradient[at], sensitivity[at], memory.scratch("z", extent(block), z.dtype))
            np.subtract(z[at], np.multiply(z[at], change, change), out[at])

    threads.each(
        work, [block for each in ([part, *around(part, box)] if part else [box]) for block in _blocks(each)]
    )
    return out
