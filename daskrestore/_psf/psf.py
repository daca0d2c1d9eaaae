"""The point-spread function as an immutable value."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.boxes import Shape
from .._base.errors import InputError
from .._base.options import choice, integer, number
from .axes import MICRONS, Axis, Length
from .centre import onto_finer_pixels, onto_pixels
from .field import Nodes, as_nodes, blended, cell_centres, tabulate
from .models import PerAxis, Stamp, check_flux, check_size, disk, gaussian, moffat, motion, per_axis
from .pedestal import check_floor
from .sampling import check_factors, stated_factors
from .stored import Stored, load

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
    nodes: Nodes = ()
    """The rows and the columns at which a grid's stamps lie; or ``()``, at the centres of equal cells."""
    pixel: tuple[Length | None, ...] = ()
    """The size and unit of a pixel along each axis, if known. It is resampled for an image with others."""

    def __init__(
        self,
        array: ArrayLike,
        center: PerAxis | None = None,
        oversampling: PerAxis = 1,
        normalize: bool = True,
    ) -> None:
        stamp = _real(array)
        if not 1 <= stamp.ndim <= 3:
            raise _wrong_axes(stamp)
        factors = per_axis("oversampling", oversampling, stamp.ndim, least=1)
        self._build(stamp, center, factors, normalize, "linear")

    @classmethod
    def gaussian(cls, fwhm: PerAxis, *, ndim: int | None = None) -> "PSF":
        """A Gaussian profile.

        Parameters
        ----------
        fwhm
            The full width at half maximum, in pixels: one number, or one for each axis.
        ndim
            The number of axes that a single `fwhm` applies to. By default 2.

        Returns
        -------
        PSF
            An odd, centred stamp of unit sum, out to 4.5 standard deviations.
        """
        return cls(gaussian(fwhm, ndim))

    @classmethod
    def moffat(cls, fwhm: PerAxis, beta: float, *, ndim: int | None = None) -> "PSF":
        """A Moffat profile, the usual model of atmospheric seeing.

        Parameters
        ----------
        fwhm
            The full width at half maximum, in pixels: one number, or one for each axis.
        beta
            Lower values give heavier wings and a larger stamp. It must exceed half the number of axes.
        ndim
            The number of axes that a single `fwhm` applies to. By default 2.

        Returns
        -------
        PSF
            An odd, centred stamp of unit sum, out to 99.9% of the flux or 12 FWHM, whichever is nearer.
        """
        return cls(moffat(fwhm, beta, ndim))

    @classmethod
    def disk(cls, radius: float) -> "PSF":
        """A uniform disk, the blur of a lens that is out of focus.

        Parameters
        ----------
        radius
            In pixels. Each pixel holds the area that it shares with the circle.
        """
        return _centred(disk(radius))

    @classmethod
    def motion(cls, length: float, angle: float = 0.0) -> "PSF":
        """A straight line, the blur of steady motion.

        Parameters
        ----------
        length
            In pixels.
        angle
            In degrees, anticlockwise from the horizontal, with the first row on top.
        """
        return _centred(motion(length, angle))

    @classmethod
    def microscope(
        cls,
        kind: str = "widefield",
        image: Any = None,
        *,
        na: float | None = None,
        wavelength: float | None = None,
        voxel_size: PerAxis | None = None,
        immersion_index: float | None = None,
        specimen_index: float | None = None,
        depth: float = 0.0,
        excitation: float | None = None,
        pinhole: float | None = None,
        sheet_thickness: float | None = None,
        shape: Sequence[int] | None = None,
        channel: int | None = None,
    ) -> "PSF":
        """The scalar diffraction model of a fluorescence microscope. Lengths are in micrometres.

        Parameters
        ----------
        kind : {"widefield", "confocal", "lightsheet"}
        image, channel
            A stack, and one of its channels. Its OME metadata supplies what is not given here.
        na
            The objective's numerical aperture.
        wavelength, excitation
            Of the emitted light, and of a confocal's laser. Numbers above 20 are nanometres.
        voxel_size
            ``(z, y, x)``; or ``(y, x)`` or one number, for the focal plane alone.
        immersion_index
            The refractive index of the medium that the objective is made for.
        specimen_index, depth
            A source this far into a specimen of another index has spherical aberration, which differs above and
            below the focus. Later planes are focused deeper; flip a stack that was taken towards the coverslip.
        pinhole
            A confocal's, as a diameter in Airy units. By default 1.
        sheet_thickness
            The full width at half maximum of a Gaussian light sheet.
        shape
            The stamp's odd sides. By default they follow from the optics and the image's size.

        Returns
        -------
        PSF
            A stamp of unit sum, centred on the best focus.

        Examples
        --------
        >>> PSF.microscope("confocal", na=1.4, immersion_index=1.515, wavelength=520, excitation=488,
        ...                voxel_size=(0.2, 0.08, 0.08))
        PSF(shape=(21, 31, 31), center=(10, 15, 15))
        """
        given = {name: value for name, value in locals().items() if name != "cls"}
        from .acquisition import microscope_of

        instrument = microscope_of(**given)
        return _centred(instrument.stamp(), [Length(size, MICRONS) for size in instrument.voxel])

    @classmethod
    def read(cls, path: str | os.PathLike[str], shape: Sequence[int] | None = None) -> "PSF":
        """Read a PSFEx, STPSF or STDPSF file, or a stamp in any format, onto the detector's pixels.

        Parameters
        ----------
        path
            A path or a URL. ``"file[2]"`` selects an HDU, or one of an STDPSF file's chips.
        shape
            The image's, for a PSF that varies. By default that of the chip which the file describes.

        Returns
        -------
        PSF
            Of unit sum. An oversampling that the header gives is taken out.
        """
        frame = None if shape is None else _frame(shape)
        stored = load(path, frame)
        for axis, about in reversed(list(enumerate(stored.axes))):
            if about.kind != "space":
                if stored.array.shape[axis] > 1:
                    raise InputError(
                        f"{path} has a PSF for each step of its {about}. Give the file to deconvolve, which "
                        "matches them with the image's planes, or give PSF one plane of open_image(file)."
                    )
                stored = stored.taken(axis, 0)
        if frame and stored.array.ndim == 4 and not stored.nodes:
            stored = replace(stored, nodes=cell_centres(stored.array.shape[:2], frame))
        return from_stored(stored)

    @classmethod
    def from_function(
        cls,
        f: Callable[[float, float], Any],
        shape: Sequence[int],
        *,
        center: PerAxis | None = None,
        oversampling: PerAxis = 1,
    ) -> "PSF":
        """A PSF that varies as any model does, such as Piff's or photutils'.

        Parameters
        ----------
        f
            ``f(row, column)`` gives the stamp of a source there. Smaller stamps are padded about their middle.
        shape
            The image's.
        center, oversampling
            As for `PSF`.

        Returns
        -------
        PSF
            A grid of up to 65 x 65 stamps of unit sum, fine enough to follow `f` to 1e-3 of the peak.

        Examples
        --------
        >>> psf = PSF.from_function(lambda row, column: PSF.gaussian(3 + column / 1000), (500, 1000))
        >>> bool(psf.at(0, 0).max() > psf.at(0, 999).max())
        True
        """
        if not callable(f):
            raise InputError(f"f must be a function of a row and a column, but is a {type(f).__name__}.")

        @functools.cache
        def stamp_at(row: float, column: float) -> Stamp:
            given = f(row, column)
            stamp = _real(getattr(given, "array", given))  # as our own PSF and GalSim's images have
            if stamp.ndim != 2:
                raise InputError(
                    f"f({row:g}, {column:g}) has shape {stamp.shape}, and must be one 2-D stamp."
                )
            check_flux(stamp, (0, 1))
            return stamp / stamp.sum()

        def stamps_at(places: list[tuple[float, float]]) -> Stamp:
            stamps = [stamp_at(*place) for place in places]
            sides = np.max([stamp.shape for stamp in stamps], axis=0)
            margins = [(sides // 2 - np.array(stamp.shape) // 2, sides - stamp.shape) for stamp in stamps]
            return np.array([np.pad(s, np.c_[a, n - a]) for s, (a, n) in zip(stamps, margins, strict=True)])

        stamps, nodes = tabulate(stamps_at, _frame(shape))
        if stamps.shape[:2] == (1, 1):
            return cls(stamps[0, 0], center, oversampling)
        return cls.grid(stamps, center, oversampling=oversampling, nodes=nodes)

    @classmethod
    def from_stars(
        cls,
        image: Any,
        degree: int = 0,
        *,
        size: int | None = None,
        mask: Any = None,
        saturation: float | None = None,
    ) -> "PSF":
        """Measure the PSF from the isolated, unsaturated stars of a 2-D image of any size.

        Parameters
        ----------
        image
            An array, a path or a URL. Of a large image, 9 megapixels are read, or 16 with a `degree`.
        degree
            That of the polynomial, in the row and the column, by which the PSF varies over the field.
        size
            The odd width of the stamp, by default about nine times the stars' FWHM. More keeps more wing.
        mask
            True at bad pixels. Stars whose core touches one are left out.
        saturation
            Stars that reach this value are left out. A plateau at the image's maximum is found without it.

        Returns
        -------
        PSF
            A centred, nonnegative stamp of unit sum, or with a `degree` a grid of them.
        """
        from .stars import measure_psf

        stamps, nodes = measure_psf(image, degree, size=size, mask=mask, saturation=saturation)
        middle = [n // 2 for n in stamps.shape[-2:]]
        return cls.grid(stamps, middle, nodes=nodes) if nodes else cls(stamps, middle)

    @classmethod
    def from_beads(
        cls, stack: Any, *, size: int | Sequence[int] | None = None, voxel_size: PerAxis | None = None
    ) -> "PSF":
        """Measure the PSF from a stack, or a picture, of one or more beads that are too small to resolve.

        Parameters
        ----------
        stack
            An array, a path or a URL, of one channel.
        size
            The stamp's odd sides. By default they follow from the beads' width and the room around them.
        voxel_size
            The stack's, in micrometres, if its metadata has none. The PSF is resampled to an image's voxels.

        Returns
        -------
        PSF
            The mean of the isolated beads, centred, free of the background, nonnegative and of unit sum.
        """
        from .beads import measure_beads

        return _centred(*measure_beads(stack, size, voxel_size))

    @classmethod
    def grid(
        cls,
        arrays: ArrayLike,
        center: PerAxis | None = None,
        blend: str = "linear",
        *,
        oversampling: PerAxis = 1,
        normalize: bool = True,
        nodes: Sequence[Sequence[float]] = (),
    ) -> "PSF":
        """A PSF that varies over the field.

        Parameters
        ----------
        arrays
            Of shape ``(gy, gx, h, w)``: the stamp at the centre of each of the image's equal cells.
        center
            As for `PSF`. All stamps share it, and by default it is found from their mean.
        blend
            ``"linear"`` interpolates between the cells' centres; ``"nearest"`` keeps one stamp in each cell.
        oversampling, normalize
            As for `PSF`. Each stamp is normalised by itself.
        nodes
            ``(rows, columns)``: where the stamps lie, if not at the centres of equal cells.

        Returns
        -------
        PSF
            One whose `cells` is ``(gy, gx)``.
        """
        blend = choice("blend", blend, BLENDS)
        stamps = _real(arrays)
        if stamps.ndim not in (2, 4, 6):
            raise InputError(
                f"A grid of PSFs has shape (gy, gx, h, w), with as many axes of cells as of pixels, "
                f"but this one has shape {stamps.shape}. Reshape it."
            )
        psf = object.__new__(cls)
        factors = per_axis("oversampling", oversampling, stamps.ndim // 2, least=1)
        psf._build(stamps, center, factors, normalize, blend, nodes)
        return psf

    def at(self, row: float, column: float, *, shape: Sequence[int] | None = None) -> Stamp:
        """The stamp of a source at a place, on the image's pixels, with the source at `center`.

        Parameters
        ----------
        row, column
            From 0. Beyond a grid's outermost nodes, the PSF stays as it is there.
        shape
            The image's. Only a grid without `nodes` needs it.
        """
        place = (number("row", row),), (number("column", column),)
        if not self.cells:
            return self.array.copy()
        if self.ndim != 2:
            raise InputError(
                f"at takes a row and a column, but this grid has {self.ndim} axes. Index its array."
            )
        if not self.nodes and shape is None:
            raise InputError(
                "This grid divides any image into equal cells. Give the image's shape as shape=."
            )
        nodes = self.nodes or cell_centres(self.cells, _frame(shape))
        return blended(self.array, nodes, place, self.blend)[0, 0]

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
        alike = (self.center, self.blend, self.nodes) == (other.center, other.blend, other.nodes)
        return alike and np.array_equal(self.array, other.array)

    def __hash__(self) -> int:
        return hash((self.array.shape, self.center, self.blend))

    def __repr__(self) -> str:
        grid = f", cells={self.cells}, blend={self.blend!r}" if self.cells else ""
        return f"PSF(shape={self.shape}, center={self.center}{grid})"

    def _build(
        self,
        stamps: Stamp,
        center: PerAxis | None,
        factors: Sequence[float],
        normalize: bool,
        blend: str,
        nodes: Sequence[Sequence[float]] = (),
        interpolants: Sequence[str | None] = (),
    ) -> None:
        stamps, origin = onto_pixels(stamps, center, factors, normalize, interpolants)
        stamps = np.ascontiguousarray(stamps)
        stamps.flags.writeable = False
        cells = stamps.shape[: -len(origin)]
        vars(self).update(array=stamps, center=origin, blend=blend, nodes=as_nodes(nodes, cells))


def from_stored(
    stored: Stored,
    pixel: Sequence[Length | None] = (),
    center: PerAxis | None = None,
    oversampling: PerAxis = 1,
    blend: str = "linear",
    normalize: bool = True,
    mend: bool = False,
    finer: int = 1,
) -> PSF:
    """A stamp or a grid on an image's pixels, whose sizes are `pixel`. An `oversampling` overrules its header.

    With `mend`, a pedestal draws a warning, and a negative one is taken out. With an odd `finer`, the stamps have
    so many samples along each of the image's pixels, and each is still the light that a whole pixel takes in.
    """
    stamps = _real(stored.array)
    if not 1 <= stamps.ndim <= 4:
        raise _wrong_axes(stamps)
    ndim = 2 if stamps.ndim == 4 else stamps.ndim
    own = [axis.pixel for axis in (stored.axes or (Axis(),) * ndim)[-ndim:]]
    said = stated_factors(stored, own, pixel)
    factors = per_axis("oversampling", oversampling, ndim, least=1)
    interpolants = [stored.interpolant] * ndim
    if set(factors) == {1}:
        factors = said
        if ndim == 3:  # the planes of a stack are samples along its depth, not sums over it
            interpolants[0] = "cubic" if said[0] != 1 else None
    else:
        check_factors(factors, said)
    if stored.interpolant:
        # Of an even number of samples, PSFEx centres on the later of the middle two, and the others between them.
        middle = [n // 2 if stored.interpolant == "lanczos" else (n - 1) / 2 for n in stamps.shape[-ndim:]]
        center = middle if center is None else center
    elif mend:
        stamps -= check_floor(stamps.reshape(-1, *stamps.shape[-ndim:]).mean(0), mend=True)
    psf = object.__new__(PSF)
    if finer > 1:
        stamps, center = onto_finer_pixels(stamps, center, factors, stored.interpolant, finer)
        psf._build(stamps, center, (1,) * ndim, normalize, blend, stored.nodes)
        return psf
    psf._build(stamps, center, factors, normalize, choice("blend", blend, BLENDS), stored.nodes, interpolants)
    if stored.own_scale or stored.oversampling == 1:
        vars(psf)["pixel"] = tuple(
            p and Length(p.size * f, p.unit) for p, f in zip(own, factors, strict=True)
        )
    return psf


def mean_stamp(psf: PSF) -> Stamp:
    """The PSF's stamp, or the mean of a grid's."""
    return psf.array.reshape(-1, *psf.shape).mean(axis=0)


def with_stamps(psf: PSF, stamps: Stamp, center: tuple[int, ...] | None = None) -> PSF:
    """The same cells and blend with other stamps, which are taken as they are."""
    grid = stamps.reshape((psf.cells or (1,) * psf.ndim) + stamps.shape[-psf.ndim :])
    return PSF.grid(grid, center or psf.center, psf.blend, normalize=False, nodes=psf.nodes)


def _centred(stamp: Stamp, pixel: Sequence[Length | None] = ()) -> PSF:
    psf = PSF(stamp, [n // 2 for n in stamp.shape])
    vars(psf)["pixel"] = tuple(pixel)
    return psf


def _wrong_axes(stamp: Stamp) -> InputError:
    return InputError(
        f"A PSF has 1 to 3 axes, but this one has {stamp.ndim} (shape {stamp.shape}). "
        "Select one stamp, or use PSF.grid for a PSF that varies over the field."
    )


def _frame(shape: Any) -> Shape:
    if not isinstance(shape, tuple | list) or len(shape) < 2:
        raise InputError(f"shape is the image's (rows, columns), but is {shape!r}.")
    return tuple(integer("shape", n, least=1) for n in shape[-2:])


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
