"""Copy an image from one format to another, tile by tile."""

from typing import Any

from .._base.declare import public
from .._base.errors import warn
from .._io.image import Image, spatial_axes
from .._io.raw import aligned_tile
from .._io.read.identity import digest_of, joined, version_of
from .._io.read.inputs import read_image
from .arguments import ConvertArguments

_TILE_BYTES = 16 << 20


@public(ConvertArguments)
def convert(call: ConvertArguments) -> Any:
    """Write an image in another format, in bounded memory, with its metadata.

    The values keep their type wherever the format has it; scaled integers become floats. With `resume`, a finished
    conversion of the same file is left as it is.

    Returns
    -------
    xarray.DataArray
        The new file, opened lazily.
    """
    from .._io.metadata.labelled import as_data_array

    call = call.checked()
    image = read_image(call.source, call.hdu)
    if image.path is None and image.companions:
        warn(
            "Only the pixels are converted, and not their uncertainty or flags. Convert those by themselves."
        )
    chunks = _tile(image, call.tile)
    output = call.output(call.out, [image])
    output.check(image, image.dtype)
    provenance = {"command": "convert", "input": image.path, "part": image.part}
    if image.paths and image.given is None:
        provenance["input_stamp"] = joined([version_of(path, image.part) for path in image.paths])
    elif call.resume:  # an array may have been changed since it was read from its file
        provenance["input_stamp"] = digest_of(image)
    if output.reuse(provenance, "was made from another input, or from one that has changed"):
        return as_data_array(read_image(output.path))
    previous = {} if image.provenance is None else {"previous": image.provenance}
    return as_data_array(output.copy({"image": (image, chunks)}, provenance | previous))


def _tile(image: Image, side: int | None) -> tuple[int, ...]:
    """Tiles of whole chunks of the input, so that each is decoded once."""
    if side is None:
        return aligned_tile(image.source, _TILE_BYTES // image.dtype.itemsize)
    plane = spatial_axes(image)[-2:]
    return tuple(min(side, n) if axis in plane else 1 for axis, n in enumerate(image.shape))
