"""What an archive holds of one image, and of the design that measured it. See docs/archive-format.md."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._base.boxes import Shape, grid, whole
from ..._base.errors import InputError, StorageError, StoreUnavailable
from .. import limits, store
from ..image import Image
from ..metadata.provenance import unpacked_coordinates
from ..source import Array, ArraySource
from .chunks import METADATA, Chunked, ChunkFiles, Streams, checksum, damage, read_file, write_group

IMAGES, OPERATORS = "images", "operators"
GROUP_NAME = re.compile("[0-9a-f]{16}")
# The version of the format that first had each kind of design.
_VERSIONS = {"scrambled": 1, "gaussian": 1, "custom": 1, "adaptive": 2, "dct": 2}


@dataclass(frozen=True)
class SensingDesign:
    """A sensing operator as it is stored: `count` measurements of a block, or so many on average."""

    kind: str  # "scrambled", "gaussian", "custom", "adaptive", or "dct" for entropy-coded coefficients
    block: Shape
    count: int
    digest: str  # a hash of the other fields, which names the design's zarr group
    arrays: Mapping[str, Array] = field(compare=False, repr=False)

    @classmethod
    def of(cls, kind: str, block: Shape, count: int, /, **given: Array) -> "SensingDesign":
        summary, arrays = hashlib.sha256(json.dumps([kind, block, count]).encode()), {}
        for name, stored in _design_arrays("", kind, block, count).items():
            arrays[name] = np.ascontiguousarray(given[name], stored.dtype)
            summary.update(arrays[name].astype(stored.dtype.newbyteorder("<"), copy=False).data)
        return cls(kind, block, count, summary.hexdigest()[:16], arrays)

    @property
    def is_cosine(self) -> bool:
        """Whether it starts from all of a block's DCT coefficients."""
        return self.kind in ("adaptive", "dct")

    @property
    def width(self) -> int:
        """The most measurements that a block can have."""
        return math.prod(self.block) if self.is_cosine else self.count

    @property
    def about(self) -> dict[str, Any]:
        return {"group": self.digest, "kind": self.kind, "block": self.block, "measurements": self.count}

    @classmethod
    def read(cls, archive: str, about: Mapping[str, Any]) -> "SensingDesign":
        folder = store.join(archive, OPERATORS, about["group"])
        form = about["kind"], tuple(about["block"]), about["measurements"]
        arrays = {
            name: array.read(whole(array.shape)) for name, array in _design_arrays(folder, *form).items()
        }
        design = cls.of(*form, **arrays)
        if design.digest != about["group"]:
            raise damage(folder, "is damaged: it is not the operator that made the measurements")
        if design.kind == "adaptive" and not _can_mix(**arrays):
            raise damage(folder, "is damaged: its values are out of range")
        return design

    def save(self, archive: str) -> None:
        """Store it, unless it is there and whole. Several writers may do so at once."""
        if not self.arrays:
            return
        folder = store.join(archive, OPERATORS, self.digest)
        try:
            read_file(store.join(folder, METADATA))
            SensingDesign.read(archive, self.about)
        except StoreUnavailable:
            raise
        except StorageError:
            for name, array in _design_arrays(folder, self.kind, self.block, self.count).items():
                array.write((0,) * len(array.shape), self.arrays[name])
                array.describe()
            write_group(folder, self.about)


def _can_mix(weights: Array, direct: Array) -> bool:
    counts = np.arange(len(direct))
    in_range = (np.minimum(counts, 1) <= direct) & (direct <= counts)
    return bool(in_range.all() and np.all((abs(weights) > 1e-18) & (abs(weights) <= 1)))


def _design_arrays(folder: str, kind: str, block: Shape, count: int) -> dict[str, Chunked]:
    n = math.prod(block)
    by_kind: dict[str, dict[str, tuple[Shape, str]]] = {
        "scrambled": {"order": ((n,), "i4"), "ranking": ((n,), "i4")},
        "adaptive": {"weights": ((n,), "f4"), "direct": ((n + 1,), "i4")},
        "dct": {},
    }
    forms = by_kind.get(kind, {"matrix": ((count, n), "f8")})
    return {
        name: Chunked(store.join(folder, name), shape, shape, np.dtype(dtype))
        for name, (shape, dtype) in forms.items()
    }


@dataclass(frozen=True)
class IndexEntry:
    """One line of an archive's index."""

    archive: str
    name: str
    group: str
    crc32c: int
    pixels: int | None = None  # only an index in pages stores the pixels and the bytes
    bytes: int | None = None
    version: int = 1  # the version of the format that a new image needs

    def sized(self) -> "IndexEntry":
        """The line with its pixels and bytes filled in. A damaged image has no pixels."""
        if self.pixels is not None:
            return self
        try:
            return replace(self, **(entry := self.open()).sizes, version=entry.version)
        except StoreUnavailable:
            raise
        except (InputError, StorageError):
            return replace(self, pixels=0, bytes=0)

    def open(self) -> "Entry":
        if not GROUP_NAME.fullmatch(str(self.group)):
            raise damage(store.join(self.archive, METADATA), f"is damaged at the image {self.name!r}")
        path = store.join(self.archive, IMAGES, self.group, METADATA)
        if checksum(text := read_file(path)) != self.crc32c:
            raise damage(path, "is damaged: its checksum is wrong")
        try:
            entry = Entry(self.archive, self.group, json.loads(text)["attributes"])
            entry.check()
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise damage(path, f"is damaged ({error!r})") from error
        return entry


@dataclass(frozen=True)
class Entry:
    """One measured image: its zarr group, and that group's attributes in `about`."""

    archive: str
    group: str
    about: Mapping[str, Any]

    def check(self) -> None:
        limits.check_shape(self.shape)
        about, axes = self.about, range(len(self.shape))
        lengths = (*self.shape, *self.block, *about["chunk_blocks"], about["operator"]["measurements"])
        sound = (
            GROUP_NAME.fullmatch(about["operator"]["group"])
            and self.kind in _VERSIONS
            and all(type(n) is int and n > 0 for n in lengths)
            and len(self.axes) == len(self.block) == len(about["chunk_blocks"]) in (1, 2)
            and self.axes == tuple(axis for axis in axes if axis in self.axes)
            and (self.kind == "custom" or self.count <= math.prod(self.block))
            and self.precision in (np.float32, np.float64)
            and self.bits in (None, *range(1, 17))
            and 0 <= about["sigma"] < math.inf
            and (self.kind != "dct" or (self.bits is None and 0 <= about["error_reached"] < math.inf))
            and math.isfinite(self.fills.get("padding", 0))
            and np.dtype(about["dtype"]).kind in "biuf"
            and len(about["dims"]) == len(axes)
            and about["channel_axis"] in (None, *axes)
            and isinstance(about["attrs"], dict)
            and (not about.get("opponent") or self.channels(0))
        )
        if not (sound and self.files and self.image()):
            raise ValueError("its attributes do not fit together")

    @property
    def folder(self) -> str:
        return store.join(self.archive, IMAGES, self.group)

    @property
    def shape(self) -> Shape:
        return tuple(self.about["shape"])

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that are cut into blocks. The other axes index planes."""
        return tuple(self.about["axes"])

    @property
    def plane_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def planes(self) -> int:
        return math.prod(self.shape) // math.prod(self.plane_shape)

    @property
    def block(self) -> Shape:
        return tuple(self.about["operator"]["block"])

    @property
    def count(self) -> int:
        return int(self.about["operator"]["measurements"])

    @property
    def kind(self) -> str:
        return str(self.about["operator"]["kind"])

    @property
    def version(self) -> int:
        return _VERSIONS[self.kind]

    @property
    def sizes(self) -> dict[str, Any]:
        return {"pixels": math.prod(self.shape), "bytes": sum(store.files(self.folder).values())}

    def channels(self, plane: int) -> range | None:
        """The three planes among which a plane is rotated to opponent colours, if it is."""
        if not self.about.get("opponent"):
            return None
        others = [axis for axis in range(len(self.shape)) if axis not in self.axes]
        count, *later = (self.shape[axis] for axis in others[others.index(self.about["channel_axis"]) :])
        stride = math.prod(later)
        channel = plane // stride % count
        first = plane - channel * stride
        return range(first, first + 3 * stride, stride) if channel < 3 <= count else None

    @property
    def bits(self) -> int | None:
        return self.about["bits"]

    @property
    def precision(self) -> np.dtype[Any]:
        return np.dtype(self.about["precision"])

    @property
    def chunk_pixels(self) -> Shape:
        return tuple(n * side for n, side in zip(self.about["chunk_blocks"], self.block, strict=True))

    @property
    def _grids(self) -> tuple[Shape, Shape]:
        """The blocks of the image, and those of a chunk."""
        return (self.planes, *grid(self.plane_shape, self.block)), (1, *self.about["chunk_blocks"])

    @property
    def arrays(self) -> dict[str, Chunked]:
        """The arrays that the image has, of `measurements`, `scales`, `counts`, `missing` and `padding`."""
        (blocks, chunks), arrays = self._grids, {}

        def by_block(name: str, each: int, dtype: Any) -> None:
            path = store.join(self.folder, name)
            arrays[name] = Chunked(
                path, (*blocks, each), (*chunks, each), np.dtype(dtype), None, self._checksums(name)
            )

        codes = self.precision if self.bits is None else "u1" if self.bits <= 8 else "u2"
        if self.kind == "adaptive":
            by_block("measurements", math.prod(self.block), codes)
            by_block("counts", 1, "u4")
        elif self.kind != "dct":
            by_block("measurements", self.count, codes)
        if self.bits:
            by_block("scales", 2, self.precision)
        return arrays | {name: self.mask(name) for name in self.fills if self.about.get(f"{name}_chunks")}

    @property
    def fills(self) -> dict[str, float]:
        """For each mask that it may have, the value of the pixels that it marks."""
        padding = self.about.get("padding")
        return {"missing": math.nan} | ({} if padding is None else {"padding": padding})

    @property
    def streams(self) -> Streams:
        """The coded chunks of the kind "dct", as an array with one element for each block."""
        coefficients = np.dtype((np.int64, math.prod(self.block)))
        return Streams(
            store.join(self.folder, "streams"), *self._grids, coefficients, None, self._checksums("streams")
        )

    @property
    def files(self) -> list[ChunkFiles]:
        return [*self.arrays.values(), *([self.streams] if self.kind == "dct" else [])]

    def mask(self, name: str) -> Chunked:
        written = {tuple(index): k for k, index in enumerate(self.about.get(f"{name}_chunks", ()))}
        shape, chunks = (self.planes, *self.plane_shape), (1, *self.chunk_pixels)
        return Chunked(
            store.join(self.folder, name), shape, chunks, np.dtype(bool), written, self._checksums(name)
        )

    def _checksums(self, name: str) -> str:
        return str(self.about.get("checksums", {}).get(name, ""))

    def design(self) -> SensingDesign:
        return SensingDesign.read(self.archive, self.about["operator"])

    def image(self) -> Image:
        """The image's shape, type and metadata, with zeros for pixels."""
        about = self.about
        zeros = np.broadcast_to(np.zeros((), about["dtype"]), self.shape)
        return Image(
            ArraySource(zeros),
            tuple(about["dims"]),
            unpacked_coordinates(about["coords"]),
            about["attrs"],
            path=self.archive,
            channel_axis=about["channel_axis"],
            given=None if about["labelled"] else zeros,
        )

    def save(self) -> IndexEntry:
        """Write the metadata, once the chunks are there. The image counts only when the index lists it."""
        for array in self.arrays.values():
            array.describe()
        crc32c = write_group(self.folder, self.about)
        return IndexEntry(
            self.archive, self.about["name"], self.group, crc32c, **self.sizes, version=self.version
        )
