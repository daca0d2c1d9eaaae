"""Run the solvers of a picture's colours side by side, and filter mixtures of the colours instead of each one.

Colours share most of their detail. One mixture then holds nearly all of it, further above the noise than in any
colour, and the others are smooth. Their patches are matched in that one, where their own noise has no say
(Dabov et al. 2007, doi:10.1109/ICIP.2007.4378954).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.exposure import Exposure
from ..._estimate.noise_pca import white_noise
from ..._operators.channels import stacked
from ..._solvers.base import Solver
from ..._solvers.rounds import FilteredRounds
from ..._solvers.state import State, Stop
from ..._tiles import Array, Field, Value, full, sample

_SAMPLE, _SIDE = 1 << 18, 128  # pixels in all, and along the side of a patch
_BIN = 4  # pixels along each axis that are averaged, so that noise does not hide the details
_ALIKE = 0.5  # the mean correlation of the details: about 0.9 in photographs, and 0 for unrelated stains


@dataclass(frozen=True)
class ColourTransform:
    """The components are `forward` times the colours, the richest last, and `back` undoes that."""

    forward: Array
    back: Array
    variances: Array  # times those of the colours' noise, gives those of the components'


@dataclass(frozen=True, kw_only=True)
class ColoursState(State, tag="colours"):
    """`x` is the first colour's. The figures are in the user's units."""

    colours: tuple[State, ...]


class Colours(Solver[ColoursState]):
    """`units` holds, for each solver, those of its residual and of its objective."""

    def __init__(
        self,
        solvers: Sequence[FilteredRounds[Any]],
        units: Sequence[tuple[float, float]],
        mixing: ColourTransform,
    ) -> None:
        self.solvers, self.units, self.mixing = solvers, units, mixing

    def start(self) -> ColoursState:
        return self._state([solver.start() for solver in self.solvers])

    def step(self, state: ColoursState) -> ColoursState:
        pairs = list(zip(self.solvers, state.colours, strict=True))
        filtered = self._filtered(pairs)
        return self._state(
            [
                own if own.stop else solver.advanced(own, x)
                for (solver, own), x in zip(pairs, filtered, strict=True)
            ]
        )

    def solution(self, state: ColoursState) -> Field:
        """The colours' solutions, along a new first axis."""
        return stacked(
            [solver.solution(own) for solver, own in zip(self.solvers, state.colours, strict=True)], 0
        )

    def _filtered(self, pairs: Sequence[tuple[FilteredRounds[Any], State]]) -> list[Any]:
        noisy, variances = zip(
            *((own.x, 0.0) if own.stop else solver.noisy(own) for solver, own in pairs), strict=True
        )
        solver, own = next(pair for pair in pairs if not pair[1].stop)
        mixtures = _mixed(self.mixing.forward, noisy)
        guides = [mixtures[-1]] * (len(pairs) - 1) + [None]
        components = zip(mixtures, _mixed(self.mixing.variances, variances), guides, strict=True)
        return _mixed(self.mixing.back, [solver.filtered(own, *component) for component in components])

    def _state(self, colours: Sequence[State]) -> ColoursState:
        figures = list(zip(colours, self.units, strict=True))
        return ColoursState(
            x=colours[0].x,
            colours=tuple(colours),
            residual_norm=math.hypot(*(own.residual_norm * unit for own, (unit, _) in figures)),
            objective=sum(own.objective * unit for own, (_, unit) in figures),
            optimality=max(own.optimality for own in colours),
            stop=Stop.FINISHED if all(own.stop for own in colours) else None,
        )


def _mixed(matrix: Array, values: Sequence[Value]) -> list[Any]:
    return [sum(value * weight for value, weight in zip(values, row, strict=True)) for row in matrix.tolist()]


def are_alike(colours: Sequence[Exposure]) -> bool:
    """Whether these planes share their details. Even rows are compared with odd ones, whose noise is another."""
    boxes = [box for box, _ in colours[0].sample(_SAMPLE, _SIDE)]
    patches = [np.stack([colour.good_pixels.read(box) for colour in colours]) for box in boxes]
    count = len(colours)
    covariance = _covariance([np.concatenate([b[:, :-1:2], b[:, 1::2]]) for b in patches])[:count, count:]
    sizes, pairs = np.sqrt(np.maximum(np.diag(covariance), 0)), ~np.eye(count, dtype=bool)
    return bool(sizes.all() and (covariance / sizes / sizes[:, None])[pairs].mean() > _ALIKE)


def mixing(solvers: Sequence[FilteredRounds[Any]], pixels: int, side: int) -> dict[str, list[list[float]]]:
    """A `ColourTransform`'s matrices: the principal components of the details, once their noise is even.

    Cameras and JPEG correlate the colours' noise, so each component's share of it is measured, on a sample of
    so many `pixels`. None counts as less than even, since the noise of the hues has only moved to low frequencies.
    """
    sigmas = np.array([solver.sigma for solver in solvers])
    if not sigmas.all():
        return dict.fromkeys(("forward", "back", "variances"), np.eye(len(solvers)).tolist())
    scales = sigmas.min() / sigmas
    good = full(solvers[0].loss.b, 1)
    for solver in solvers:
        good = good * solver.loss.good
    *colours, goods = sample(good, *(solver.loss.b for solver in solvers), good, pixels=pixels, side=side)
    patches = [np.stack(each) * scales[:, None, None] for each in zip(*colours, strict=True)]
    pieces = list(zip(patches, goods, strict=True))
    rotation = np.linalg.eigh(_covariance([np.where(seen, b, np.nan) for b, seen in pieces]))[1].T
    noise = np.square(
        [white_noise([(np.tensordot(row, b, 1), seen) for b, seen in pieces]) for row in rotation]
    )
    shares = np.maximum(noise / noise.mean(), 1) if noise.any() else np.ones(len(solvers))
    forward = rotation * scales
    return {
        "forward": forward.tolist(),
        "back": (rotation / scales).T.tolist(),
        "variances": (shares[:, None] * forward**2).tolist(),
    }


def _covariance(patches: Sequence[Array]) -> Array:
    """Of the steps between neighbouring bins, in patches whose first axis is the colours'. NaN is left out."""
    steps = []
    for patch in patches:
        colours, rows, columns = len(patch), *(n // _BIN for n in patch.shape[1:])
        cut = patch[:, : rows * _BIN, : columns * _BIN].reshape(colours, rows, _BIN, columns, _BIN)
        good = np.isfinite(cut).all(0)
        with np.errstate(invalid="ignore"):
            bins = np.where(good, cut, 0).sum((2, 4)) / good.sum((1, 3))
        steps += [np.diff(bins, axis=axis).reshape(colours, -1) for axis in (1, 2)]
    details = np.concatenate(steps, axis=1)
    details = details[:, np.isfinite(details).all(0)]
    return np.asarray(details @ details.T)
