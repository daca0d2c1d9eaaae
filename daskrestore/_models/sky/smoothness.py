"""The prior on bright extended light: its logarithm is smooth, but for the places where the data says otherwise.

A sparse sum of atoms suits faint light, and breaks bright light into knots. So as the light rises above the
noise, the atoms' penalty fades, and one on the curvature of log brightness takes its place. That costs the
exponential wings of a galaxy nothing. Each pixel's stiffness is one over the curvature that is found around it,
which makes the prior heavy-tailed: cusps and thin arcs stay sharp.
"""

from dataclasses import dataclass
from functools import partial

from ..._base.boxes import Box, extent, grow
from ..._kernels.log_curvature import REACH, add_gradient, squared_curvature
from ..._operators.blur import smoothed
from ..._tiles import Array, Field, Window, halo, log, map_tiles, maximum, memory, sqrt, square, where
from ..._tiles.parts import Parts
from .pyramid import Levels, Pyramid

# In standard deviations of a pixel.
_BRIGHT = 6.0  # where the two priors have equal shares
_SOFTENING = 4.0  # from which brightness is taken by its logarithm

_FAINT = 0.02  # the share below which the curvature is not penalised at all, as on most of a sky
_LEAST_CURVATURE = 0.1  # that any light is expected to have, for each square pixel
# Pixels; at a resolution that is so many times coarser, each pixel's curvature weighs so much less.
_WIDTH = 6.3
_BRIGHTNESS_PASSES, _CURVATURE_PASSES = 8, 2  # of smoothing; each adds half a pixel^2

# Bounds on the Hessian, with room for all levels to move at once.
_PIXELS = 192.0  # three times the norm of the squared curvature
# Over 16^level: the same for a wider atom, and for its gradient times that of the log's slope.
_SPLINES = 16.0
_UNEVEN = 8.0  # over 4^level: for the curvature of that slope


@dataclass(frozen=True)
class Smoothness:
    sigma: float  # the noise of a pixel, as a source sees it
    width: float  # the PSF's resolution

    def share(self, light: Field) -> Field:
        """Of this prior, from 0 to 1."""
        brightness = smoothed(light, _BRIGHTNESS_PASSES) * (1 / (_BRIGHT * self.sigma))
        return maximum(1 - (1 + _FAINT) / (1 + square(brightness)), 0)

    def stiffness(self, light: Field, share: Field) -> Field:
        """The weight of each pixel's squared curvature."""
        v = light * (1 / self._softening)
        curvature = _squared_curvature(log(abs(v) + sqrt(square(v) + 1)) * where(v > 0, 1, -1))
        return share * (_WIDTH / self.width) / (smoothed(curvature, _CURVATURE_PASSES) + _LEAST_CURVATURE**2)

    def majorants(self, pyramid: Pyramid, light: Field, stiffness: Field) -> Levels:
        """For each atom, an entry of a diagonal matrix that exceeds the penalty's Hessian."""
        slope = 1 / sqrt(square(light) + self._softening**2)
        even = pyramid.analyse(smoothed(stiffness) * square(slope))
        uneven = pyramid.analyse(stiffness * _squared_curvature(slope))
        coarse = (_SPLINES / 16**k * even[k] + _UNEVEN / 4**k * uneven[k] for k in range(1, len(pyramid)))
        return _PIXELS * even[0], *coarse

    def added_gradient(self, gradient: Field, light: Field, origin: Field, stiffness: Field) -> Field:
        """The log is linearised about `origin`, the light that gave the stiffness, so the Hessian is fixed."""
        return map_tiles(
            partial(_add_gradient, self._softening), gradient, *map(_padded, (light, origin, stiffness))
        )

    @property
    def _softening(self) -> float:
        return _SOFTENING * self.sigma


_padded = partial(halo, before=(REACH, REACH), mode="reflect")


def _squared_curvature(x: Field) -> Field:
    return map_tiles(_curvature, _padded(x))


def _curvature(box: Box, light: Window) -> Array:
    out = memory.empty(extent(box), light.dtype)
    squared_curvature(_with_reach(light, box), out)
    return out


def _add_gradient(softening: float, box: Box, gradient: Array, *windows: Window) -> Array:
    out = memory.empty(extent(box), gradient.dtype)
    add_gradient(gradient, *(_with_reach(each, box) for each in windows), out.dtype.type(softening), out)
    return out


def _with_reach(window: Window, box: Box) -> Parts:
    return window.parts(grow(box, (REACH, REACH), (REACH, REACH)))
