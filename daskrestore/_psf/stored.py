"""Stamps as a file or an array holds them, with what it says of their sampling and their places."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.boxes import Shape
from .._base.errors import InputError, warn
from .._io import formats, limits, store
from .._io.image import Chips, Image, package
from .._io.read.align import in_row_order, read_for_chip
from .._io.read.inputs import are_slices, file_format, naming_input, read_array, read_image, split_selector
from .axes import Axis, axes_of
from .field import Nodes, moved, tabulate
from .models import Stamp

_OVERSAMPLING_CARDS = ("OVERSAMP", "OVERSAMPLING", "OVRSAMP", "OSAMP")
_STDPSF_OVERSAMPLING = 4  # STDPSF files all have this oversampling
_SAME_FIELD = 0.1  # an image this near in size to a model's field is taken to be that field

# STDPSF files of several chips, by (NYPSFS, NXPSFS): a chip's size, and the chips' numbers as they lie in the grid.
_CHIPS = {
    (10, 9): (2048, [[1], [2]]),  # ACS/WFC
    (8, 7): (2048, [[1], [2]]),  # WFC3/UVIS
    (6, 6): (800, [[3, 4], [2, 1]]),  # WFPC2
    (10, 20): (2048, [[1, 3, 8, 6], [2, 4, 7, 5]]),  # NIRCam's short-wave channel
}
_NIRCAM = [f"NRC{module}{k}" for module in "AB" for k in (1, 2, 3, 4)]


@dataclass(frozen=True, eq=False)
class Stored:
    array: Any
    axes: tuple[Axis, ...] = ()  # none, for a bare array
    oversampling: float = 1.0
    interpolant: str | None = None
    """How to sample an effective PSF, which includes the pixel's width already. Others are binned."""
    nodes: Nodes = ()
    format: str | None = None
    own_scale: bool = False
    """Whether the size of its pixels is surely the stamp's, and not copied from an image's header."""

    def taken(self, axis: int, position: int) -> "Stored":
        """The part at a position on one axis."""
        axes = self.axes[:axis] + self.axes[axis + 1 :]
        return replace(self, array=np.take(self.array, position, axis), axes=axes)


def load(spec: Any, shape: Shape | None = None, header: Any = None, chips: Chips | None = None) -> Stored:
    """A file or an array of any kind. A model of a whole chip is fitted to an image's `shape` and `header`.

    Of a file with a PSF for each of the image's `chips`, the image's own is taken.
    """
    science = header or {}
    names: list[str] = []  # of the HDUs, if none is selected
    if store.is_path(spec) and not are_slices(spec):
        path, part = split_selector(spec)
        with naming_input("PSF", spec):
            is_fits = file_format(path) is formats.module("fits")
            hdus = formats.module("fits").parts(path) if is_fits else []
            kinds = [hdu["kind"] for hdu in hdus] or ["other"]
            names = [] if part else [hdu["name"] for hdu in hdus]
            if is_fits and "image" not in kinds and (model := _psfex(path, part, shape, science, chips)):
                return model
            if kinds[0] == "image" and "NXPSFS" in (first := read_image(path, 0, name="PSF")).header:
                return _stdpsf(first, part, shape, science)
    elif package(spec) == "astropy" and hasattr(spec, "index_of"):
        names = [hdu.name for hdu in spec]
    elif not store.is_path(spec) and (
        package(spec) not in ("xarray", "astropy") or "convolution" in type(spec).__module__
    ):
        return Stored(spec)  # an array, or one of astropy's kernels
    image = _with_detector_effects(spec, names) or read_for_chip(chips, spec, "PSF")
    if header is not None:
        image = in_row_order(image, header, "PSF")
    elif order := image.header.get("ROWORDER"):
        warn(
            f"The PSF's rows stay as they are stored, {order}. To have them matched with an image's ROWORDER, "
            "give the file itself as psf."
        )
    with naming_input("PSF", spec):
        if "NXPSFS" in image.header and image.ndim == 3:
            return _stdpsf(image, None, shape, science)
        if "DET_YX0" in image.header and (image.ndim == 3 or "DET_YX1" not in image.header):
            return _stpsf(image, shape, science)
    array = read_array(image, name="PSF")
    if package(spec) == "astropy" and getattr(spec, "mask", None) is not None:
        array = np.where(spec.mask, 0, array)
    return _stamp(image, array, {**image.attrs, **getattr(spec, "meta", {})})


def is_of_stpsf(spec: Any) -> bool:
    """Whether it is an HDUList of versions of one PSF."""
    return hasattr(spec, "index_of") and any(name in spec for name in ("DET_SAMP", "OVERDIST"))


def _with_detector_effects(spec: Any, names: list[str]) -> Image | None:
    """STPSF's first HDU is of the optics alone. Before version 1.3, only DET_DIST has interpixel capacitance."""
    found = [read_image(spec, name, name="PSF") for name in ("OVERDIST", "DET_DIST") if name in names]
    return max(found, key=lambda image: "IPCINST" in image.header, default=None)


def _stamp(image: Image, array: Any, attributes: dict[Any, Any]) -> Stored:
    header, axes = image.header, axes_of(image)
    if image.channel_axis is not None:
        if axes[image.channel_axis].name is None and image.format in (None, "npy", "npz", "zarr"):
            # The channel axis was only guessed from the shape.
            axes = tuple(replace(axis, kind="space") for axis in axes)
        elif image.alpha is not None:
            array = np.delete(array, image.alpha, image.channel_axis)
    stored = Stored(array, axes, format=image.format, own_scale="PIXELSCL" in header)
    for cards in (header, {str(key).upper(): value for key, value in attributes.items()}):
        if "PSF_SAMP" in cards:
            return replace(stored, oversampling=1 / _positive(cards, "PSF_SAMP"), interpolant="lanczos")
        if key := next((key for key in _OVERSAMPLING_CARDS if key in cards), None):
            return replace(stored, oversampling=_oversampling(cards, key))
    return stored


def _oversampling(cards: Any, key: str) -> float:
    """Where STPSF's two factors differ, OVERSAMP is that of its FFTs, or 1 in its binned stamps."""
    return _positive(cards, "DET_SAMP" if "DET_SAMP" in cards and _positive(cards, key) != 1 else key)


def _positive(header: Any, key: str) -> float:
    try:
        if not isinstance(header.get(key), bool) and 0 < (value := float(header.get(key))) < math.inf:
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"The PSF's header has {key} = {header.get(key)!r}. Set it to a positive number.")


def _detector_grid(
    stamps: Stamp, nodes: Nodes, oversampling: float, shape: Shape | None, header: Any
) -> Stored:
    """Effective PSFs at places on a chip."""
    if stamps.shape[:2] == (1, 1):
        return Stored(stamps[0, 0], (), oversampling, "cubic")
    origin = _origin([line[-1] + max(line[0], 0) + 1 for line in nodes], shape, header, is_of_chip=True)
    return Stored(stamps, (), oversampling, "cubic", moved(nodes, origin))


def _origin(field: list[float], shape: Shape | None, header: Any, is_of_chip: bool) -> list[float]:
    """Where an image's first pixel lies in a model's field. One that is not of a chip may be the image's."""
    if shape is None or ((is_alike := np.allclose(shape[-2:], field, _SAME_FIELD)) and not is_of_chip):
        return [0, 0]
    if any(header.get(f"LTM{i}_{i}", 1) != 1 for i in (2, 1)):
        warn(
            "By LTM1_1 and LTM2_2 the image's pixels are not the chip's, but the PSF is taken as if they were."
        )
    for key, sign, first in (("SUBSTRT", 1, 1), ("LTV", -1, 0)):  # Webb's card; IRAF's and Hubble's
        stated = [header.get(f"{key}{i}") for i in (2, 1)]
        if any(isinstance(each, int | float) for each in stated):
            return [sign * each - first if isinstance(each, int | float) else 0 for each in stated]
    if is_alike:
        return [0, 0]
    warn(
        f"The PSF describes a chip of about {field[0]:.0f} x {field[1]:.0f} pixels, and the image, of "
        f"{' x '.join(map(str, shape))}, is taken to start at its first pixel. If it is a cutout, set LTV1 and "
        "LTV2 in its header to minus its first column and row, or use PSF.read(file).at(row, column)."
    )
    return [0, 0]


def _stpsf(image: Image, shape: Shape | None, science: Any) -> Stored:
    """STPSF's grid, with a card for the place of each stamp. `science` is the header of the image to restore."""
    header = image.header
    cube = read_array(image, name="PSF").reshape(-1, *image.shape[-2:])
    places = [re.findall(r"(?<![\w.])-?\d+\.?\d*", str(header.get(f"DET_YX{k}"))) for k in range(len(cube))]
    if any(len(place) != 2 for place in places):
        raise InputError(f"Each of its {len(cube)} stamps needs a card DET_YXn = '(y, x)'.")
    y, x = np.array(places, float).T
    rows, columns = np.unique(y), np.unique(x)
    if not len(rows) * len(columns) == len(cube) == len(set(zip(y, x, strict=True))):
        raise InputError("Its stamps do not lie on a rectangular grid. Blend them in PSF.from_function.")
    # From version 1.3 on, STPSF sorts the cube by row and then by column, and leaves the cards as they were.
    is_sorted = [*map(int, re.findall(r"\d+", str(header.get("VERSION"))))] >= [1, 3]
    stamps = (cube if is_sorted else cube[np.lexsort((x, y))]).reshape(
        len(rows), len(columns), *cube.shape[1:]
    )
    nodes = tuple(rows.tolist()), tuple(columns.tolist())
    return _detector_grid(stamps, nodes, _oversampling(header, "OVERSAMP"), shape, science)


def _stdpsf(image: Image, part: str | None, shape: Shape | None, science: Any) -> Stored:
    """An STDPSF file's grid for one chip: `part`, or else the chip that the `science` header names."""
    header = image.header
    counts = int(_positive(header, "NYPSFS")), int(_positive(header, "NXPSFS"))
    # One card for each node, or one for every five.
    listed = [
        [float(word) - 1 for key in sorted(header[f"{name}*"]) for word in str(header[key]).split()][:count]
        for name, count in zip(("JPSFY", "IPSFX"), counts, strict=True)
    ]
    if math.prod(counts) != math.prod(image.shape[:-2]) or tuple(map(len, listed)) != counts:
        raise InputError(f"NYPSFS and NXPSFS call for {counts[0]} x {counts[1]} stamps and their places.")
    stamps = read_array(image, name="PSF").reshape(*counts, *image.shape[-2:])
    nodes: Nodes = tuple(map(tuple, listed))
    if counts in _CHIPS:
        stamps, nodes = _of_chip(stamps, nodes, part or str(_chip(science)), image.path)
    return _detector_grid(stamps, nodes, _STDPSF_OVERSAMPLING, shape, science)


def _of_chip(stamps: Stamp, nodes: Nodes, chip: str, path: str | None) -> tuple[Stamp, Nodes]:
    """One chip's part of a grid that spans several, with its nodes counted from that chip's corner."""
    counts = stamps.shape[0], stamps.shape[1]
    size, layout = _CHIPS[counts]
    chips = np.array(layout)
    found = np.argwhere(chips.astype(str) == chip)
    if not len(found):
        raise InputError(f"It holds chips 1 to {chips.size}. Select one, as in '{path or 'FILE'}[1]'.")
    block = [
        slice(k * n // m, (k + 1) * n // m) for k, n, m in zip(found[0], counts, chips.shape, strict=True)
    ]
    nodes = tuple(line[span] for line, span in zip(nodes, block, strict=True))
    return stamps[tuple(block)], moved(nodes, (size * found[0]).tolist())


def _chip(header: Any) -> Any:
    """The number in an STDPSF file of the chip that took an image. Hubble's chip 2 is the file's first."""
    if header.get("CCDCHIP") in (1, 2):
        return 3 - header["CCDCHIP"]
    detector = header.get("DETECTOR")
    return _NIRCAM.index(detector) + 1 if detector in _NIRCAM else detector


def _columns(header: Any) -> list[str]:
    """The names of a table's columns, whose case does not count (FITS Standard 4.0, section 7.3.2)."""
    return [str(name).strip().upper() for name in header["TTYPE*"].values()]


def _psfex(
    path: str, part: str | None, shape: Shape | None, science: Any, chips: Chips | None
) -> Stored | None:
    """The sum of basis images times the terms of a polynomial (Bertin 2011), tabulated over the image."""
    from astropy.io import fits

    from .._io.metadata.fits_header import lenient

    with lenient(), store.open_file(path) as file, fits.open(file) as hdus:
        tables = {str(k): hdu for k, hdu in enumerate(hdus) if "PSF_MASK" in _columns(hdu.header)}
        if not tables:
            return None
        is_open = part is None or part.strip().upper() == "PSF_DATA"  # the name of all of PSFEx's tables
        if is_open and chips and len(chips.parts) == len(tables):
            part = list(tables)[chips.at]
        if part not in tables and (len(tables) > 1 or not is_open):
            raise InputError(f"Its models are in HDU {', '.join(tables)}. Select one, as in '{path}[1]'.")
        hdu = tables.get(part or "") or next(iter(tables.values()))
        limits.check_decoded(hdu.size, "Give another PSF")
        header, basis = hdu.header, np.array(hdu.data["PSF_MASK"][0], np.float64)
    sides = basis.shape[-2:]  # as the column's TDIM gives them
    if basis.ndim < 2 or "PSFAXIS1" in header:
        sides = (int(_positive(header, "PSFAXIS2")), int(_positive(header, "PSFAXIS1")))
    basis = basis.reshape(-1, *sides)

    variables = range(1, header.get("POLNAXIS", len(header["POLNAME*"])) + 1)
    powers: list[tuple[int, ...]] = [()]
    groups = [header[f"POLGRP{i}"] for i in variables]
    for group in groups:  # the first variable's power runs fastest; each group has a degree of its own
        powers = [
            (*lower, p)
            for p in range(min(header[f"POLDEG{group}"], len(basis)) + 1)
            for lower in powers[: len(basis) + 1]
            if p + sum(q for q, g in zip(lower, groups, strict=False) if g == group)
            <= header[f"POLDEG{group}"]
        ]
    if len(powers) != len(basis):
        raise InputError(f"Its polynomial does not have one term for each of its {len(basis)} images.")
    stored = Stored(basis[0], (), 1 / _positive(header, "PSF_SAMP"), "lanczos")
    # A variable that is no position, such as a flux, stays in the middle of its range, where it is zero.
    positions = {
        i: "YX".index(name[0])
        for i in variables
        if re.fullmatch(r"[XY]\w*_IMAGE\w*", name := str(header[f"POLNAME{i}"]).strip().upper())
    }
    if not positions:
        return stored
    field = list(shape[-2:]) if shape else [2, 2]
    for i, axis in positions.items():
        field[axis] = round(max(2 * header[f"POLZERO{i}"], header[f"POLZERO{i}"] + header[f"POLSCAL{i}"] / 2))
    # A model whose range starts far before the first pixel has been shifted to a cutout already.
    starts = (header[f"POLZERO{i}"] / _positive(header, f"POLSCAL{i}") - 0.5 for i in positions)
    origin = [0.0, 0.0] if min(starts) < -_SAME_FIELD else _origin([*field], shape, science, False)

    def stamps_at(places: list[tuple[float, float]]) -> Stamp:
        u = np.zeros((len(places), len(variables)))
        for i, axis in positions.items():
            pixels = np.array(places)[:, axis] + origin[axis] + 1
            u[:, i - 1] = (pixels - header[f"POLZERO{i}"]) / _positive(header, f"POLSCAL{i}")
        stamps = np.tensordot((u[:, None] ** np.array(powers)).prod(-1), basis, 1)
        return stamps / np.abs(stamps.sum((1, 2), keepdims=True))

    stamps, nodes = tabulate(stamps_at, shape[-2:] if shape else tuple(field))
    return replace(stored, array=stamps, nodes=nodes)
