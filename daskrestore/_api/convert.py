"""Copy an image from one format to another, tile by tile."""

import os
from typing import Any

from .._base.errors import warn
from .._base.options import integer
from .._io import store
from .._io.image import Image, spatial_axes
from .._io.raw import aligned_tile
from .._io.read.inputs import Part, read_image
from .._io.write.output import Output

_TILE_BYTES = 16 << 20


def convert(
    source: Any,
    out: str | os.PathLike[str],
    *,
    hdu: Part = None,
    tile: int | None = None,
    zarr_format: int = 3,
    compression: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> Any:
    """Write an image in another format, in bounded memory, with its metadata.

    Parameters
    ----------
    source
        A path, a URL or an array of any kind.
    out
        The new file. Its suffix picks the format: .zarr, .ome.zarr, .fits, .fits.gz, .tif, .ome.tif, .npy
        or .png. The values keep their type wherever the format has it; scaled integers become floats.
    hdu
        The HDU, variable or series of `source`, as a number or a name.
    tile
        The side of the part of a plane that each file of a zarr output holds.
    zarr_format
        3, or 2 for older readers.
    compression
        For a TIFF: "deflate", "lzw" or "zstd". All are lossless.
    overwrite
        Replace `out`, once the new one is whole.
    resume
        Leave `out` as it is if it is a finished conversion of the same file.

    Returns
    -------
    xarray.DataArray
        The new file, opened lazily.
    """
    from .._io.metadata.labelled import as_data_array

    image = read_image(source, hdu)
    if image.path is None and image.companions:
        warn(
            "Only the pixels are converted, and not their uncertainty or flags. Convert those by themselves."
        )
    chunks = _tile(image, tile)
    output = Output(
        out,
        overwrite=overwrite,
        resume=resume,
        inputs=[image],
        zarr_format=zarr_format,
        compression=compression,
    )
    output.check(image, image.dtype)
    provenance = {"command": "convert", "input": image.path, "part": image.part}
    if image.path is not None:
        provenance["input_stamp"] = store.stamp(image.path)
    if output.reuse(provenance if image.path else None, "was not converted from this input"):
        return as_data_array(read_image(output.path))
    previous = {} if image.provenance is None else {"previous": image.provenance}
    return as_data_array(output.copy({"image": (image, chunks)}, provenance | previous))


def _tile(image: Image, side: int | None) -> tuple[int, ...]:
    """Tiles of whole chunks of the input, so that each is decoded once."""
    if side is None:
        return aligned_tile(image.source, _TILE_BYTES // image.dtype.itemsize)
    side = integer("tile", side, least=16, most=8192)
    plane = spatial_axes(image)[-2:]
    return tuple(min(side, n) if axis in plane else 1 for axis, n in enumerate(image.shape))
