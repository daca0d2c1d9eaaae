"""The data as a solver sees it: scaled to order one, less its background, weighted and masked."""

import math
from dataclasses import dataclass

from .._base.caching import cached_property
from .._base.scaling import power_of_two
from .._objectives.losses import Gaussian, L1Loss, LinfLoss, Loss, Poisson
from .._operators.forward_model import ForwardModel
from .._tiles import Field, Value, sample, total, where
from .._tiles.piece import Piece
from .exposure import Exposure, Patch
from .grid import Grid
from .totals import Totals

SAMPLE_SIZE = 1 << 20, 256  # pixels in all, and along the side of a patch

_WEIGHTED_LOSSES: dict[str, type[Loss]] = {"gaussian": Gaussian, "l1": L1Loss, "linf": LinfLoss}


@dataclass(frozen=True)
class DataTerm:
    """`loss(A @ x)`: how far a scene x on the grid lies from a piece of an exposure, in units of `unit`."""

    exposure: Exposure
    grid: Grid
    piece: Piece
    loss: Loss
    unit: float  # a power of two, so that scaling rounds nothing
    loss_unit: float  # the user's loss is so many times this one
    known_sigma: float | None  # the noise of b * sqrt(weight), if the user has said
    totals: Totals  # of the whole plane, even if the piece is a part of it
    bad: int  # the piece's bad pixels, without those of its margin
    is_empty: bool  # whether no pixel of the piece is good
    outliers: "Value | None" = (
        None  # 1 at the pixels that were left out as cosmic rays; None if none were sought
    )

    @classmethod
    def read(
        cls, exposure: Exposure, grid: Grid, piece: Piece, loss: str, totals: Totals | None = None
    ) -> "DataTerm":
        """Without the whole plane's `totals`, those of the piece stand for them."""
        pixels = exposure.load(piece, gaussian=loss != "poisson")
        light, good, weight, weight_unit = pixels.light, pixels.good, pixels.weight, pixels.weight_unit
        own = Totals.of(exposure, pixels, light, loss)
        totals, bad = totals or own, int(own.size - own.good)
        unit = power_of_two(totals.peak)
        mask: Value = good if bad else 1.0
        b, gain, sigma = light * (1 / unit), exposure.gain or 1.0, None

        fit: Loss
        if loss == "poisson":
            # Read noise counts as photons from a flat source (Snyder, Hammoud and White 1993).
            shift = max(exposure.read_noise**2 / gain, totals.depth, own.depth)
            offset = (pixels.background + shift) * (1 / unit)
            fit = Poisson(
                b, mask, mask, offset=where(good, offset, 0) if isinstance(offset, Field) else offset
            )
            loss_unit = unit * gain
        else:
            if isinstance(weight, Field) and (typical := totals.weight / max(totals.good, 1)):
                weight, weight_unit = weight * (weight_unit / typical), typical
            fit = _WEIGHTED_LOSSES[loss](b, mask, weight if isinstance(weight, Field) else mask)
            # The other losses are of the residual over its standard deviation.
            loss_unit = (unit * math.sqrt(weight_unit)) ** (2 if loss == "gaussian" else 1)
            if exposure.states_noise:
                sigma = 1 / (unit * math.sqrt(weight_unit))
        if piece.kept and bad:
            bad = int(float(total(piece.without_margin(1 - good))))
        return cls(exposure, grid, piece, fit, unit, loss_unit, sigma, totals, bad, not own.good)

    @cached_property
    def A(self) -> ForwardModel:
        """Only an exposure with a PSF has one."""
        assert self.exposure.psf is not None
        return self.grid.forward_model(self.exposure.psf, self.piece)

    @property
    def mean(self) -> float:
        """Of b, over the plane's good pixels."""
        return self.totals.light * self._per_pixel

    @property
    def magnitude(self) -> float:
        """The mean of |b|, likewise."""
        return self.totals.magnitude * self._per_pixel

    @cached_property
    def patches(self) -> list[Patch]:
        """The sample of b, each patch with its Gaussian weights."""
        loss, (pixels, side) = self.loss, SAMPLE_SIZE
        return list(zip(*sample(loss.good, loss.b, loss.weight, pixels=pixels, side=side), strict=True))

    @property
    def _per_pixel(self) -> float:
        return 1 / (self.unit * max(self.totals.good, 1))
