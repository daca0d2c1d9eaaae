"""PNG at full depth, JPEG, BMP, GIF and WebP, all decoded whole. Provenance goes in a private PNG chunk."""

import io
import json
import math
import struct
import threading
import zlib
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np

from ..._base.boxes import whole
from ..._base.errors import InputError, ignoring, warn
from .. import limits, store
from ..image import Image
from ..metadata import photograph, provenance
from ..metadata.parts import no_part
from ..source import Array, ArraySource

_CHUNK = b"drST"
_PNG_HEADER = 33  # bytes, up to the end of the first chunk
_MOST_PROFILE = 1 << 22  # bytes
_REMEDY = "Convert it to a tiled TIFF"
_KEEP = "Write .tif, .fits, .npy or .zarr to keep the values."
_PILLOWS_LIMIT = threading.Lock()


def _image(pixels: Array, **fields: Any) -> Image:
    if pixels.ndim == 2:
        return Image(ArraySource(pixels), ("y", "x"), **fields)
    alpha = pixels.shape[2] - 1 if pixels.shape[2] in (2, 4) else None
    return Image(ArraySource(pixels), ("y", "x", "c"), channel_axis=2, alpha=alpha, **fields)


def read(path: str, part: str | None) -> Image:
    no_part(part)
    limits.check_decoded(store.size(path), _REMEDY)
    data = store.read_bytes(path)
    return _read_png(path, data) if data.startswith(b"\x89PNG") else _read_other(path, data)


def _read_png(path: str, data: bytes) -> Image:
    import imagecodecs

    width, height, depth, colour = struct.unpack_from(">IIBB", data, 16)
    limits.check_shape((height, width))
    samples = {0: 1, 2: 3, 3: 3, 4: 2}.get(colour, 4)
    limits.check_decoded(width * height * samples * (2 if depth == 16 else 1), _REMEDY)
    at, kind, chunks = 8, b"", {}
    while kind != b"IEND":
        limits.check_stored(at + 12, len(data))
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind in (_CHUNK, b"iCCP", b"eXIf", b"acTL"):
            chunks[kind] = data[at + 8 : at + 8 + length]
        at += 12 + length
    pixels = imagecodecs.png_decode(data)
    if (frames := int.from_bytes(chunks.get(b"acTL", b"")[:4])) > 1:
        warn(f"Only the first of the PNG's {frames} frames is read. For all, save it as a TIFF stack.")
    if _CHUNK not in chunks:
        attrs = photograph.attributes(_png_profile(chunks.get(b"iCCP", b"")), chunks.get(b"eXIf"))
        image = _image(pixels, attrs=attrs, path=path, format="png")
        turn = photograph.orientation(chunks[b"eXIf"]) if b"eXIf" in chunks else 1
        return replace(image, source=photograph.upright(image.source, turn))
    provenance.check_version(ours := json.loads(chunks[_CHUNK]))
    if ours["stretch"]:
        scale, zero = ours["stretch"]
        pixels = np.where(pixels == 0, np.nan, pixels.astype(np.float64) * scale + zero)
    if ours["channel_axis"] is not None and pixels.ndim == 3:
        before = sum(n > 1 for n in ours["shape"][: ours["channel_axis"]])
        pixels = np.moveaxis(pixels, 2, before if ours["channel_axis"] < len(ours["shape"]) - 1 else 2)
    image = Image(ArraySource(pixels.reshape(ours["shape"])), tuple(ours["dims"]), path=path, format="png")
    return provenance.apply(image, ours)


def _png_profile(chunk: bytes) -> bytes | None:
    """The chunk holds a name, a zero, the method of compression, and the profile."""
    with suppress(zlib.error):
        profile = (inflater := zlib.decompressobj()).decompress(chunk.partition(b"\0")[2][1:], _MOST_PROFILE)
        return profile if inflater.eof else None
    return None


def _opened_jpeg(file: IO[bytes]) -> Any:
    """Only the header is read. Pillow's limit on pixels, which a phone's camera can pass, gives way to ours."""
    from PIL import Image as pillow
    from PIL import JpegImagePlugin

    with _PILLOWS_LIMIT:
        most, pillow.MAX_IMAGE_PIXELS = pillow.MAX_IMAGE_PIXELS, None
        try:
            return JpegImagePlugin.JpegImageFile(file)
        finally:
            pillow.MAX_IMAGE_PIXELS = most


def _read_other(path: str, data: bytes) -> Image:
    from PIL import Image as pillow
    from PIL import ImageOps

    with ignoring(module="PIL"):  # Pillow warns of damaged EXIF, and of sizes that `limits` checks
        file = io.BytesIO(data)
        try:
            if data.startswith(b"\xff\xd8"):
                picture = _opened_jpeg(file)
            else:
                picture = pillow.open(file, formats=("BMP", "GIF", "WEBP"))
        except pillow.DecompressionBombError as error:
            raise InputError(f"{error} {_REMEDY}.") from None
        limits.check_decoded(math.prod(picture.size) * (1 if picture.mode == "L" else 4), _REMEDY)
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"It is an animation of {picture.n_frames} frames. Save it as a TIFF stack.")
        format = picture.format.lower()
        ImageOps.exif_transpose(picture, in_place=True)
        attrs = photograph.attributes(picture.info.get("icc_profile"), picture.info.get("exif"))
        if picture.mode not in ("L", "LA", "RGB", "RGBA"):
            picture = picture.convert(
                "L" if picture.mode == "1" else "RGBA" if picture.has_transparency_data else "RGB"
            )
        return _image(np.asarray(picture), attrs=attrs, path=path, format=format)


def parts(path: str) -> list[dict[str, Any]]:
    return []


def _plane(image: Image) -> tuple[int, ...]:
    """The shape of an image without its channels, and without spare axes of length 1."""
    shape = tuple(n for axis, n in enumerate(image.shape) if axis != image.channel_axis)
    return shape if len(shape) == 2 else tuple(n for n in shape if n > 1)


def check(image: Image, dtype: np.dtype[Any], path: str) -> None:
    channels = 1 if image.channel_axis is None else image.shape[image.channel_axis]
    if len(_plane(image)) != 2 or channels > 4 or max(image.shape) > 1_000_000:
        raise InputError(
            "A PNG holds one picture of up to 4 channels and a million pixels a side, but the image has "
            f"shape {image.shape}. Write .tif, .fits, .npy or .zarr."
        )
    if (count := math.prod(image.shape) * dtype.itemsize) > limits.decode_limit():
        raise InputError(
            f"A PNG is made in one piece, of at most {limits.in_bytes(limits.decode_limit())}, but the image "
            f"takes {limits.in_bytes(count)}. Write .tif, .fits, .npy or .zarr."
        )


def _quantised(
    pixels: Array, original: np.dtype[Any], decoded: bool
) -> tuple[Array, tuple[float, float] | None]:
    """Pixels as 8 or 16 bits, and the scale and zero that give their values back, if they were stretched.

    Clipping a `decoded` picture loses nothing, since its original lay within the range.
    """
    if pixels.dtype in (np.uint8, np.uint16):
        return pixels, None
    finite = np.isfinite(pixels)
    holes = pixels.size - np.count_nonzero(finite)
    values = pixels[finite] if holes else pixels
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if original in (np.uint8, np.uint16):  # a restored picture keeps its depth and its brightness
        top = np.iinfo(original).max
        rounded = np.rint(np.where(finite, pixels, 0))
        if not decoded and (lost := holes + np.count_nonzero((rounded < 0) | (rounded > top))):
            warn(
                f"The PNG holds 0 to {top}, as the input did, but the result runs from {low:.6g} to "
                f"{high:.6g}: {lost:,} of {pixels.size:,} values were clipped. {_KEEP}"
            )
        return rounded.clip(0, top).astype(original), None
    if not holes and low >= 0 and high <= 65535 and (pixels.dtype.kind != "f" or not (pixels % 1).any()):
        return pixels.astype(np.uint8 if high <= 255 else np.uint16), None
    scale = (high - low) / 65534 or 1.0
    gaps = f", and {holes:,} that are not finite became 0" if holes else ""
    warn(
        f"A PNG holds only whole numbers from 0 to 65535, so the values from {low:.6g} to {high:.6g} were "
        f"stretched over 1 to 65535{gaps}. {_KEEP}"
    )
    levels = np.rint((pixels.astype(np.float64) - low) / scale) + 1
    return np.where(finite, levels, 0).astype(np.uint16), (scale, low - scale)


def write(file: IO[bytes], image: Image, path: str, original: np.dtype[Any]) -> None:
    import imagecodecs

    pixels = image.source.read(whole(image.shape))
    if image.channel_axis is not None:
        pixels = np.moveaxis(pixels, image.channel_axis, -1)
    decoded = (image.provenance or {}).get("command") == "decode"
    levels, stretch = _quantised(pixels.reshape(*_plane(image), -1), original, decoded)
    data = bytes(imagecodecs.png_encode(np.ascontiguousarray(levels), level=3))
    file.write(data[:_PNG_HEADER])
    if profile := photograph.profile_for(image, levels.shape[-1]):
        file.write(_png_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(profile)))
    if exif := photograph.decoded(image.attrs, "exif"):
        file.write(_png_chunk(b"eXIf", exif))
    file.write(
        data[_PNG_HEADER:-12] + _png_chunk(_CHUNK, provenance.dumps(image, stretch=stretch)) + data[-12:]
    )


def _png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
