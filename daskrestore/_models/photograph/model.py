"""The prior "nonlocal": the scene is one that the denoiser of that name would leave alone.

That suits whatever has edges, lines and textures that recur nearby. The patch filter is for images, so in signals
and volumes undecimated wavelet shrinkage takes its place.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.boxes import Box, grow, overlap, within
from ..._base.errors import warn
from ..._base.method import Footprint, Reach
from ..._denoisers.patches import PatchSearch, collaborate, stage_on_array
from ..._denoisers.repair import fill
from ..._denoisers.wavelet_shrinkage import WaveletShrinkage
from ..._estimate.noise import MOST_SUNKEN, sunken_part
from ..._estimate.observation import DataTerm
from ..._estimate.periodogram import Periodogram
from ..._estimate.scene import is_signal
from ..._objectives.losses import Poisson
from ..._objectives.problem import Problem
from ..._operators.base import input_layout
from ..._operators.forward_model import ForwardModel
from ..._tiles import Array, Field, Window, halo, map_tiles
from ..classical.priors.base import Regulariser
from ..classical.strength.strength_search import StrengthContext
from .implicit import Implicit, ImplicitDenoiser

_SEARCH = PatchSearch(stride=6, radius=12)  # sparse, since the references move from round to round
_RIM = 8  # pixels inside the frame's edge, that are also filtered with no regard to what lies beyond it
_MARGIN = 3  # of a part, in the filter's reaches; what its edges disturb has faded by then
# Correlated noise forms patterns, which the filter would keep. Its level is raised by a power of the ratio in
# which it exceeds the noise between neighbours, up to a limit.
_PATTERNED, _MOST_PATTERNED = 2 / 3, 4.0
_THRESHOLD = 1.25  # of the wavelet shrinkage, in noise levels


class NonlocalPrior(Regulariser):
    """`strength` multiplies the noise that is assumed."""

    local = True

    def __init__(self, model: ForwardModel) -> None:
        super().__init__(model)
        ndim = len(model.shape_in)
        self.denoised: ImplicitDenoiser = partial(_collaborated, list(_rims(model)))
        reach = _SEARCH.halo
        if ndim != 2:
            shrinkage = WaveletShrinkage.of("haar", None, ndim)
            self.denoised, reach = partial(_shrunk, shrinkage), shrinkage.reach
        self.footprint = Footprint(halo=(2 * reach,) * ndim)
        self.reach = Reach((_MARGIN * reach,) * ndim, _SEARCH.lattice if ndim == 2 else 1)

    def strength_unit(self, context: StrengthContext) -> float:
        return 1.0

    def choose_strength(self, context: StrengthContext) -> float:
        return 1.0

    def build_problem(self, context: StrengthContext, strength: float) -> Problem[Any]:
        prior = Implicit(self.denoised, *self._levels(context))
        return replace(context.plain, prior=prior, strength=strength, origin=partial(self._start, context))

    def chosen(self, context: StrengthContext) -> dict[str, Any]:
        return {"sigma": self._levels(context)[0] * context.data.unit}

    def _levels(self, context: StrengthContext) -> tuple[float, float, float]:
        return context.plane.remember("levels", partial(_levels, context, self.model))

    def _start(self, context: StrengthContext) -> Field:
        """The data itself, with its holes filled, and mirrored into any margin."""
        loss, model = context.data.loss, self.model
        b = fill(loss.b, loss.good, context.data.mean) if isinstance(loss.good, Field) else loss.b
        wider = np.subtract(model.shape_in, model.shape_out).tolist()
        window = halo(b, model.margin, wider, "reflect")
        scene = map_tiles(partial(_shifted, model.margin), window, out=input_layout(model, b.layout))
        return scene / float(model.stamp.sum())


def _levels(context: StrengthContext, model: ForwardModel) -> tuple[float, float, float]:
    """The noise, the spread and the mean count, from the sample."""
    data = context.data
    values = np.concatenate([b[weight > 0] for b, weight in data.patches], dtype=np.float64)
    spread = float(values.std()) if values.size else 0.0
    if not isinstance(data.loss, Poisson):
        if context.plain.nonnegative and (part := sunken_part(data.patches, data.sigma)) > MOST_SUNKEN:
            warn(
                f"The image lies well below zero over {part:.0%} of its area, so nonnegativity biases the result. "
                "Pass nonnegative=False with prior='nonlocal', or the level of black as background."
            )
        return data.known_sigma or _as_white(data, model), spread, 0.0
    mean = 1 / data.noise.slope
    gain = context.noise.value("gain", context.plane.index)
    return max(data.noise.sigma, math.sqrt(mean / (gain * data.unit)) if gain else 0.0), spread, mean


def _as_white(data: DataTerm, model: ForwardModel) -> float:
    """The white noise that does as much harm as the data's, which a camera or JPEG may have correlated.

    A signal has too few frequencies to tell such noise from its own peaks.
    """
    if not data.sigma or is_signal(model.shape_out):
        return data.sigma
    amplified = Periodogram.of(data.patches, model).amplified_noise(data.sigma)
    return amplified * min((amplified / data.sigma) ** _PATTERNED, _MOST_PATTERNED)


def _shifted(by: tuple[int, ...], box: Box, window: Window) -> Array:
    return window.read(grow(box, by, [-k for k in by]))


def _rims(model: ForwardModel) -> Iterator[tuple[Box, Box]]:
    """For each side of the frame that has a margin, its rim, and the strip twice as wide that is read for it."""
    frame = model.frame
    for axis, (span, n) in enumerate(zip(frame, model.shape_in, strict=True)):
        widths = [min(width, span.stop - span.start) for width in (_RIM, 2 * _RIM)]
        sides = [[slice(span.start, span.start + width) for width in widths]] * (span.start > 0)
        sides += [[slice(span.stop - width, span.stop) for width in widths]] * (span.stop < n)
        for side in sides:
            rim, strip = ((*frame[:axis], part, *frame[axis + 1 :]) for part in side)
            yield rim, strip


def _collaborated(
    rims: Sequence[tuple[Box, Box]], noisy: Field, variance: float, turn: int, guide: Field | None
) -> Field:
    sigma, shift = math.sqrt(variance), (turn, 2 * turn)
    x = collaborate(noisy, sigma, search=_SEARCH, shift=shift, guide=guide)
    if not rims:
        return x
    return map_tiles(partial(_hedged, rims, sigma, shift), x, halo(noisy, [2 * _SEARCH.halo] * 2))


def _hedged(
    rims: Sequence[tuple[Box, Box]], sigma: float, shift: tuple[int, int], box: Box, x: Array, noisy: Window
) -> Array:
    """The data cannot tell whether the scene runs on past the frame or ends there, as at a mount or a border.

    A filter that assumes the first draws such a border into the picture, so a rim takes the mean of both answers.
    """
    x, reach = x.copy(), [2 * _SEARCH.halo] * 2
    for rim, strip in rims:
        if (kept := overlap(rim, box)) and (seen := overlap(grow(kept, reach, reach), strip)):
            pixels, origin = noisy.read(seen), (seen[0].start + shift[0], seen[1].start + shift[1])
            pilot = stage_on_array(pixels, sigma, None, _SEARCH, origin)
            alone = stage_on_array(pixels, sigma, pilot, _SEARCH, origin, within(kept, seen))
            x[within(kept, box)] = (x[within(kept, box)] + alone) / 2
    return x


def _shrunk(
    shrinkage: WaveletShrinkage, noisy: Field, variance: float, turn: int, guide: Field | None
) -> Field:
    return shrinkage(noisy, _THRESHOLD**2 * variance)
