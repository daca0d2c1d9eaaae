"""Find the HDUs of a FITS file, plain or inside gzip, bzip2 or xz, without reading their data."""

import bz2
import gzip
import lzma
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from astropy.io import fits

from ..._base.caching import cached_property
from ..._base.errors import InputError
from ..._base.options import suggestion
from .. import limits, store
from ..metadata import extensions, fits_header, provenance
from ..metadata.parts import NoDefault

BLOCK = 2880
MAX_HEADER = 10_000 * BLOCK
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_WRAPPERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_MAX_HDUS = 10_000
_STRUCTURE = re.compile(
    rb"XTENSION|Z?(BITPIX|NAXIS)|[PG]COUNT|GROUPS|EXTNAME|EXTVER|ZIMAGE|ZTILE|NPIX|PIXVALUE|"
    rb"EXTTYPE|IMAGETYP|UTYPE",
    re.IGNORECASE,
)
UNPACK = "Decompress the file first, so that it can be read tile by tile"
RECORD = provenance.KEY.upper()


@dataclass(frozen=True)
class Hdu:
    index: int
    text: bytes
    offset: int
    """Where the data starts."""

    @cached_property
    def header(self) -> fits.Header:
        """The cards that say what the HDU is. Parsing all of them would slow a file of many HDUs."""
        lines = (self.text[i : i + 80] for i in range(0, len(self.text), 80))
        return fits_header.parse(b"".join(filter(_STRUCTURE.match, lines)))

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "" if self.index else "PRIMARY")).strip()

    @property
    def tiled(self) -> bool:
        return self.header.get("ZIMAGE") is True

    @property
    def constant(self) -> bool:
        """Whether this is Hubble's short form of an array of one value, as errors and flags often are."""
        return not self.axes() and all(key in self.header for key in ("NPIX1", "NPIX2", "PIXVALUE"))

    def axes(self, key: str = "NAXIS") -> tuple[int, ...]:
        return tuple(int(self.header[f"{key}{i}"]) for i in range(int(self.header.get(key, 0)), 0, -1))

    @property
    def shape(self) -> tuple[int, ...]:
        if self.constant:
            return int(self.header["NPIX2"]), int(self.header["NPIX1"])
        return self.axes("ZNAXIS" if self.tiled else "NAXIS")

    @property
    def stored(self) -> np.dtype[Any]:
        bits = self.header["ZBITPIX" if self.tiled else "BITPIX"]
        if bits not in TYPES:
            raise InputError(f"HDU {self.index} has BITPIX = {bits}, which FITS does not define.")
        return np.dtype(TYPES[bits])

    @property
    def is_image(self) -> bool:
        array = self.tiled or self.header.get("XTENSION", "IMAGE").strip() in ("IMAGE", "IUEIMAGE")
        return array and min(self.shape, default=0) > 0

    @property
    def length(self) -> int:
        """The bytes of data, without padding."""
        axes = self.axes()[: -1 if self.header.get("GROUPS") is True else None]
        if min(axes, default=0) < 0:
            raise InputError(f"HDU {self.index} claims the shape {axes}. Its header is damaged.")
        count = self.header.get("GCOUNT", 1) * (self.header.get("PCOUNT", 0) + math.prod(axes))
        return max(0, abs(int(self.header["BITPIX"])) // 8 * int(count)) if axes else 0


@contextmanager
def open_blocks(path: str | IO[bytes]) -> Iterator[tuple[IO[bytes], bool]]:
    """The stream of FITS blocks, and whether it comes out of a compressed file."""
    with ExitStack() as stack:
        stack.enter_context(fits_header.lenient())
        file = stack.enter_context(store.open_file(path) if isinstance(path, str) else path)
        wrapper = _WRAPPERS.get(file.read(2))
        file.seek(0)
        yield (stack.enter_context(wrapper(file)) if wrapper else file), wrapper is not None


def list_hdus(file: IO[bytes], packed: bool) -> list[Hdu]:
    hdus: list[Hdu] = []
    while (block := file.read(BLOCK)).startswith(b"XTENSION" if hdus else b"SIMPLE"):
        if len(hdus) == _MAX_HDUS:
            raise InputError(f"It has more HDUs than the limit of {_MAX_HDUS:,}.")
        text = bytearray(block)
        while not any(block[i : i + 8].rstrip(b" \0") == b"END" for i in range(0, len(block), 80)):
            text += (block := file.read(BLOCK))
            if not block:
                raise InputError(
                    f"It is truncated: the header of HDU {len(hdus)} has no END. Fetch it again."
                )
            if len(text) > MAX_HEADER:
                raise InputError(f"A header runs past the limit of {MAX_HEADER // 80:,} cards.")
        hdus.append(hdu := Hdu(len(hdus), bytes(text), file.tell()))
        if hdu.is_image:
            limits.check_shape(hdu.shape)
        if packed:
            limits.check_decoded(hdu.offset + hdu.length, UNPACK)
        file.seek(hdu.offset + hdu.length + -hdu.length % BLOCK)
    if not hdus:
        raise InputError("It is compressed, but holds no FITS file. Decompress it first.")
    return hdus


def image_extensions(hdus: list[Hdu]) -> list[extensions.Extension]:
    return [extensions.Extension.of(h.index, h.name, h.header, h.shape) for h in hdus if h.is_image]


def select_hdu(hdus: list[Hdu], part: str | None) -> Hdu:
    images = [hdu for hdu in hdus if hdu.is_image]
    if not images:
        raise NoDefault("It holds no image: its HDUs are empty or are tables.")
    if part is None:
        return next((hdu for hdu in images if hdu.name.upper() == "SCI"), images[0])
    name, _, version = (word.strip() for word in part.upper().partition(","))
    if name.isdecimal() and not version:
        found = hdus[int(name) : int(name) + 1]
    else:
        found = [
            h for h in hdus if h.name.upper() == name and version in ("", str(h.header.get("EXTVER", 1)))
        ]
    if found and found[0].is_image:
        return found[0]
    cause = f"HDU {part} holds no image." if found else f"It has no HDU {part}."
    hint = "" if found else suggestion(name, [hdu.name.lower() for hdu in images])
    hint = " Only deconvolve and denoise take all at once, so select one." if part == "all" else hint
    raise InputError(
        f"{cause}{hint} Its images are: {', '.join(f'{h.index} {h.name}'.strip() for h in images)}."
    )
