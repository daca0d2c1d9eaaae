"""From the samples that a TIFF stores to the picture that its tags describe (TIFF 6.0, sections 7, 8 and 18)."""

from functools import partial
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from ..._base.boxes import Box
from ..._base.errors import warn
from ..derived import scaled
from ..raw import chunk_shape
from ..source import Array, ArraySource, DerivedSource, Source

_NOT_RGB = {
    PHOTOMETRIC.SEPARATED: "inks, such as CMYK",
    PHOTOMETRIC.YCBCR: "luma and chroma",
    PHOTOMETRIC.CFA: "a camera's raw Bayer mosaic",
    PHOTOMETRIC.LINEAR_RAW: "a camera's raw colours",
    **dict.fromkeys((PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB), "L*a*b* colours"),
}


def light_of(source: Source, axes: str, tiff: Any, page: Any) -> Source:
    """Values that rise with the light, and colours that do not depend on the opacity."""
    if about := tiff.imagej_metadata:  # for ImageJ, white at zero only displays measured values
        return _calibrated(source, about)
    if page.photometric in _NOT_RGB and not (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in (6, 7)
    ):
        warn(
            f"The TIFF holds {_NOT_RGB[page.photometric]}, which are taken as they are stored, and written as if "
            "they were grey or RGB. For a true picture, convert it to RGB first."
        )
    samples = axes.find("S")
    # tifffile marks every boolean array so, and a gel's scanner its counts.
    is_measured = tiff.is_mdgel or (source.dtype.kind == "b" and page.software.startswith("tifffile"))
    if page.photometric == PHOTOMETRIC.MINISWHITE and not is_measured:
        if source.dtype.kind in "bu":
            return _with_all_samples(source, samples, partial(_inverted, page.bitspersample, samples))
        warn("In the TIFF zero is white, but its type has no black. The values are taken as they are stored.")
    if page.extrasamples[-1:] == (EXTRASAMPLE.ASSOCALPHA,) and samples >= 0:
        return _with_all_samples(source, samples, partial(_unassociated, samples))
    return source


def _calibrated(source: Source, about: dict[str, Any]) -> Source:
    """ImageJ's calibration. By a straight line, it is also how ImageJ stores signed integers."""
    if "cf" not in about or source.dtype.kind != "u":
        return source
    if about["cf"] != 0:
        warn(
            "ImageJ's calibration of the TIFF is no straight line, and is not applied. Convert it to 32 bits there."
        )
        return source
    return scaled(source, np.dtype("f4"), float(about.get("c1", 1)), float(about.get("c0", 0)))


def _inverted(bits: int, samples: int, pixels: Array) -> Array:
    grey = (slice(None),) * samples + (0,) if samples >= 0 else ...
    light = pixels.copy()
    light[grey] ^= pixels.dtype.type((1 << bits) - 1)
    return light


def _unassociated(samples: int, pixels: Array) -> Array:
    colours, alpha = np.split(pixels, [-1], samples)
    opaque = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    own = np.divide(colours * float(opaque), alpha, out=np.zeros(colours.shape), where=alpha > 0)
    own = own if pixels.dtype.kind == "f" else np.rint(own).clip(max=opaque)
    return np.concatenate([own.astype(pixels.dtype), alpha], samples)


def _with_all_samples(source: Source, samples: int, function: Any) -> Source:
    """A function of whole pixels, whose samples lie along an axis, or along none if that is negative."""
    if isinstance(source, ArraySource):
        return ArraySource(function(source.array))
    read = partial(_read_whole_pixels, source, samples, function)
    return DerivedSource(read, source.shape, source.dtype, chunk_shape(source))


def _read_whole_pixels(source: Source, samples: int, function: Any, box: Box) -> Array:
    whole = tuple(slice(0, source.shape[at]) if at == samples else span for at, span in enumerate(box))
    wanted = tuple(span if at == samples else slice(None) for at, span in enumerate(box))
    return np.asarray(function(source.read(whole))[wanted])


def with_mask(source: Source, axes: str, valid: Source) -> Source:
    """NaN where a mask of the rows and columns is zero."""
    dtype = np.result_type(source.dtype, np.float32)
    read = partial(_read_valid, source, axes.index("Y"), valid, dtype)
    return DerivedSource(read, source.shape, dtype, chunk_shape(source))


def _read_valid(source: Source, rows: int, valid: Source, dtype: np.dtype[Any], box: Box) -> Array:
    mask = valid.read(box[rows : rows + 2])[(..., *(None,) * (len(box) - rows - 2))]
    return np.where(mask, source.read(box).astype(dtype), np.nan)


def in_colour(indices: Source, colormap: Array) -> Source:
    """The colours that a palette's indices stand for, in 8 bits if the palette has no more."""
    colours = np.ascontiguousarray(colormap.T, np.uint16)
    if not (colours % 257).any() or not (colours % 256).any():
        colours = (colours >> 8).astype(np.uint8)
    read, chunks = partial(_read_colours, indices, colours), chunk_shape(indices)
    return DerivedSource(read, (*indices.shape, 3), colours.dtype, chunks and (*chunks, 3))


def _read_colours(indices: Source, colours: Array, box: Box) -> Array:
    return colours[:, box[-1]].take(indices.read(box[:-1]), axis=0)
