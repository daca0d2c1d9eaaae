"""The stored measurements of a region of an archived image."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.boxes import Box, cells, extent, overlap, placed, within
from .._io.archive.chunks import Chunked, damage
from .._io.archive.entry import Entry
from .._kernels.entropy import unpack
from .._operators.sensing import Sensing
from .._tiles import Array
from .colours import OPPONENT

_NOISE_FRACTION = 0.6  # a decoder takes this part of the coded coefficients' error for their noise


@dataclass(frozen=True)
class MeasurementReader:
    """Reads one plane's measurements for a box of blocks, counted from the corner of `domain`."""

    entry: Entry
    plane: int
    domain: Box  # in blocks
    A: Sensing
    whiten: Array | None

    def _blocks(self, box: Box) -> Box:
        """A box's blocks, counted from the corner of the whole plane."""
        return placed(box[: len(self.domain)], self.domain)

    def _read(self, name: str, box: Box) -> Array:
        array, plane = self.entry.arrays[name], slice(self.plane, self.plane + 1)
        return array.read((plane, *self._blocks(box), slice(0, array.shape[-1])))[0]

    def measurements(self, box: Box) -> Array:
        """The measurements, dequantised and whitened."""
        if self.entry.kind == "dct":
            return self._coefficients(self._blocks(box))
        y = self._read("measurements", box)
        if bits := self.entry.bits:
            mean, step = np.split(self._read("scales", box), 2, axis=-1)
            y = mean * self.A.flat_response(self._blocks(box)) + step * (
                y.astype(step.dtype) - (2**bits - 1) / 2
            )
            y *= np.arange(self.A.count) < self.counts(box)[..., None]
        return y if self.whiten is None else y @ self.whiten

    def _coefficients(self, blocks: Box) -> Array:
        if (channels := self.entry.channels(self.plane)) is None:
            return self._unpacked(self.plane, blocks)
        pairs = zip(OPPONENT[:, channels.index(self.plane)], channels, strict=True)
        return np.asarray(sum(weight * self._unpacked(plane, blocks) for weight, plane in pairs if weight))

    def _unpacked(self, plane: int, blocks: Box) -> Array:
        entry, out = self.entry, np.empty((*extent(blocks), self.A.count))
        for index, (_, *held) in entry.streams.stored((slice(plane, plane + 1), *blocks)):
            pixels = self.A.pixels_of(held)
            step, stream = entry.streams.read(index)
            codes, chunk = unpack(stream, extent(pixels), entry.block), cells(pixels, entry.block)
            most = float(np.finfo(entry.precision).max)
            if codes is None or step * max(int(codes.max()), -int(codes.min())) > most:
                raise damage(entry.streams.file(index), "is damaged: it does not unpack to its blocks")
            if shared := overlap(blocks, chunk):
                np.multiply(codes[within(shared, chunk)], step, out=out[within(shared, blocks)])
        return out

    def counts(self, box: Box) -> Array:
        """How many measurements each block has."""
        if self.entry.kind != "adaptive":
            return self.A.counts(self._blocks(box))
        counts = self._read("counts", box)[..., 0]
        if np.any((counts < 1) | (counts > self.A.sizes(self._blocks(box)))):
            raise damage(self.entry.arrays["counts"].path, "is damaged: its values are out of range")
        return counts

    def noise(self, box: Box) -> Array:
        """The standard deviation in each block, from the quantiser and the instrument together."""
        if self.entry.kind == "dct":
            return np.full(extent(box), _NOISE_FRACTION * self.entry.about["error_reached"])
        step = self._read("scales", box)[..., 1] if self.entry.bits else np.zeros(extent(box))
        return np.hypot(step / math.sqrt(12), self.entry.about["sigma"])


def marked_pixels(mask: Chunked, plane: int, region: Box, box: Box) -> Array:
    """A box of one of an image's masks, counted from the corner of `region`."""
    return mask.read((slice(plane, plane + 1), *placed(box, region)))[0]
