"""NumPy's .npy and .npz. Nothing is ever unpickled.

The provenance record follows the pixels of a .npy file, where `numpy.load` does not look.
"""

import json
import math
import struct
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..._base.errors import InputError
from .. import limits, store
from ..derived import transposed
from ..image import Image, unnamed
from ..metadata import provenance
from ..metadata.parts import choose, no_part
from ..raw import RawSource, as_bytes, slabs
from ..source import ArraySource, Source

_MARK = b"\ndaskrestore\n"


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    reader = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return reader(file)


def _source(path: str, file: IO[bytes], length: int, start: int | None) -> Source:
    """The array in a stream, which lies uncompressed at `start` in `path`, if that is given."""
    shape, fortran, dtype = _header(file)
    if dtype.hasobject:
        raise InputError("It holds pickled Python objects, which are never loaded. Save an array of numbers.")
    limits.check_shape(shape)
    count = math.prod(shape) * dtype.itemsize
    limits.check_stored(file.tell() + count, length)
    if start is None:
        limits.check_decoded(count, "Save it with numpy.save or numpy.savez, which do not compress")
        file.seek(0)
        return ArraySource(npy.read_array(file, allow_pickle=False))
    source = RawSource(path, start + file.tell(), shape[::-1] if fortran else shape, dtype)
    file.seek(count, 1)
    return transposed(source, tuple(reversed(range(len(shape))))) if fortran else source


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")}


def _is_archive(file: IO[bytes]) -> bool:
    start = file.read(2)
    file.seek(0)
    return start == b"PK"


def read(path: str, part: str | None) -> Image:
    with store.open_file(path) as file:
        if not _is_archive(file):
            no_part(part)
            image = unnamed(_source(path, file, store.size(path), 0), path=path, format="npy")
            return provenance.apply(image, json.load(file) if file.read(len(_MARK)) == _MARK else None)
        with zipfile.ZipFile(file) as archive:
            members = _members(archive)
            name = choose("array", part, list(members), "image")
            member, start = members[name], None
            # A large member is read in place. A small one is read whole, which verifies its checksum.
            if member.compress_type == zipfile.ZIP_STORED and member.file_size > 1 << 24:
                file.seek(member.header_offset + 26)  # ZIP's local header has two lengths here
                start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            with archive.open(member) as stream:
                source = _source(path, stream, member.file_size, start)
    return unnamed(source, path=path, format="npz", part=name)


def parts(path: str) -> list[dict[str, Any]]:
    with store.open_file(path) as file:
        if not _is_archive(file):
            return []
        with zipfile.ZipFile(file) as archive:
            headers = {name: _header(archive.open(member)) for name, member in _members(archive).items()}
    return [
        {"name": name, "shape": shape, "dtype": dtype.name} for name, (shape, _, dtype) in headers.items()
    ]


def check(image: Image, dtype: np.dtype[Any], path: str) -> None:
    """The format holds any array."""


def write(file: IO[bytes], image: Image, path: str, original: np.dtype[Any]) -> None:
    npy.write_array_header_1_0(file, {"descr": image.dtype.str, "fortran_order": False, "shape": image.shape})
    for slab in slabs(image.source):
        file.write(as_bytes(slab, slab.dtype))
    file.write(_MARK + provenance.dumps(image))
