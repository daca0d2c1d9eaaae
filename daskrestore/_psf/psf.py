"""The point-spread function as an immutable value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._options import choice, flag
from . import models
from .centre import find_center, resample
from .models import PerAxis, Stamp, check_size, per_axis

BLENDS = ("linear", "nearest")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class PSF:
    """The image of a point source: one stamp of 1 to 3 axes, or a grid of them over the field.

    Parameters
    ----------
    array
        The stamp. Negative pixels are kept; the sum must be positive.
    center
        The 0-based index in `array` of the point source itself. By default the middle pixel, and on even
        axes the brightest of the middle pixels (a tie goes to ``n // 2``). With a fractional centre,
        the stamp is shifted to bring it onto a pixel.
    oversampling
        How many pixels of `array` span one pixel of the image: one number, or one for each axis.
        The stamp is binned about its centre, conserving its flux.
    normalize
        Scale the stamp to unit sum, so that restoring conserves flux.

    Examples
    --------
    >>> PSF([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    PSF(shape=(3, 3), center=(1, 1))
    """

    array: Stamp
    """Read-only float64 on the image's pixels, of shape ``(*cells, *shape)``."""
    center: tuple[int, ...]
    """The pixel of a stamp on which its point source lies."""
    blend: str
    """How a grid passes from one cell to the next."""

    def __init__(
        self,
        array: ArrayLike,
        center: PerAxis | None = None,
        oversampling: PerAxis = 1,
        normalize: bool = True,
    ) -> None:
        stamp = _real(array)
        if not 1 <= stamp.ndim <= 3:
            raise InputError(
                f"A PSF has 1 to 3 axes, but this one has {stamp.ndim} (shape {stamp.shape}). "
                "Select one stamp, or use PSF.grid for a PSF that varies over the field."
            )
        self._build(stamp, stamp.ndim, center, oversampling, normalize, "linear")

    @classmethod
    def gaussian(cls, fwhm: PerAxis, *, ndim: int | None = None) -> "PSF":
        """A Gaussian. `fwhm` is in pixels: one for each axis, or one for all `ndim` (by default 2)."""
        return cls(models.gaussian(fwhm, ndim))

    @classmethod
    def moffat(cls, fwhm: PerAxis, beta: float, *, ndim: int | None = None) -> "PSF":
        """A Moffat profile, the usual model of seeing. Lower `beta` means heavier wings."""
        return cls(models.moffat(fwhm, beta, ndim))

    @classmethod
    def from_stars(
        cls, image: Any, *, size: int | None = None, mask: Any = None, saturation: float | None = None
    ) -> "PSF":
        """Measure the PSF from the isolated, unsaturated stars of a 2-D image of any size.

        `size` is the odd width of the stamp, by default about eight times the stars' FWHM. Stars that touch
        `mask` (True at bad pixels) or reach `saturation` are left out.
        """
        from .stars import measure_psf

        stamp = measure_psf(image, size=size, mask=mask, saturation=saturation)
        return cls(stamp, center=[n // 2 for n in stamp.shape])

    @classmethod
    def grid(
        cls,
        arrays: ArrayLike,
        center: PerAxis | None = None,
        blend: str = "linear",
        *,
        oversampling: PerAxis = 1,
        normalize: bool = True,
    ) -> "PSF":
        """A PSF that varies: `arrays`, of shape ``(gy, gx, h, w)``, holds it at the centres of equal cells.

        Between centres it is interpolated (``blend="linear"``) or that of the nearest (``"nearest"``).
        All stamps share one `center`, found from their mean, and each is normalised by itself.
        """
        blend = choice("blend", blend, BLENDS)
        stamps = _real(arrays)
        if stamps.ndim not in (2, 4, 6):
            raise InputError(
                f"A grid of PSFs has shape (gy, gx, h, w), with as many axes of cells as of pixels, "
                f"but this one has shape {stamps.shape}. Reshape it."
            )
        psf = object.__new__(cls)
        psf._build(stamps, stamps.ndim // 2, center, oversampling, normalize, blend)
        return psf

    @property
    def ndim(self) -> int:
        """The number of image axes that the PSF blurs."""
        return len(self.center)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one stamp."""
        return self.array.shape[-self.ndim :]

    @property
    def cells(self) -> tuple[int, ...]:
        """The shape of the grid, or ``()`` for a PSF that is the same everywhere."""
        return self.array.shape[: -self.ndim]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Stamp:
        return np.array(self.array, dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PSF):
            return NotImplemented
        return (self.center, self.blend) == (other.center, other.blend) and np.array_equal(
            self.array, other.array
        )

    def __hash__(self) -> int:
        return hash((self.array.shape, self.center, self.blend))

    def __repr__(self) -> str:
        grid = f", cells={self.cells}, blend={self.blend!r}" if self.cells else ""
        return f"PSF(shape={self.shape}, center={self.center}{grid})"

    def _build(
        self,
        stamps: Stamp,
        ndim: int,
        center: PerAxis | None,
        oversampling: PerAxis,
        normalize: bool,
        blend: str,
    ) -> None:
        shape, axes = stamps.shape[-ndim:], tuple(range(-ndim, 0))
        factors = per_axis("oversampling", oversampling, ndim, least=1)
        _check_flux(stamps, axes)
        if flag("normalize", normalize):
            stamps /= stamps.sum(axes, keepdims=True)
        if center is None:
            position = find_center(stamps.reshape(-1, *shape).mean(0), oversampled=max(factors) > 1)
        else:
            position = per_axis("center", center, ndim)
            if not all(0 <= c <= n - 1 for c, n in zip(position, shape, strict=True)):
                raise InputError(
                    f"center={center!r} lies outside the PSF, whose shape is {shape}. "
                    "Give a 0-based index, in the array's own order (row, column)."
                )
        origin = tuple(int(c) for c in position)
        if max(factors) > 1 or origin != position:
            stamps, origin = resample(stamps, position, factors)
        stamps = np.ascontiguousarray(stamps)
        stamps.flags.writeable = False
        vars(self).update(array=stamps, center=origin, blend=blend)


def mean_stamp(psf: PSF) -> Stamp:
    """The PSF's stamp, or the mean of a grid's."""
    return psf.array.reshape(-1, *psf.shape).mean(axis=0)


def _real(array: Any) -> Stamp:
    """A finite float64 copy. Pixels under a NumPy mask count as zero."""
    if isinstance(array, PSF):
        raise InputError("This is a PSF already. Use it as it is, or build another from its .array.")
    check_size(getattr(array, "shape", ()))
    try:
        values = np.asarray(array.filled(0) if np.ma.isMaskedArray(array) else array)
    except ValueError as error:
        raise InputError("The PSF's rows, or its stamps, differ in length. Pad them to one shape.") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"A PSF is an array of real numbers, but this one holds {values.dtype.name}.")
    if values.size == 0:
        raise InputError(f"The PSF is empty (shape {values.shape}). Give it at least one pixel.")
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise InputError(
            f"The PSF holds NaN or inf in {bad} of its {values.size} pixels. Fill them in first."
        )
    return np.array(values, np.float64, order="C")


def _check_flux(stamps: Stamp, axes: tuple[int, ...]) -> None:
    sums, sizes = stamps.sum(axes), np.abs(stamps).sum(axes)
    for cell in np.argwhere(sums <= 1e-12 * sizes)[:1]:  # a sum lost in rounding is no flux either
        index = tuple(cell.tolist())
        which = f"The PSF of cell {index}" if index else "The PSF"
        if sizes[index] == 0:
            raise InputError(
                f"{which} is all zero. Check that it is the right file, and the right part of it."
            )
        raise InputError(
            f"{which} sums to {sums[index]:.3g}, but a point source must have positive flux. "
            "Check its sign, and the sky that was subtracted from it."
        )
