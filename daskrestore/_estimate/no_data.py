"""The pixels that an input itself sets apart from its picture: transparent ones, and a raw frame's overscan."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.boxes import Box, extent, overlap, placed, whole, within
from .._io.derived import mapped
from .._io.image import Image, default_dims
from .._io.metadata.fits_sections import unexposed
from .._io.source import Array, DerivedSource, Source, cropped
from .._tiles import sample_boxes

_SAMPLE, _SIDE = 1 << 22, 512
_FOR_A_LEVEL = 1 << 16  # pixels
_USUAL = (0.1, 0.9)  # quantiles of the exposed pixels


class NoData(NamedTuple):
    mask: Image
    cause: str  # names the pixels, or is empty if none of them was seen


def no_data_in(image: Image, axes: tuple[int, ...]) -> NoData | None:
    """`axes` are those of a plane."""
    if image.alpha is not None and (axis := image.channel_axis) is not None and axis not in axes:
        return _transparent(image, axis, image.alpha)
    if strips := _set_off(image.source, unexposed(image.header, image.shape)):
        mask = DerivedSource(partial(_in_strips, strips), image.shape, np.dtype(bool))
        return NoData(
            _as_map(mask), "The pixels that the header's DATASEC, TRIMSEC or BIASSEC mark as overscan"
        )
    return None


def _transparent(image: Image, axis: int, alpha: int) -> NoData | None:
    """A plane of opacity that is zero all over is only a filler."""
    box = tuple(slice(alpha, alpha + 1) if at == axis else span for at, span in enumerate(whole(image.shape)))
    mask = mapped(cropped(image.source, box), np.logical_not, bool)
    seen = np.concatenate([mask.read(each).ravel() for each in sample_boxes(mask.shape, _SAMPLE, _SIDE)])
    if seen.all() or (seen.size == np.prod(mask.shape) and not seen.any()):
        return None
    return NoData(_as_map(mask), "The transparent pixels, whose alpha is zero," if seen.any() else "")


def _set_off(source: Source, strips: list[Box]) -> list[Box]:
    """Those whose level is not the sky's. A trimmed or merged frame may keep sections that now hold good pixels."""
    if not strips:
        return []
    middle = tuple(slice(n // 2, n // 2 + 1) for n in source.shape[:-2])

    def seen(area: Box, but: list[Box]) -> Array:
        boxes = [(*middle, *placed(box, area)) for box in sample_boxes(extent(area), _FOR_A_LEVEL, 64)]
        values = np.concatenate([source.read(box)[~_in_strips(but, box)] for box in boxes], dtype=float)
        return values[np.isfinite(values)]

    if not (exposed := seen(whole(source.shape[-2:]), strips)).size:
        return []
    low, high = np.quantile(exposed, _USUAL)
    return [
        strip for strip in strips if not ((own := seen(strip, [])).size and low <= np.median(own) <= high)
    ]


def _as_map(mask: Source) -> Image:
    return Image(mask, default_dims(len(mask.shape)))


def _in_strips(strips: list[Box], box: Box) -> Array:
    mask = np.zeros(extent(box), bool)
    for shared in filter(None, (overlap(strip, box[-2:]) for strip in strips)):
        mask[(*whole(mask.shape[:-2]), *within(shared, box[-2:]))] = True
    return mask
