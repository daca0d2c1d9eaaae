"""The denoiser "multiscale": fit the sky's model through a PSF a little sharper than its stars, and blur it."""

from functools import partial
from typing import Any

from ..._base.boxes import Shape
from ..._base.method import Method
from ..._base.options import number
from ..._estimate.noise_model import Observation
from ..._estimate.observation import DataTerm
from ..._estimate.scene import classify, star_width
from ..._objectives.problem import Problem
from ..._operators.forward_model import ForwardModel
from ..._operators.smoothing import smoothed
from ..._psf import PSF
from ..._tiles import Field, maximum, square
from ..._tiles.piece import Piece
from ..classical.strength.strength_search import StrengthContext
from .atoms import WeightedSquares
from .model import MultiscalePrior
from .solver import ScaledFista

_SHARPER = 0.9  # the PSF's width over the stars', so that the model can fit a star wherever it lies
_MISFIT = 4.0  # a local mean square of the residual, over its variance, beyond which it is signal


class MultiscaleDenoiser(Method):
    """`fwhm` is the width of the image's stars, which by default is measured."""

    local = True

    def __init__(self, shape: Shape, fwhm: float | None = None) -> None:
        self.shape, self.fwhm = shape, None if fwhm is None else number("fwhm", fwhm, above=0, most=100)
        prior = MultiscalePrior(self._model(1.0))
        self.footprint, self.reach = ScaledFista.footprint + prior.footprint, prior.reach

    def build_problem(
        self, noise: Observation, data: DataTerm, plane: Piece, strength: float | None
    ) -> tuple[ScaledFista, Any, dict[str, Any]]:
        """The solver, the function from its solution to the image, and what was chosen."""
        fwhm = self.fwhm or plane.remember("fwhm", partial(star_width, noise, plane.index))
        model = self._model(_SHARPER * fwhm)
        prior = MultiscalePrior(model, points=False)
        context = StrengthContext(
            Problem(model, data.loss), data, ScaledFista, not strength, noise, plane, None
        )
        strength = prior.choose_strength(context) if strength is None else strength
        problem: Problem[WeightedSquares] = prior.build_problem(context, strength)

        noiseless = plane.remember("scene", partial(classify, noise, None, plane.index)) == "noiseless"

        def to_image(x: Field) -> Field:
            """What the model plainly fails to fit, such as a cosmic ray or a spike, stays as it was."""
            y = model @ x
            fitted = y + prior.sky(context)()
            residual = (data.loss.b - fitted) * data.loss.good
            misfit = smoothed(square(residual) * problem.loss.noise_weight(model, y), 2)
            kept = maximum(1 - _MISFIT / maximum(misfit, _MISFIT), problem.loss.weight <= 0)
            return fitted + (residual if noiseless else kept * residual)

        chosen = prior.chosen(context)
        return ScaledFista(problem), to_image, {"sigma": chosen["sigma"], "strength": strength, "fwhm": fwhm}

    def _model(self, fwhm: float) -> ForwardModel:
        return ForwardModel(PSF.gaussian(fwhm, ndim=len(self.shape)), self.shape, "unknown")
