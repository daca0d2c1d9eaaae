"""Write TIFF in strips, with the axes described for ImageJ or as OME where either can hold them."""

import itertools
import math
import re
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import tifffile

from ..._base.errors import InputError, warn
from .. import limits, store
from ..image import Image
from ..metadata import channels, geotiff, ome, photograph, provenance
from ..raw import as_bytes, slabs, storable
from ..source import Source

COMPRESSIONS = {"deflate": 8, "lzw": 5, "zstd": 50000}
"""TIFF's code for each lossless compression that an output can have."""

RECORD_TAG = 64987
"""The private tag of the first page that holds the provenance record."""

_MOST_LABELS = 10_000  # ImageJ stores a channel's name once for each plane


def _letters(image: Image) -> str | None:
    """The axes of an image in the letters of OME and ImageJ, or None if TZCYXS cannot name them all."""
    tail = "YXS" if image.channel_axis == image.ndim - 1 >= 2 and image.shape[-1] > 1 else "YX"
    named = {"t": "T", "time": "T", "z": "Z", "c": "C"}
    lead = [
        "C" if i == image.channel_axis else named.get(dim, "")
        for i, dim in enumerate(image.dims[: -len(tail)])
    ]
    spare = [letter for letter in "CTZ" if letter not in lead]
    if image.ndim < 2 or len(lead) > 3 or len(spare) != 3 - len(lead) + lead.count(""):
        return None
    return "".join([letter or spare.pop() for letter in reversed(lead)][::-1]) + tail


def _is_ome(path: str) -> bool:
    return path.lower().endswith((".ome.tif", ".ome.tiff"))


def _has_bands(image: Image, path: str) -> bool:
    """Whether it is a map whose planes are to be the samples of one page, since GDAL reads only the first page."""
    is_layered = image.ndim == 3 and image.channel_axis in (0, None) and 1 < image.shape[0] < 2**16
    return "geotiff" in image.attrs and is_layered and not _is_ome(path)


def _fits_ome(image: Image, dtype: np.dtype[Any]) -> bool:
    return _letters(image) is not None and dtype.str[1:] not in ("i8", "u8")


def check(image: Image, dtype: np.dtype[Any], path: str) -> None:
    if max(image.shape) >= 2**32:
        raise InputError(f"TIFF cannot hold {limits.in_pixels(image.shape)} pixels. Write .zarr or .fits.")
    if _is_ome(path) and not _fits_ome(image, dtype):
        raise InputError(
            f"OME-TIFF holds 2 to 5 axes and no 64-bit integers, but the image is "
            f"{limits.in_pixels(image.shape)} of {dtype}. Write a plain .tif or .zarr."
        )


def _flavour(image: Image, dtype: np.dtype[Any], path: str, big: bool) -> dict[str, Any]:
    """How to describe the axes: as ImageJ does where that can, else as OME does, else by shape alone."""
    letters, calibration = _letters(image) or "", ome.calibration(image)
    axes = {a: calibration.get(dim, {}) for a, dim in zip(letters, image.dims, strict=False)}
    scale = {a: axis["scale"] for a, axis in axes.items() if axis.get("scale", 0) > 0}
    unit = {a: axis["unit"] for a, axis in axes.items() if "unit" in axis}
    info = image.attrs.get("imagej_info")
    described = (bool(scale or info) or "T" in letters or "C" in letters) and not _has_bands(image, path)
    plain = dtype == np.uint8 and image.shape[-1] in (3, 4) if "S" in letters else dtype.char in "BHf"
    known = [] if "S" in letters else channels.of(image)
    if described and plain and not big and not _is_ome(path) and re.fullmatch("T?Z?C?YXS?", letters):
        unit = {a: ome.plain_symbol(name) for a, name in unit.items()}
        about = {"unit": unit.get("X", "pixel" if "X" in scale else None), "zunit": unit.get("Z")}
        about |= {"yunit": unit.get("Y")} if unit.get("Y") != unit.get("X") else {}
        about |= {"spacing": scale.get("Z"), "finterval": scale.get("T"), "tunit": unit.get("T")}
        about = {key: value for key, value in about.items() if value and re.fullmatch(r"[ -~]+", str(value))}
        if (
            known
            and "C" in letters
            and (pages := math.prod(image.shape[: letters.index("Y")])) <= _MOST_LABELS
        ):
            about["Labels"] = [each.get("Name", "") for each in known] * (pages // len(known))
        about |= {"Info": str(info)} if info else {}
        resolution = (1 / scale.get("X", 1), 1 / scale.get("Y", 1))
        return {"imagej": True, "metadata": {"axes": letters, **about}, "resolution": resolution}
    if _is_ome(path) or (described and _fits_ome(image, dtype)):
        names = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
        symbols = {a: symbol for a in names if a in scale and (symbol := ome.unit_symbol(unit.get(a, "")))}
        about = {names[a]: scale[a] for a in symbols} | {f"{names[a]}Unit": symbols[a] for a in symbols}
        about |= {"Channel": known} if known else {}
        return {"ome": True, "metadata": {"axes": letters, **about}}
    dpi = np.ravel(image.attrs.get("dpi", []))
    is_stated = dpi.size == 2 and dpi.dtype.kind in "iuf" and ((dpi > 0) & (dpi < 2**32)).all()
    return {"metadata": {}} | (
        {"resolution": dpi[::-1].tolist(), "resolutionunit": "inch"} if is_stated else {}
    )


def write(
    file: IO[bytes], image: Image, path: str, original: np.dtype[Any], compression: str | None = None
) -> None:
    if not store.is_url(path):
        return _write(file, image, path, compression)
    with tempfile.NamedTemporaryFile() as local:  # a TIFF is not written front to back
        _write(local.file, image, path, compression)
        local.seek(0)
        return shutil.copyfileobj(local, file, 1 << 24)


def _write(file: IO[bytes], image: Image, path: str, compression: str | None) -> None:
    dtype = storable(image.dtype)
    big = math.prod(image.shape) * dtype.itemsize * (1.5 if compression else 1) > 2**32 - 2**27
    options = _flavour(image, dtype, path, big)
    kinds = {kind: options.pop(kind, False) for kind in ("imagej", "ome")}
    samples = image.shape[-1] if image.channel_axis == image.ndim - 1 >= 2 else 1
    options["photometric"] = "rgb" if samples in (3, 4) else "minisblack"
    options["iccprofile"] = photograph.profile_for(image, samples)
    if photograph.decoded(image.attrs, "exif"):
        warn(f"Only daskrestore will find the EXIF in {path}. For other tools, write .png.")
    if 1 < samples < 2**16:
        extra = range(3 if samples in (3, 4) else 1, samples)
        options["planarconfig"] = "contig"
        options["extrasamples"] = ["unassalpha" if i == image.alpha else "unspecified" for i in extra] or None
    elif _has_bands(image, path):
        extras = ["unassalpha" if i == image.alpha else "unspecified" for i in range(1, image.shape[0])]
        options |= {"planarconfig": "separate", "extrasamples": extras}
    row = math.prod(image.shape[-2 if samples > 1 else -1 :]) * dtype.itemsize
    shape, rows = image.shape if image.ndim > 1 else (1, *image.shape), max(1, (1 << 20) // row)
    if compression:
        page = shape[-3:] if samples > 1 else (*shape[-2:], 1)
        options |= {"compression": COMPRESSIONS[compression], "predictor": 1 if dtype.kind == "f" else 2}
        options["data"] = _strips(image.source, dtype, page, rows, options["compression"])
    with tifffile.TiffWriter(file, bigtiff=big, **kinds) as tiff:
        place = tiff.write(
            shape=shape,
            dtype=dtype,
            rowsperstrip=rows,
            software="daskrestore",
            extratags=[
                (RECORD_TAG, 2, 0, provenance.dumps(image), True),
                *geotiff.extra_tags(image.attrs, dtype),
            ],
            returnoffset=True,
            **options,
        )
    if not compression and place:
        file.seek(place[0])
        for slab in slabs(image.source):
            file.write(as_bytes(slab, dtype))


def _strips(
    source: Source, dtype: np.dtype[Any], page: tuple[int, ...], rows: int, code: int
) -> Iterator[bytes]:
    """The compressed strips of each page. Integers are stored as differences along their rows."""
    heights = itertools.cycle([min(rows, page[0] - top) for top in range(0, page[0], rows)])
    size, held = next(heights) * math.prod(page[1:]), np.empty(0, dtype)
    for slab in slabs(source):
        held = np.concatenate([held, slab.ravel()], dtype=dtype)
        while held.size >= size:
            strip, held = held[:size].reshape(-1, *page[1:]), held[size:]
            if dtype.kind != "f":
                strip = np.diff(strip, axis=1, prepend=dtype.type(0))
            yield bytes(tifffile.TIFF.COMPRESSORS[code](strip))
            size = next(heights) * math.prod(page[1:])
