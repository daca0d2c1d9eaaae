"""Read TIFF: strips or tiles, BigTIFF, ImageJ and OME. `tiff_writer` writes it."""

import json
import logging
import math
import os
import re
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import tifffile

from ..._base.boxes import Box, blocks_met, clipped, extent, grid, overlap, within
from ..._base.errors import InputError, warn
from .. import limits, store
from ..derived import with_short_axes
from ..image import Chips, Image, default_dims
from ..metadata import channels, geotiff, ome, photograph, provenance, tiff_values
from ..metadata.missing import unpacked
from ..metadata.parts import choose
from ..raw import RawSource, reading
from ..source import Array, ArraySource, Source
from .tiff_writer import COMPRESSIONS as COMPRESSIONS
from .tiff_writer import RECORD_TAG
from .tiff_writer import check as check
from .tiff_writer import write as write

_UNSET_DPI = (1, 72, 96)
_RETILE = "Save it in tiles or in short strips"
_DAMAGE = re.compile(
    r"invalid (page )?offset|invalid value offset|corrupted|missing|failed to (read|reshape)"
)


@contextmanager
def _raising_on_damage() -> Iterator[None]:
    """Raise where tifffile would log a loss and go on with fewer pages, and keep its other remarks quiet."""
    losses, thread = [], threading.get_ident()

    def listen(entry: logging.LogRecord) -> bool:
        if entry.thread == thread and _DAMAGE.search(entry.getMessage()):
            losses.append(re.sub(r"<[^>]*> *", "", entry.getMessage()))
        return entry.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        yield
    finally:
        logger.removeFilter(listen)
    if losses:
        raise InputError(f"It is damaged or truncated ({losses[0]}). Fetch it again.")


@contextmanager
def _open(path: str) -> Iterator[Any]:
    with _raising_on_damage(), store.open_file(path) as file, tifffile.TiffFile(file) as tiff:
        yield tiff


class _SegmentSource:
    """A series whose strips or tiles are decoded as they are needed."""

    def __init__(self, path: str, index: int, series: Any) -> None:
        self.path, self.index, self.shape, self.dtype = path, index, series.shape, np.dtype(series.dtype)
        self.chunks = (*(1,) * (len(self.shape) - series.keyframe.ndim), *_segment(series.keyframe))
        self.absent = series.keyframe.nodata  # what a segment that is not stored stands for
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lock = threading.Lock()
        self._series: Any = None

    def read(self, box: Box) -> Array:
        box = clipped(box, self.shape)
        pixels = np.full(extent(box), self.absent, self.dtype)
        with reading(self.path):
            with self._lock:
                if self._series is None:
                    file = store.open_file(self.path)
                    weakref.finalize(self, file.close)
                    with _raising_on_damage():
                        self._series = tifffile.TiffFile(file).series[self.index]
            lead = len(self.shape) - self._series.keyframe.ndim
            for at in np.ndindex(pixels.shape[:lead]):
                position = [span.start + i for span, i in zip(box, at, strict=False)]
                with self._lock:
                    page = self._series[int(np.ravel_multi_index(position, self.shape[:lead])) if lead else 0]
                self._fill(pixels[at], page, box[lead:])
        return pixels

    def _fill(self, pixels: Array, page: Any, box: Box) -> None:
        key, handle = page.keyframe, page.parent.filehandle
        sides = _segment(key)
        counts = grid(key.shape, sides)
        for cell, held in blocks_met(box, sides):
            index, shared = int(np.ravel_multi_index(cell, counts)), overlap(box, held)
            if not (shared and (count := page.databytecounts[index])):
                continue
            with self._lock:
                handle.open()  # the other files of an OME set are kept closed
                handle.seek(page.dataoffsets[index])
                if len(data := handle.read(count)) != count:
                    raise EOFError("the file ends early")
            segment = key.decode(data, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)[0]
            if key.compression == tifffile.COMPRESSION.LERC and self.dtype.kind == "f":
                segment = _with_lerc_mask(segment, data)
            _, depth, _, _, samples = key.shaped
            segment = segment[(slice(None) if depth > 1 else 0, ..., slice(None) if samples > 1 else 0)]
            pixels[within(shared, box)] = segment[(None,) * (key.ndim - segment.ndim)][within(shared, held)]


def _with_lerc_mask(segment: Array, data: bytes) -> Array:
    """LERC stores NaN as a mask, which tifffile drops."""
    valid = imagecodecs.lerc_decode(data, masks=True)[1]
    # There is one for each sample, or one for all.
    valid = np.moveaxis(valid, 0, -1) if valid.ndim == 3 else valid[..., None]
    return np.where(valid, segment, np.nan)


def _segment(page: Any) -> tuple[int, ...]:
    """The shape of a strip or tile, on the axes of its page."""
    planes, depth, length, width, samples = page.shaped
    plane = (page.tilelength, page.tilewidth) if page.is_tiled else (min(page.rowsperstrip, length), width)
    leading = [side for side, count in ((1, planes), (page.tiledepth, depth)) if count > 1]
    return (*leading, *plane, samples) if samples > 1 else (*leading, *plane)


def _source(path: str, tiff: Any, index: int) -> Source:
    series = tiff.series[index]
    shape, dtype, key = tuple(series.shape), np.dtype(series.dtype), series.keyframe
    limits.check_shape(shape)
    if series.dataoffset is not None and not series.is_multifile and dtype.kind != "b":
        limits.check_stored(series.dataoffset + math.prod(shape) * dtype.itemsize, tiff.filehandle.size)
        return RawSource(path, series.dataoffset, shape, dtype.newbyteorder(tiff.byteorder))
    if (last := series[len(series) - 1]) is None or len(key.dataoffsets) < math.prod(key.chunked):
        raise InputError(f"Its header claims {limits.in_pixels(shape)} pixels, but it lacks some of them.")
    end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
    limits.check_stored(end, last.parent.filehandle.size)
    if key.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(f"Its compression, {key.compression!r}, cannot be decoded. Save it with another.")
    if (
        shape[-key.ndim :] == key.shape
        and math.prod(shape[: -key.ndim]) == len(series)
        and not series.transform
    ):
        limits.check_decoded(math.prod(_segment(key)) * dtype.itemsize, _RETILE)
        return _SegmentSource(path, index, series)
    limits.check_decoded(math.prod(shape) * dtype.itemsize, _RETILE)
    return ArraySource(series.asarray())


def _dims(axes: str) -> tuple[str, ...]:
    axes = axes if "C" in axes else axes.replace("S", "C")
    spare = iter([*(["z"] if "Z" not in axes else []), *(f"axis{i}" for i in range(len(axes)))])
    known = [letter in "TZCYXS" and axes.count(letter) == 1 for letter in axes]
    if not any(known):
        return default_dims(len(axes))
    return tuple([axes[i].lower() if known[i] else next(spare) for i in reversed(range(len(axes)))][::-1])


def _scales(tiff: Any, index: int) -> dict[str, dict[str, Any]]:
    """The size of a pixel along each axis, from OME or ImageJ metadata."""
    found: dict[str, tuple[Any, Any]] = {}
    if tiff.series[index].kind == "ome":
        pixels = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")[index].attrib
        found = {
            a.lower(): (pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm"))
            for a in "ZYX"
        }
        found["t"] = pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")
    elif about := tiff.imagej_metadata:
        unit, (across, down) = about.get("unit"), tiff.series[index].keyframe.resolution
        if unit and across and down:
            found = {"x": (1 / across, unit), "y": (1 / down, about.get("yunit", unit))}
        found["z"] = about.get("spacing"), about.get("zunit", unit)
        found["t"] = about.get("finterval"), about.get("tunit", "s")
    return {
        dim: {"scale": float(scale)}
        | ({"unit": ome.unit_name(str(unit))} if unit not in (None, "pixel") else {})
        for dim, (scale, unit) in found.items()
        if scale
    }


def _remarks(tiff: Any, page: Any) -> dict[str, Any]:
    """ImageJ's notes on the acquisition, or else the `dpi` by which scanners and cameras give a pixel's size."""
    if about := tiff.imagej_metadata:
        return {"imagej_info": about["Info"]} if isinstance(about.get("Info"), str) else {}
    per_inch = {2: 1, 3: 2.54}.get(page.resolutionunit, 0)
    dpi = [per_inch * each for each in page.resolution[::-1]]
    return {"dpi": dpi} if all(each > 0 and each not in _UNSET_DPI for each in dpi) else {}


def _attributes(tiff: Any, index: int, dims: tuple[str, ...]) -> dict[str, Any]:
    series = tiff.series[index]
    scales = {dim: axis for dim, axis in _scales(tiff, index).items() if dim in dims}
    attrs = ({"axes": scales} if scales else {}) | geotiff.attributes(series.keyframe.tags)
    if series.kind == "ome":
        attrs |= channels.attributes(tiff.ome_metadata or "", index)
    return attrs | photograph.attributes(series.keyframe.iccprofile) | _remarks(tiff, series.keyframe)


def _chips(tiff: Any, index: int, by_default: bool) -> Chips | None:
    """The series that may be other positions of the microscope's stage, and are no thumbnails."""
    kinds = [(series.axes, series.dtype, series.keyframe.is_reduced) for series in tiff.series]
    alike = tuple(str(i) for i, kind in enumerate(kinds) if kind == kinds[index])
    return Chips(alike, alike.index(str(index)), by_default) if len(alike) > 1 else None


def _is_auxiliary(page: Any) -> bool:
    """Whether it is a thumbnail or a mask."""
    return bool(page.is_reduced or page.is_mask)


def _mask_series(tiff: Any, index: int) -> int | None:
    """The one that is zero where a series has no data. It follows that, and has its size."""
    own = tiff.series[index].keyframe
    for at, series in enumerate(tiff.series[index + 1 :], index + 1):
        if not _is_auxiliary(series.keyframe):
            break
        if series.keyframe.is_mask and series.shape == (own.imagelength, own.imagewidth):
            return at
    return None


def _with_sidecars(source: Source, axes: str, path: str) -> Source:
    """Heed the files in which GDAL keeps a mask or a place that the TIFF itself has no room for."""
    if store.exists(world := f"{os.path.splitext(path)[0]}.tfw"):
        warn(f"The georeferencing in {world} is not read, and reaches no output. Copy it beside a whole one.")
    if not store.exists(mask := f"{path}.msk"):
        return source
    with _open(mask) as tiff:
        valid = _source(mask, tiff, 0)
    if valid.shape != source.shape[axes.index("Y") :][:2]:
        warn(f"{mask} is not one mask of the image's size, and is not used.")
        return source
    return tiff_values.with_mask(source, axes, valid)


def _stored_record(tiff: Any) -> dict[str, Any] | None:
    text = tiff.pages.first.tags.valueof(RECORD_TAG)
    if not (isinstance(text, str) and text.startswith('{"format_version"')):
        return None
    provenance.check_version(record := json.loads(text))
    return record


def read(path: str, part: str | None) -> Image:
    with _open(path) as tiff:
        names = [series.name for series in tiff.series]
        numbers = [str(i) for i in range(len(names))]
        main = next((i for i, each in enumerate(tiff.series) if not _is_auxiliary(each.keyframe)), 0)
        index = (
            names.index(part) if part and part in names else int(choose("series", part, numbers, str(main)))
        )
        source, axes, page = _source(path, tiff, index), tiff.series[index].axes, tiff.series[index].keyframe
        nodata = page.tags.valueof(geotiff.NODATA)
        has_palette = page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None
        if has_palette and not tiff.is_imagej:  # for ImageJ a palette only displays measured values
            source, axes, nodata = tiff_values.in_colour(source, page.colormap), axes + "S", None
        dims = _dims(axes)
        attrs, chips = _attributes(tiff, index, dims), _chips(tiff, index, by_default=part is None)
        fields: dict[str, Any] = {"path": path, "format": "tiff", "part": str(index), "chips": chips}
        record = _stored_record(tiff) if index == 0 else None
        if record and (ours := _in_shape(source, tuple(record["shape"]))) is not None:
            return provenance.apply(Image(ours, dims, **fields), record)
        is_map = nodata is not None or "geotiff" in attrs
        source = source if is_map else tiff_values.light_of(source, axes, tiff, page)
        source, zeros = unpacked(source, {"nodata": nodata})
        if (mask := _mask_series(tiff, index)) is not None:
            source = tiff_values.with_mask(source, axes, _source(path, tiff, mask))
        elif not store.is_url(path):
            source = _with_sidecars(source, axes, path)
        # The readers of maps, of OME and of ImageJ's files heed no orientation.
        if "YX" in axes and not (is_map or tiff.is_ome or tiff.is_imagej):
            orientation = page.tags.valueof("Orientation", 1)
            source = photograph.upright(source, orientation, axes.index("Y"))
            attrs |= {"dpi": attrs["dpi"][::-1]} if "dpi" in attrs and orientation > 4 else {}
        if (series := tiff.series[index]).is_multifile:
            fields["files"] = tuple(dict.fromkeys(each.parent.filehandle.path for each in series if each))
    channel = next((axes.index(letter) for letter in "SC" if letter in axes), None)
    alpha = page.samplesperpixel - 1 if "S" in axes and any(page.extrasamples[-1:]) else None
    return Image(
        source, dims, attrs=attrs, channel_axis=channel, alpha=alpha, zero_is_missing=zeros, **fields
    )


def _in_shape(source: Source, shape: tuple[int, ...]) -> Source | None:
    """A file of ours in the shape of its record, since ImageJ and OME drop axes of length 1."""
    if isinstance(source, RawSource) and math.prod(shape) == math.prod(source.shape):
        return replace(source, shape=shape)
    return with_short_axes(source, shape)


def parts(path: str) -> list[dict[str, Any]]:
    with _open(path) as tiff:
        return [
            {"index": i, "name": series.name, "shape": series.shape, "dtype": series.dtype.name}
            for i, series in enumerate(tiff.series)
        ]
