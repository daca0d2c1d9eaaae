"""The checksum of each staged tile, under the name of its place.

A chunk's own checksum shows only that it is whole. A checkpoint keeps these, which show that it is in its place.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.boxes import Box, Shape, corner_of, extent, split, within
from .._base.errors import StorageError
from .._io.region import in_text
from .._io.source import Array, Sink
from .._tiles.transfer import checksum

Receipts = dict[str, int]


def place_of(name: str, box: Box) -> str:
    return ".".join([name, *map(str, corner_of(box))])


def check(receipts: Mapping[str, int], name: str, box: Box, values: Array) -> None:
    """Raise `StorageError` if a tile is not what was written. Releases up to 2e0c901 kept no receipts."""
    if receipts.get(place_of(name, box)) not in (None, checksum(values)):
        raise StorageError(
            f"The tile {in_text(box)} of its {name} is whole, but not the one that belongs there."
        )


@dataclass(frozen=True)
class ReceiptedSink:
    sink: Sink
    name: str
    dtype: np.dtype[Any]
    tile: Shape

    def write(self, box: Box, pixels: Array) -> Receipts:
        self.sink.write(box, pixels := np.asarray(pixels, self.dtype).reshape(extent(box)))
        return {
            place_of(self.name, tile): checksum(pixels[within(tile, box)]) for tile in split(box, self.tile)
        }
