"""A prior that is known only by its denoiser: the patch filter for images, and wavelet shrinkage for all else."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from ..._base.boxes import Box, grow, overlap, within
from ..._denoisers.patches import PatchSearch, collaborate, stage_on_array
from ..._denoisers.wavelet_shrinkage import WaveletShrinkage
from ..._objectives.priors import Prior
from ..._operators.forward_model import ForwardModel
from ..._tiles import Array, Field, Reduction, Window, full, halo, map_tiles, total

ImplicitDenoiser = Callable[[Field, float, int, Field | None], Field]
"""Of an image, its noise's variance, the round's number and any guide."""

_SEARCH = PatchSearch(stride=6, radius=12)  # sparse, since the references move from round to round
_RIM = 8  # pixels inside the frame's edge, that are also filtered with no regard to what lies beyond it
_THRESHOLD = 1.25  # of the wavelet shrinkage, in noise levels


@dataclass(frozen=True)
class Implicit(Prior):
    """A denoiser stands in for its proximal map (Venkatakrishnan, Bouman and Wohlberg 2013)."""

    denoised: ImplicitDenoiser
    sigma: float  # of the noise, at a pixel of unit weight or of the mean count
    spread: float  # the standard deviation of the data
    mean_count: float = 0.0  # with Poisson loss

    def value(self, x: Field) -> Reduction:
        """No penalty is known, so the objective is the loss alone."""
        return total(full(x, 0))


def filter_for(model: ForwardModel) -> tuple[ImplicitDenoiser, int, int]:
    """The denoiser of a model's scene, how far it reads, and the lattice on which a part must begin."""
    if (ndim := len(model.shape_in)) == 2:
        return partial(_collaborated, list(_rims(model))), _SEARCH.halo, _SEARCH.lattice
    shrinkage = WaveletShrinkage.of("haar", None, ndim)
    return partial(_shrunk, shrinkage), shrinkage.reach, 1


def _rims(model: ForwardModel) -> Iterator[tuple[Box, Box]]:
    """For each side of the frame that has a margin, its rim, and the strip twice as wide that is read for it."""
    frame = model.frame
    for axis, (span, n) in enumerate(zip(frame, model.shape_in, strict=True)):
        widths = [min(width, span.stop - span.start) for width in (_RIM, 2 * _RIM)]
        sides = []
        if span.start > 0:
            sides.append([slice(span.start, span.start + width) for width in widths])
        if span.stop < n:
            sides.append([slice(span.stop - width, span.stop) for width in widths])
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
