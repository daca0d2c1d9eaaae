"""The pixels that a scene is restored onto."""

from dataclasses import dataclass
from typing import Any

from .._base.boxes import Shape
from .._operators.forward_model import ForwardModel
from .._psf import PSF
from .._psf.grids import cropped_psf
from .._tiles.piece import Piece


@dataclass(frozen=True)
class Grid:
    shape: Shape
    boundary: str = "unknown"  # what lies beyond the frame
    target_fwhm: Any = None  # the width of a point in the result's pixels; by default one
    upsample: int = 1  # the result's pixels to one of the data's, along each axis; `shape` is the data's

    def forward_model(self, psf: PSF, piece: Piece | None = None) -> ForwardModel:
        """The map from the scene to the data, for a piece or else for the whole plane."""
        if piece is None or piece.layout.shape == self.shape:
            return ForwardModel(psf, self.shape, self.boundary)
        if piece.box is None:  # a sample, whose patches come from all over the field
            return self.forward_model(psf).averaged(piece.layout.shape, "unknown")
        boundary = "unknown" if self.boundary == "periodic" else self.boundary
        return ForwardModel(cropped_psf(psf, self.shape, piece.box), piece.layout.shape, boundary)
