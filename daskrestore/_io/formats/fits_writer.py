"""Write FITS, anew or as a copy with results in it. The provenance record is a table after the images."""

import base64
import gzip
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import IO, Any

import numpy as np
from astropy.io import fits

from ..._base.errors import collecting
from .. import limits
from ..image import Image, without
from ..metadata import fits_header, provenance
from ..raw import SLAB_BYTES, as_bytes, slabs, storable
from .fits_hdus import (
    BLOCK,
    RECORD,
    TYPES,
    Hdu,
    list_hdus,
    open_blocks,
)


def check(image: Image, dtype: np.dtype[Any], path: str) -> None:
    """The format holds any array."""


def _write_image(
    file: IO[bytes], image: Image, identity: Mapping[str, Any], *, extension: bool, result: bool = True
) -> None:
    """Stream an HDU. `identity` holds the cards that name it, and a `result` has our HISTORY."""
    dtype = storable(image.dtype)
    bits = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
    zero = 0 if dtype.kind == np.dtype(TYPES[bits]).kind else -128 if bits == 8 else 1 << (bits - 1)
    structure: dict[str, Any] = {"XTENSION": "IMAGE"} if extension else {"SIMPLE": True}
    structure |= {"BITPIX": bits, "NAXIS": image.ndim}
    structure |= {f"NAXIS{i}": n for i, n in enumerate(reversed(image.shape), 1)}
    structure |= ({"PCOUNT": 0, "GCOUNT": 1} if extension else {"EXTEND": True}) | dict(identity)
    header = fits.Header(structure | ({"BSCALE": 1, "BZERO": zero} if zero else {}))
    with fits_header.lenient():
        header.extend(fits_header.for_output(image, result=result), strip=False, end=True, useblanks=False)
        file.write(header.tostring().encode("ascii"))
    for slab in slabs(image.source):
        file.write(as_bytes(slab - dtype.type(zero) if zero else slab, TYPES[bits]))
    file.write(bytes(-math.prod(image.shape) * dtype.itemsize % BLOCK))


def _record(image: Image, **more: Any) -> bytes:
    return provenance.dumps(image, attrs=without(image.attrs, "fits_header", fits_header.TABLES), **more)


def _extra_record(extra: Image) -> Any:
    with collecting():  # the image warns of any coordinates that are left out
        return json.loads(_record(replace(extra, provenance=None)))


def _write_record(file: IO[bytes], text: bytes) -> None:
    table = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": len(text), "NAXIS2": 1, "PCOUNT": 0}
    table |= {"GCOUNT": 1, "TFIELDS": 1, "TTYPE1": "JSON", "TFORM1": f"{len(text)}A", "EXTNAME": RECORD}
    file.write(fits.Header(table).tostring().encode("ascii") + text + bytes(-len(text) % BLOCK))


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
    with open_blocks(original) as (source, packed), _packing(file, path) as stream:
        hdus = list_hdus(source, packed)
        for hdu in hdus:
            if hdu.index in results:
                identity = {key: hdu.header[key] for key in ("EXTNAME", "EXTVER") if key in hdu.header}
                _write_image(stream, results[hdu.index], identity, extension=hdu.index > 0)
            elif hdu.name.upper() != RECORD:
                stream.write(hdu.text)
                source.seek(hdu.offset)
                for start in range(0, hdu.length, SLAB_BYTES):
                    stream.write(source.read(min(SLAB_BYTES, hdu.length - start)))
                    limits.check_stored(hdu.offset + min(start + SLAB_BYTES, hdu.length), source.tell())
                filler = b" " if hdu.header.get("XTENSION") == "TABLE" else b"\0"
                stream.write(filler * (-hdu.length % BLOCK))
        records = {index: json.loads(_record(image)) for index, image in results.items()}
        indices = itertools.count(sum(hdu.name.upper() != RECORD for hdu in hdus))
        for name, images in zip(_free_names(extras, hdus), extras.values(), strict=True):
            for version, extra in enumerate(images, 1):
                _write_image(
                    stream, extra, {"EXTNAME": name, "EXTVER": version}, extension=True, result=False
                )
                records[next(indices)] = _extra_record(extra)
        _write_new_tables(stream, hdus, results.values())
        _write_record(stream, json.dumps(records[min(records)] | {"extensions": records}).encode())


def _free_names(names: Iterable[str], hdus: list[Hdu]) -> Iterator[str]:
    """A name that the file has already gets a prefix."""
    taken = {hdu.name.upper() for hdu in hdus}
    for name in map(str.upper, names):
        while name in taken:
            name = f"DR_{name}"
        yield name


def _write_new_tables(file: IO[bytes], hdus: list[Hdu], images: Iterable[Image]) -> None:
    """Those that the images' WCS needs and the original lacks, as finer pixels do."""
    known = {(hdu.name.upper(), hdu.header.get("EXTVER", 1)) for hdu in hdus}
    for tables in filter(None, (image.attrs.get(fits_header.TABLES) for image in images)):
        with fits_header.table_hdus(tables) as own:
            new = [table for table in own[1:] if (table.name.upper(), table.ver) not in known]
            known |= {(table.name.upper(), table.ver) for table in new}
            file.write(base64.b64decode(fits_header.tables_attribute(new).get(fits_header.TABLES, "")))
