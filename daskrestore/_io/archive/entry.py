"""What an archive holds of one image, and of the design that measured it. docs/archives.md gives the format."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError, StorageError
from .. import limits, store
from ..boxes import Shape, grid, whole
from ..image import Image
from ..record import unpacked_coordinates
from ..source import ArraySource
from .chunks import METADATA, Chunked, checksum, damage, read_file, write_group

IMAGES, OPERATORS = "images", "operators"
GROUP_NAME = re.compile("[0-9a-f]{16}")


@dataclass(frozen=True)
class Design:
    """A sensing operator as it is stored: `count` measurements of a block."""

    kind: str  # "scrambled", "gaussian" or "custom"
    block: Shape
    count: int
    digest: str  # of all the rest; it names the design's group
    arrays: Mapping[str, NDArray[Any]] = field(compare=False, repr=False)

    @classmethod
    def of(cls, kind: str, block: Shape, count: int, /, **given: NDArray[Any]) -> "Design":
        summary, arrays = hashlib.sha256(json.dumps([kind, block, count]).encode()), {}
        for name, stored in _design_arrays("", kind, block, count).items():
            arrays[name] = np.ascontiguousarray(given[name], stored.dtype)
            summary.update(arrays[name].astype(stored.dtype.newbyteorder("<"), copy=False).data)
        return cls(kind, block, count, summary.hexdigest()[:16], arrays)

    @property
    def about(self) -> dict[str, Any]:
        return {"group": self.digest, "kind": self.kind, "block": self.block, "measurements": self.count}

    @classmethod
    def read(cls, archive: str, about: Mapping[str, Any]) -> "Design":
        folder = store.join(archive, OPERATORS, about["group"])
        form = about["kind"], tuple(about["block"]), about["measurements"]
        arrays = {
            name: array.read(whole(array.shape)) for name, array in _design_arrays(folder, *form).items()
        }
        design = cls.of(*form, **arrays)
        if design.digest != about["group"]:
            raise damage(folder, "is damaged: it is not the operator that made the measurements")
        return design

    def save(self, archive: str) -> None:
        """Store it, unless it is there and whole. Several writers may do so at once."""
        folder = store.join(archive, OPERATORS, self.digest)
        try:
            read_file(store.join(folder, METADATA))
            Design.read(archive, self.about)
        except StorageError:
            for name, array in _design_arrays(folder, self.kind, self.block, self.count).items():
                array.write((0,) * len(array.shape), self.arrays[name])
                array.describe()
            write_group(folder, self.about)


def _design_arrays(folder: str, kind: str, block: Shape, count: int) -> dict[str, Chunked]:
    n = math.prod(block)
    forms = (
        {"order": ((n,), "i4"), "ranking": ((n,), "i4")}
        if kind == "scrambled"
        else {"matrix": ((count, n), "f8")}
    )
    return {
        name: Chunked(store.join(folder, name), shape, shape, np.dtype(dtype))
        for name, (shape, dtype) in forms.items()
    }


@dataclass(frozen=True)
class Listed:
    """One line of an archive's index."""

    archive: str
    name: str
    group: str
    crc32c: int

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
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            raise damage(path, f"is damaged ({error!r})") from error
        return entry


@dataclass(frozen=True)
class Entry:
    """An image's group. `about` is its attributes."""

    archive: str
    group: str
    about: Mapping[str, Any]

    def check(self) -> None:
        limits.check_shape(self.shape)
        operator = self.about["operator"]
        sound = (
            GROUP_NAME.fullmatch(operator["group"])
            and len(self.axes) == len(self.block) == len(self.about["chunk_blocks"]) in (1, 2)
            and min(*self.block, *self.about["chunk_blocks"], self.count) > 0
            and self.precision in (np.float32, np.float64)
            and self.bits in (None, *range(1, 17))
        )
        if not (sound and self.arrays and self.image()):
            raise ValueError("its attributes do not fit together")

    @property
    def folder(self) -> str:
        return store.join(self.archive, IMAGES, self.group)

    @property
    def shape(self) -> Shape:
        return tuple(self.about["shape"])

    @property
    def axes(self) -> tuple[int, ...]:
        """Those that are cut into blocks. The others count planes."""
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
    def bits(self) -> int | None:
        bits: int | None = self.about["bits"]
        return bits

    @property
    def precision(self) -> np.dtype[Any]:
        return np.dtype(self.about["precision"])

    @property
    def chunk_pixels(self) -> Shape:
        return tuple(n * side for n, side in zip(self.about["chunk_blocks"], self.block, strict=True))

    @property
    def arrays(self) -> dict[str, Chunked]:
        """`measurements`; with `bits`, `scales`; and if any pixel was not finite, `missing`."""
        blocks = (self.planes, *grid(self.plane_shape, self.block))
        chunks = (1, *self.about["chunk_blocks"])

        def by_block(name: str, each: int, dtype: Any) -> Chunked:
            return Chunked(store.join(self.folder, name), (*blocks, each), (*chunks, each), np.dtype(dtype))

        codes = self.precision if self.bits is None else "u1" if self.bits <= 8 else "u2"
        arrays = {"measurements": by_block("measurements", self.count, codes)}
        if self.bits:
            arrays["scales"] = by_block("scales", 2, self.precision)
        if self.about.get("missing_chunks"):
            arrays["missing"] = self.missing
        return arrays

    @property
    def missing(self) -> Chunked:
        written = frozenset(map(tuple, self.about.get("missing_chunks", ())))
        shape, chunks = (self.planes, *self.plane_shape), (1, *self.chunk_pixels)
        return Chunked(store.join(self.folder, "missing"), shape, chunks, np.dtype(bool), written)

    def design(self) -> Design:
        return Design.read(self.archive, self.about["operator"])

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

    def save(self) -> Listed:
        """Write the metadata, once the chunks are there. The image counts only when the index lists it."""
        for array in self.arrays.values():
            array.describe()
        return Listed(self.archive, self.about["name"], self.group, write_group(self.folder, self.about))
