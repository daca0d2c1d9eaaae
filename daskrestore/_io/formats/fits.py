"""Read FITS: plain, tile-compressed, or inside gzip, bzip2 or xz. `fits_writer` writes it."""

import base64
import io
import json
import math
import threading
from contextlib import nullcontext
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from astropy.io import fits

from ..._base.boxes import Box, clipped, extent, placed, split, whole
from ..._base.errors import InputError
from .. import limits, store
from ..image import Image, default_dims
from ..metadata import extensions, fits_header, fits_values, provenance
from ..raw import SLAB_BYTES, RawSource, reading
from ..source import Array, ArraySource, Source
from .fits_hdus import (
    BLOCK,
    MAX_HEADER,
    RECORD,
    UNPACK,
    Hdu,
    image_extensions,
    list_hdus,
    open_blocks,
    select_hdu,
)
from .fits_writer import check as check
from .fits_writer import write as write
from .fits_writer import write_like as write_like

_NOT_THREAD_SAFE = ("HCOMPRESS_1", "PLIO_1")  # their decoders keep their state in C's static variables
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class _TiledSource:
    """The stored values of a tile-compressed HDU."""

    path: str
    index: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]

    def read(self, box: Box) -> Array:
        with reading(self.path), store.open_file(self.path) as file:
            return self.decode(file, clipped(box, self.shape))

    def decode(self, file: IO[bytes], box: Box) -> Array:
        pixels = np.empty(extent(box), self.dtype)
        # A tile is usually a whole row, and astropy holds all that a section touches.
        row = max(extent(box)[-1], self.chunks[-1]) * self.dtype.itemsize
        step = (*self.chunks[:-2], max(SLAB_BYTES // row, *self.chunks[-2:-1], 1), self.shape[-1])
        with fits_header.lenient(), fits.open(file, do_not_scale_image_data=True, uint=False) as hdus:
            section = hdus[self.index].section
            alone = hdus[self.index].compression_type in _NOT_THREAD_SAFE
            for part in split(whole(pixels.shape), step[-pixels.ndim :]):
                with _ONE_AT_A_TIME if alone else nullcontext():
                    pixels[part] = section[placed(part, box)]
        return pixels


def _stored(path: str, file: IO[bytes], packed: bool, hdu: Hdu) -> Source:
    if hdu.constant:
        value = np.array(hdu.header["PIXVALUE"], "f4" if isinstance(hdu.header["PIXVALUE"], float) else "i4")
        limits.check_decoded(math.prod(hdu.shape) * value.itemsize, "Give the value as a number")
        return ArraySource(np.broadcast_to(value, hdu.shape))
    if not packed:
        limits.check_stored(hdu.offset + hdu.length, store.size(path))
    if hdu.tiled:
        ndim = len(hdu.shape)
        tile = tuple(hdu.header.get(f"ZTILE{i}", hdu.shape[-1] if i == 1 else 1) for i in range(ndim, 0, -1))
        limits.check_decoded(math.prod(tile) * hdu.stored.itemsize, "Run funpack on it")
        if (count := math.prod(-(-n // t) for n, t in zip(hdu.shape, tile, strict=True))) != hdu.axes()[0]:
            raise InputError(f"Its header calls for {count:,} tiles, but it has {hdu.axes()[0]:,}.")
        source = _TiledSource(path, hdu.index, hdu.shape, hdu.stored.newbyteorder("="), tile)
        if not packed:
            return source
        limits.check_decoded(math.prod(hdu.shape) * hdu.stored.itemsize, UNPACK)
        file.seek(0)
        return ArraySource(
            source.decode(io.BytesIO(file.read(hdu.offset + hdu.length + BLOCK)), whole(hdu.shape))
        )
    if not packed:
        return RawSource(path, hdu.offset, hdu.shape, hdu.stored)
    file.seek(hdu.offset)
    data = file.read(math.prod(hdu.shape) * hdu.stored.itemsize)
    limits.check_stored(hdu.offset + hdu.length, hdu.offset + len(data))
    return ArraySource(np.frombuffer(data, hdu.stored).reshape(hdu.shape))


def _wcs_tables(file: IO[bytes], hdus: list[Hdu], header: fits.Header) -> dict[str, str]:
    """The HDUs of distortions and tabulated axes that a header's WCS needs, as an attribute."""
    names = fits_header.table_names(header)
    tables = [hdu for hdu in hdus[1:] if hdu.name.upper() in names]
    if sum(hdu.length for hdu in tables) > MAX_HEADER:
        raise InputError(f"The tables of its WCS are past the limit of {limits.in_bytes(MAX_HEADER)}.")
    data = b""
    for hdu in tables:
        file.seek(hdu.offset)
        data += hdu.text + file.read(hdu.length).ljust(hdu.length + -hdu.length % BLOCK, b"\0")
    return {fits_header.TABLES: base64.b64encode(data).decode()} if data else {}


def _stored_record(file: IO[bytes], hdus: list[Hdu]) -> dict[str, Any] | None:
    """The record in a file of ours. It is absent if another tool kept only the header and the pixels."""
    if (table := next((hdu for hdu in hdus if hdu.name.upper() == RECORD), None)) is None:
        return None
    file.seek(table.offset)
    text = file.read(min(table.length, limits.decode_limit()))
    limits.check_stored(table.offset + table.length, table.offset + len(text))
    return json.loads(text)


def read(path: str, part: str | None) -> Image:
    with open_blocks(path) as (file, packed):
        hdus = list_hdus(file, packed)
        hdu, images = select_hdu(hdus, part), image_extensions(hdus)
        header = fits_header.parse(hdu.text)
        source = fits_values.linear(fits_values.unscaled(_stored(path, file, packed, hdu), header), header)
        attrs = fits_header.attributes(header, None if hdus[0].is_image else fits_header.parse(hdus[0].text))
        attrs |= _wcs_tables(file, hdus, header)
        is_ours = any(fits_header.MARK.encode() in each.text for each in hdus[: hdu.index + 1])
        record = _stored_record(file, hdus) if is_ours else None
    companions = extensions.companions(images, hdu.index)
    if record and "extensions" in record:
        # `write_like` made the file, so its errors and flags are copies that describe the run's input.
        record, companions = record["extensions"].get(str(hdu.index)), {}
    elif record and hdu.index:  # a plain record describes the primary HDU
        record = record.get("extras", {}).get(hdu.name.lower())
    image = Image(
        source,
        default_dims(len(hdu.shape)),
        attrs=attrs,
        path=path,
        format="fits",
        part=str(hdu.index),
        chips=extensions.chips(images, hdu.index, part),
        companions=companions,
    )
    return provenance.apply(image, record)


def parts(path: str) -> list[dict[str, Any]]:
    with open_blocks(path) as (file, packed):
        return [
            {"index": hdu.index, "name": hdu.name}
            | ({"shape": hdu.shape, "dtype": hdu.stored.name} if hdu.is_image else {})
            | {"kind": "image" if hdu.is_image else "table" if hdu.length else "empty"}
            for hdu in list_hdus(file, packed)
        ]


def science_hdus(original: IO[bytes]) -> list[int]:
    """The numbers of a file's science extensions."""
    with open_blocks(original) as (file, packed):
        select_hdu(hdus := list_hdus(file, packed), None)
        return [each.index for each in extensions.science(image_extensions(hdus))]


def opened(place: str | IO[bytes]) -> fits.HDUList:
    """A whole file, whose HDUs are read as they are used."""
    return fits.open(store.open_file(place) if isinstance(place, str) and store.is_url(place) else place)
