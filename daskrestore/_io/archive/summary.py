"""What an archive holds, and what that takes on the disk."""

import math
import os
from typing import Any

from ..._base.boxes import whole
from ..._base.errors import InputError, StorageError, StoreUnavailable
from ..._base.urls import is_web
from .. import store
from .chunks import METADATA
from .entry import IMAGES, OPERATORS, Entry, IndexEntry
from .index import Index


def describe(path: str, pattern: str | None = None) -> dict[str, Any]:
    """The totals, and each image or those that fit a pattern. It finds absent chunks, but reads none."""
    index = Index(path)
    images = index.select(pattern or "*") if pattern or index else []
    if pattern or not images:
        listings = [_sizes(store.join(path, IMAGES, str(image.group))) for image in images]
    else:  # one listing of the whole is far cheaper than one for each image, on a remote store
        by_group: dict[str, dict[str, int]] = {}
        for key, size in _sizes(store.join(path, IMAGES)).items():
            group, _, file = key.partition("/")
            by_group.setdefault(group, {})[file] = size
        listings = [by_group.get(str(image.group), {}) for image in images]
    described = [_described(image, sizes) for image, sizes in zip(images, listings, strict=True)]
    pixels = None if pattern else sum(math.prod(each.get("shape", [0])) for each in described)
    return {
        "format": f"daskrestore archive, version {index.version}",
        **_totals(index, pixels),
        "note": "Bits are those on the disk, a colour being a pixel. Encoding with an error takes the fewest.",
        "images": described,
    }


def totals(path: str) -> dict[str, Any]:
    """The figures of the whole archive. The root of a large one has them."""
    return _totals(Index(path))


def _totals(index: Index, pixels: int | None = None) -> dict[str, Any]:
    path = index.path
    operators = sum(_sizes(store.join(path, OPERATORS)).values())
    if index.is_paged:
        pages = [page.stored for page in index.pages if page.stored]
        groups = store.size(store.join(path, METADATA)) + store.size(store.join(path, IMAGES, METADATA))
        pixels = sum(page["pixels"] for page in pages)
        total = sum(page["bytes"] for page in pages) + operators + groups
    else:
        total = sum(_sizes(path).values())
        pixels = sum(map(_pixels, index.values())) if pixels is None else pixels
    return {
        "image_count": len(index),
        "pixels": pixels,
        "bytes": total or None,
        "operator_bytes": operators or None,
        "bits_per_pixel": 8 * total / pixels if total and pixels else None,
    }


def _sizes(folder: str) -> dict[str, int]:
    """The sizes of the files under a folder, or none on a web server, which lists no files."""
    return {} if is_web(folder) else store.files(folder)


def _pixels(image: IndexEntry) -> int:
    try:
        return math.prod(image.open().shape)
    except StoreUnavailable:
        raise
    except (InputError, StorageError):
        return 0


def _described(image: IndexEntry, sizes: dict[str, int]) -> dict[str, Any]:
    try:
        entry = image.open()
    except StoreUnavailable:
        raise
    except (InputError, StorageError) as error:
        return {"name": image.name, "damage": str(error)}
    if entry.kind == "dct":
        fidelity = {key: entry.about.get(key) for key in ("error_allowed", "error_reached")}
    else:
        rate = round(entry.count / math.prod(entry.block), 4)
        fidelity = {"rate": rate, "bits": entry.bits or 8 * entry.precision.itemsize}
    lost = _lost_chunk(entry, sizes) if sizes else None
    return {
        "name": image.name,
        "shape": entry.shape,
        "dtype": entry.about["dtype"],
        "sensing": entry.kind,
        "block": entry.block,
        **fidelity,
        "bits_per_pixel": round(8 * sum(sizes.values()) / math.prod(entry.shape), 3) if sizes else None,
        "sigma": entry.about["sigma"] or None,
        "missing_pixels": entry.about["missing_pixels"] or None,
        "padding_pixels": entry.about.get("padding_pixels"),
        "damage": lost and f"The chunk {IMAGES}/{entry.group}/{lost} is missing.",
    }


def _lost_chunk(entry: Entry, sizes: dict[str, int]) -> str | None:
    files = (array.file(index) for array in entry.files for index, _ in array.stored(whole(array.shape)))
    keys = (file[len(entry.folder) + 1 :].replace(os.sep, "/") for file in files)
    return next((key for key in keys if not sizes.get(key)), None)
