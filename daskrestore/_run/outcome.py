"""What becomes of a piece's solution: its image, its extras and its counts, in the user's units."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.boxes import scaled_box
from .._models.appraisal import Appraisal
from .._models.base import Fit, Model, Solution
from .._models.noise import MeasuredNoise
from .._models.resampling import ExpectedData
from .._operators.upsampling import finer, repeated_pixels
from .._tiles import Field, evaluate, full, isfinite, norm, total, where
from .job import Findings
from .original_type import in_type, warn_of_clipping
from .products import Products


@dataclass(frozen=True)
class PieceOutcome:
    model: Model[Any]
    fit: Fit[Any]
    products: Products
    measured: MeasuredNoise | None
    is_surface_brightness: bool  # whether finer pixels keep the data's values, and not their sum

    def image(self, x: Solution, dtype: np.dtype[Any], add_residual: bool, with_offset: bool) -> Field:
        exposure, piece, factor = self.fit.data.exposure, self.fit.data.piece, self.products.upsample
        image = self.model.finish(self.fit, x)
        if add_residual:
            image = image - finer(self.model.residual(self.fit, x), factor)
        image = image * self._unit
        if with_offset:
            image = exposure.with_offset(piece, image)
        if exposure.padding is not None:
            padding = repeated_pixels(
                exposure.with_padding(piece, full(self.fit.data.loss.b, math.nan)), factor
            )
            image = where(isfinite(padding), padding, image)
        kept = piece.kept and scaled_box(piece.kept, [factor] * len(piece.kept))
        warn_of_clipping(replace(piece, kept=kept).without_margin(image), dtype)
        return in_type(image, dtype)

    def findings(self, x: Solution) -> Findings:
        fit, piece, products = self.fit, self.fit.data.piece, self.products
        appraisal, residual_norm = Appraisal(self.model, fit, x, self.measured), None
        if piece.kept or fit.solver.figures_lag:
            residual_norm = float(norm(piece.without_margin(appraisal.residual))) * fit.data.unit
        marks = {} if appraisal.outliers is None else {"outliers": appraisal.outliers}
        if self.model.warns_of_poor_fit or "flags" in products.extras:
            marks |= appraisal.misfit._asdict()
        counts = evaluate(*(total(piece.without_margin(each)) for each in marks.values()))
        return Findings(
            residual_norm,
            dict(zip(marks, map(round, counts), strict=True)),
            {name: self._extra(name, appraisal) for name in products.planes},
            ExpectedData.of(appraisal) if products.samples else None,
            self.model.rows(fit, x) if products.rows else None,
        )

    def _extra(self, name: str, appraisal: Appraisal) -> Field:
        data, factor = self.fit.data, self.products.upsample
        match name:
            case "residual":
                return appraisal.normalised_residual()
            case "difference":  # model minus data, of which a sheet gives each plane its part
                return appraisal.residual * data.unit
            case "flags":
                return appraisal.flags()
            case "significance":
                return finer(appraisal.significance(), factor) * self._parts
        given = data.exposure.load(data.piece, gaussian=False).background
        sky = full(data.loss.b, 0) + given * (1 / data.unit) + self.model.sky(self.fit)
        return finer(sky, factor) * self._unit

    @property
    def _parts(self) -> int:
        """Of each of the data's pixels."""
        return int(self.products.upsample ** len(self.fit.data.grid.shape))

    @property
    def _unit(self) -> float:
        """Takes a flux in the data term's unit to a value in the result."""
        return self.fit.data.unit * (self._parts if self.is_surface_brightness else 1)
