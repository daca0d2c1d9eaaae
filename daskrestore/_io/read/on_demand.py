"""Files that must be decoded whole, such as .fits.gz, in a run that has too many of them to hold."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import lru_cache, partial

from ..._base.boxes import Box
from .. import store
from ..image import Image
from ..source import Array, ArraySource, DerivedSource, Source

Reader = Callable[[str, str | None], Image]

_SMALL = 1 << 20  # bytes; such an image is held
_HELD = 3 * (os.cpu_count() or 1) + 3  # the pixels, the weights and the flags of an exposure for each thread

_is_wanted = ContextVar("on demand", default=False)


@contextmanager
def decoding_on_demand() -> Iterator[None]:
    """Files that are opened in this context are decoded again when they are read. The last few are kept."""
    token = _is_wanted.set(True)
    try:
        yield
    finally:
        _is_wanted.reset(token)
        _decoded.cache_clear()


def opened_by(read: Reader, path: str, part: str | None) -> Image:
    image = read(path, part)
    is_large = math.prod(image.shape) * image.dtype.itemsize > _SMALL
    if not (_is_wanted.get() and is_large and isinstance(image.source, ArraySource)):
        return image
    box_of = partial(_read, read, path, part, store.stamp(path))
    return replace(image, source=DerivedSource(box_of, image.shape, image.dtype))


def _read(read: Reader, path: str, part: str | None, stamp: str, box: Box) -> Array:
    return _decoded(read, path, part, stamp).read(box)


@lru_cache(maxsize=_HELD)
def _decoded(read: Reader, path: str, part: str | None, stamp: str) -> Source:
    return read(path, part).source
