"""What tells an input from another, and from what it was before, so that a resumed run keeps no stale result."""

import hashlib
import json

from .. import store
from ..image import Image, jsonable
from ..raw import as_bytes, slabs
from .inputs import read_image
from .patterns import is_pattern, matching


def version_of(path: str, part: str | None) -> str:
    """The stamp of a file, a folder or a pattern's files; or if that says too little, a digest."""
    if is_pattern(path):
        return joined([version_of(each, part) for each in matching(path)[1]])
    if store.is_stamped(path):
        return store.stamp(path)
    return digest_of(read_image(path, part, name="input")) if store.is_folder(path) else store.digest(path)


def joined(versions: list[str]) -> str:
    return versions[0] if len(versions) == 1 else hashlib.sha256(repr(versions).encode()).hexdigest()[:16]


def digest_of(image: Image) -> str:
    """It reads every pixel."""
    hashed = hashlib.sha256(json.dumps(jsonable([image.shape, image.dtype.str, image.attrs])).encode())
    for slab in slabs(image.source):
        hashed.update(as_bytes(slab, slab.dtype))
    return hashed.hexdigest()[:16]
