"""FITS: plain, tile-compressed, or inside gzip, bzip2 or xz. The provenance record is a table after the image."""

import base64
import bz2
import gzip
import io
import itertools
import json
import lzma
import math
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import IO, Any

import numpy as np
from astropy.io import fits

from ..._base.boxes import Box, clipped, extent, placed, split, whole
from ..._base.errors import InputError, collecting
from ..._base.options import suggestion
from .. import limits, store
from ..derived import scaled
from ..image import Image, default_dims, without
from ..metadata import extensions, fits_header, provenance
from ..metadata.parts import NoDefault
from ..raw import SLAB_BYTES, RawSource, as_bytes, reading, slabs, storable
from ..source import Array, ArraySource, Source

_BLOCK = 2880
_MAX_HEADER = 10_000 * _BLOCK
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_WRAPPERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_MAX_HDUS = 10_000
_STRUCTURE = re.compile(
    rb"XTENSION|Z?(BITPIX|NAXIS)|[PG]COUNT|GROUPS|EXTNAME|EXTVER|ZIMAGE|ZTILE|NPIX|PIXVALUE|"
    rb"EXTTYPE|IMAGETYP|UTYPE",
    re.IGNORECASE,
)
_UNPACK = "Decompress the file first, so that it can be read tile by tile"
_NOT_THREAD_SAFE = ("HCOMPRESS_1", "PLIO_1")  # their decoders keep their state in C's static variables
_ONE_AT_A_TIME = threading.Lock()
_RECORD = provenance.KEY.upper()


@dataclass(frozen=True)
class _Hdu:
    index: int
    text: bytes
    offset: int
    """Where the data starts."""

    @cached_property
    def header(self) -> fits.Header:
        """The cards that say what the HDU is. Parsing all of them would slow a file of many HDUs."""
        lines = (self.text[i : i + 80] for i in range(0, len(self.text), 80))
        return fits_header.parse(b"".join(filter(_STRUCTURE.match, lines)))

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "" if self.index else "PRIMARY")).strip()

    @property
    def tiled(self) -> bool:
        return self.header.get("ZIMAGE") is True

    @property
    def constant(self) -> bool:
        """Whether this is Hubble's short form of an array of one value, as errors and flags often are."""
        return not self.axes() and all(key in self.header for key in ("NPIX1", "NPIX2", "PIXVALUE"))

    def axes(self, key: str = "NAXIS") -> tuple[int, ...]:
        return tuple(int(self.header[f"{key}{i}"]) for i in range(int(self.header.get(key, 0)), 0, -1))

    @property
    def shape(self) -> tuple[int, ...]:
        if self.constant:
            return int(self.header["NPIX2"]), int(self.header["NPIX1"])
        return self.axes("ZNAXIS" if self.tiled else "NAXIS")

    @property
    def stored(self) -> np.dtype[Any]:
        bits = self.header["ZBITPIX" if self.tiled else "BITPIX"]
        if bits not in _TYPES:
            raise InputError(f"HDU {self.index} has BITPIX = {bits}, which FITS does not define.")
        return np.dtype(_TYPES[bits])

    @property
    def is_image(self) -> bool:
        array = self.tiled or self.header.get("XTENSION", "IMAGE").strip() in ("IMAGE", "IUEIMAGE")
        return array and min(self.shape, default=0) > 0

    @property
    def length(self) -> int:
        """The bytes of data, without padding."""
        axes = self.axes()[: -1 if self.header.get("GROUPS") is True else None]
        if min(axes, default=0) < 0:
            raise InputError(f"HDU {self.index} claims the shape {axes}. Its header is damaged.")
        count = self.header.get("GCOUNT", 1) * (self.header.get("PCOUNT", 0) + math.prod(axes))
        return max(0, abs(int(self.header["BITPIX"])) // 8 * int(count)) if axes else 0


@contextmanager
def _open(path: str | IO[bytes]) -> Iterator[tuple[IO[bytes], bool]]:
    """The stream of FITS blocks, and whether it comes out of a compressed file."""
    with ExitStack() as stack:
        stack.enter_context(fits_header.lenient())
        file = stack.enter_context(store.open_file(path) if isinstance(path, str) else path)
        wrapper = _WRAPPERS.get(file.read(2))
        file.seek(0)
        yield (stack.enter_context(wrapper(file)) if wrapper else file), wrapper is not None


def _hdus(file: IO[bytes], packed: bool) -> list[_Hdu]:
    hdus: list[_Hdu] = []
    while (block := file.read(_BLOCK)).startswith(b"XTENSION" if hdus else b"SIMPLE"):
        if len(hdus) == _MAX_HDUS:
            raise InputError(f"It has more HDUs than the limit of {_MAX_HDUS:,}.")
        text = bytearray(block)
        while not any(block[i : i + 8].rstrip(b" \0") == b"END" for i in range(0, len(block), 80)):
            text += (block := file.read(_BLOCK))
            if not block:
                raise InputError(
                    f"It is truncated: the header of HDU {len(hdus)} has no END. Fetch it again."
                )
            if len(text) > _MAX_HEADER:
                raise InputError(f"A header runs past the limit of {_MAX_HEADER // 80:,} cards.")
        hdus.append(hdu := _Hdu(len(hdus), bytes(text), file.tell()))
        if hdu.is_image:
            limits.check_shape(hdu.shape)
        if packed:
            limits.check_decoded(hdu.offset + hdu.length, _UNPACK)
        file.seek(hdu.offset + hdu.length + -hdu.length % _BLOCK)
    if not hdus:
        raise InputError("It is compressed, but holds no FITS file. Decompress it first.")
    return hdus


def _extensions(hdus: list[_Hdu]) -> list[extensions.Extension]:
    return [extensions.Extension.of(h.index, h.name, h.header, h.shape) for h in hdus if h.is_image]


def _select(hdus: list[_Hdu], part: str | None) -> _Hdu:
    images = [hdu for hdu in hdus if hdu.is_image]
    if not images:
        raise NoDefault("It holds no image: its HDUs are empty or are tables.")
    if part is None:
        return next((hdu for hdu in images if hdu.name.upper() == "SCI"), images[0])
    name, _, version = (word.strip() for word in part.upper().partition(","))
    if name.isdecimal() and not version:
        found = hdus[int(name) : int(name) + 1]
    else:
        found = [
            h for h in hdus if h.name.upper() == name and version in ("", str(h.header.get("EXTVER", 1)))
        ]
    if found and found[0].is_image:
        return found[0]
    cause = f"HDU {part} holds no image." if found else f"It has no HDU {part}."
    hint = "" if found else suggestion(name, [hdu.name.lower() for hdu in images])
    hint = " Only deconvolve and denoise take all at once, so select one." if part == "all" else hint
    raise InputError(
        f"{cause}{hint} Its images are: {', '.join(f'{h.index} {h.name}'.strip() for h in images)}."
    )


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


def _stored(path: str, file: IO[bytes], packed: bool, hdu: _Hdu) -> Source:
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
        limits.check_decoded(math.prod(hdu.shape) * hdu.stored.itemsize, _UNPACK)
        file.seek(0)
        return ArraySource(
            source.decode(io.BytesIO(file.read(hdu.offset + hdu.length + _BLOCK)), whole(hdu.shape))
        )
    if not packed:
        return RawSource(path, hdu.offset, hdu.shape, hdu.stored)
    file.seek(hdu.offset)
    data = file.read(math.prod(hdu.shape) * hdu.stored.itemsize)
    limits.check_stored(hdu.offset + hdu.length, hdu.offset + len(data))
    return ArraySource(np.frombuffer(data, hdu.stored).reshape(hdu.shape))


def _physical(stored: Source, header: fits.Header) -> Source:
    """Apply BSCALE, BZERO and BLANK, in the precision that astropy uses."""
    scale, zero = (fits_header.number(header, key, default) for key, default in (("BSCALE", 1), ("BZERO", 0)))
    kind, size = stored.dtype.kind, stored.dtype.itemsize
    blank = header.get("BLANK", header.get("ZBLANK"))
    blanks = (blank,) if kind != "f" and type(blank) in (int, float) else ()
    if (scale, zero, blanks) == (1, 0, ()):
        return stored
    if kind != "f" and (scale, zero, blanks) == (1, -128 if size == 1 else 1 << (8 * size - 1), ()):
        return scaled(stored, np.dtype("i1" if size == 1 else f"u{size}"), zero=int(zero))
    dtype = stored.dtype if kind == "f" else np.dtype("f4" if size <= 2 else "f8")
    return scaled(stored, dtype, scale, zero, blanks)


def _wcs_tables(file: IO[bytes], hdus: list[_Hdu], header: fits.Header) -> dict[str, str]:
    """The HDUs of distortions and tabulated axes that a header's WCS needs, as an attribute."""
    names = fits_header.table_names(header)
    tables = [hdu for hdu in hdus[1:] if hdu.name.upper() in names]
    if sum(hdu.length for hdu in tables) > _MAX_HEADER:
        raise InputError(f"The tables of its WCS are past the limit of {limits.in_bytes(_MAX_HEADER)}.")
    data = b""
    for hdu in tables:
        file.seek(hdu.offset)
        data += hdu.text + file.read(hdu.length).ljust(hdu.length + -hdu.length % _BLOCK, b"\0")
    return {fits_header.TABLES: base64.b64encode(data).decode()} if data else {}


def _stored_record(file: IO[bytes], hdus: list[_Hdu]) -> dict[str, Any] | None:
    """The record in a file of ours. It is absent if another tool kept only the header and the pixels."""
    if (table := next((hdu for hdu in hdus if hdu.name.upper() == _RECORD), None)) is None:
        return None
    file.seek(table.offset)
    text = file.read(min(table.length, limits.decode_limit()))
    limits.check_stored(table.offset + table.length, table.offset + len(text))
    return json.loads(text)


def read(path: str, part: str | None) -> Image:
    with _open(path) as (file, packed):
        hdus = _hdus(file, packed)
        hdu, images = _select(hdus, part), _extensions(hdus)
        header = fits_header.parse(hdu.text)
        source = _physical(_stored(path, file, packed, hdu), header)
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
    with _open(path) as (file, packed):
        return [
            {"index": hdu.index, "name": hdu.name}
            | ({"shape": hdu.shape, "dtype": hdu.stored.name} if hdu.is_image else {})
            | {"kind": "image" if hdu.is_image else "table" if hdu.length else "empty"}
            for hdu in _hdus(file, packed)
        ]


def check(image: Image, dtype: np.dtype[Any], path: str) -> None:
    """The format holds any array."""


def _write_image(
    file: IO[bytes], image: Image, identity: Mapping[str, Any], *, extension: bool, result: bool = True
) -> None:
    """Stream an HDU. `identity` holds the cards that name it, and a `result` has our HISTORY."""
    dtype = storable(image.dtype)
    bits = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    zero = 0 if dtype.kind == np.dtype(_TYPES[bits]).kind else -128 if bits == 8 else 1 << (bits - 1)
    structure: dict[str, Any] = {"XTENSION": "IMAGE"} if extension else {"SIMPLE": True}
    structure |= {"BITPIX": bits, "NAXIS": image.ndim}
    structure |= {f"NAXIS{i}": n for i, n in enumerate(reversed(image.shape), 1)}
    structure |= ({"PCOUNT": 0, "GCOUNT": 1} if extension else {"EXTEND": True}) | dict(identity)
    header = fits.Header(structure | ({"BSCALE": 1, "BZERO": zero} if zero else {}))
    with fits_header.lenient():
        header.extend(fits_header.for_output(image, result=result), strip=False, end=True, useblanks=False)
        file.write(header.tostring().encode("ascii"))
    for slab in slabs(image.source):
        file.write(as_bytes(slab - dtype.type(zero) if zero else slab, _TYPES[bits]))
    file.write(bytes(-math.prod(image.shape) * dtype.itemsize % _BLOCK))


def _record(image: Image, **more: Any) -> bytes:
    return provenance.dumps(image, attrs=without(image.attrs, "fits_header", fits_header.TABLES), **more)


def _extra_record(extra: Image) -> Any:
    with collecting():  # the image warns of any coordinates that are left out
        return json.loads(_record(replace(extra, provenance=None)))


def _write_record(file: IO[bytes], text: bytes) -> None:
    table = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": len(text), "NAXIS2": 1, "PCOUNT": 0}
    table |= {"GCOUNT": 1, "TFIELDS": 1, "TTYPE1": "JSON", "TFORM1": f"{len(text)}A", "EXTNAME": _RECORD}
    file.write(fits.Header(table).tostring().encode("ascii") + text + bytes(-len(text) % _BLOCK))


def write(
    file: IO[bytes], image: Image, path: str, original: np.dtype[Any], extras: dict[str, Image] | None = None
) -> None:
    with _packing(file, path) as stream:
        _write_image(stream, image, {}, extension=False)
        for name, extra in (extras or {}).items():
            _write_image(stream, extra, {"EXTNAME": name.upper()}, extension=True, result=False)
        stream.write(base64.b64decode(image.attrs.get(fits_header.TABLES, "")))
        records = {name: _extra_record(extra) for name, extra in (extras or {}).items()}
        _write_record(stream, _record(image, **{"extras": records} if records else {}))


def _packing(file: IO[bytes], path: str) -> Any:
    return gzip.GzipFile("", "wb", 1, file, mtime=0) if path.lower().endswith(".gz") else nullcontext(file)


def science_hdus(original: IO[bytes]) -> list[int]:
    """The numbers of a file's science extensions."""
    with _open(original) as (file, packed):
        _select(hdus := _hdus(file, packed), None)
        return [each.index for each in extensions.science(_extensions(hdus))]


def write_like(
    file: IO[bytes],
    original: IO[bytes],
    results: Mapping[int, Image],
    path: str,
    extras: Mapping[str, Sequence[Image]],
) -> None:
    """Copy a FITS file with results in place of some HDUs. The record has one of its own for each.

    Each of the `extras` has an image for each result. They follow, with the result's ordinal for their version.
    """
    with _open(original) as (source, packed), _packing(file, path) as stream:
        hdus = _hdus(source, packed)
        for hdu in hdus:
            if hdu.index in results:
                identity = {key: hdu.header[key] for key in ("EXTNAME", "EXTVER") if key in hdu.header}
                _write_image(stream, results[hdu.index], identity, extension=hdu.index > 0)
            elif hdu.name.upper() != _RECORD:
                stream.write(hdu.text)
                source.seek(hdu.offset)
                for start in range(0, hdu.length, SLAB_BYTES):
                    stream.write(source.read(min(SLAB_BYTES, hdu.length - start)))
                    limits.check_stored(hdu.offset + min(start + SLAB_BYTES, hdu.length), source.tell())
                filler = b" " if hdu.header.get("XTENSION") == "TABLE" else b"\0"
                stream.write(filler * (-hdu.length % _BLOCK))
        records = {index: json.loads(_record(image)) for index, image in results.items()}
        indices = itertools.count(sum(hdu.name.upper() != _RECORD for hdu in hdus))
        for name, images in zip(_free_names(extras, hdus), extras.values(), strict=True):
            for version, extra in enumerate(images, 1):
                _write_image(
                    stream, extra, {"EXTNAME": name, "EXTVER": version}, extension=True, result=False
                )
                records[next(indices)] = _extra_record(extra)
        _write_new_tables(stream, hdus, results.values())
        _write_record(stream, json.dumps(records[min(records)] | {"extensions": records}).encode())


def _free_names(names: Iterable[str], hdus: list[_Hdu]) -> Iterator[str]:
    """A name that the file has already gets a prefix."""
    taken = {hdu.name.upper() for hdu in hdus}
    for name in map(str.upper, names):
        while name in taken:
            name = f"DR_{name}"
        yield name


def _write_new_tables(file: IO[bytes], hdus: list[_Hdu], images: Iterable[Image]) -> None:
    """Those that the images' WCS needs and the original lacks, as finer pixels do."""
    known = {(hdu.name.upper(), hdu.header.get("EXTVER", 1)) for hdu in hdus}
    for tables in filter(None, (image.attrs.get(fits_header.TABLES) for image in images)):
        with fits_header.table_hdus(tables) as own:
            new = [table for table in own[1:] if (table.name.upper(), table.ver) not in known]
            known |= {(table.name.upper(), table.ver) for table in new}
            file.write(base64.b64decode(fits_header.tables_attribute(new).get(fits_header.TABLES, "")))


def opened(place: str | IO[bytes]) -> fits.HDUList:
    """A whole file, whose HDUs are read as they are used."""
    return fits.open(store.open_file(place) if isinstance(place, str) and store.is_url(place) else place)
